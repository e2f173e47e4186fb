"""Every figure of the paper: `python -m experiments.paper`. The same command resumes."""

import numpy as np
from scipy.special import stdtrit

import lipjax as lj
from experiments.figures import arguments, panels, save
from experiments.report import header, row
from lipjax.models import restart_form
from lipjax.models.builtin import restart_parameters
from lipjax.plot import style

WINDOW = 40  # of a trace's 200 points, over which the deadline figures average the reward


def learned(out, bandit, algorithm, n_arms, **options):
    result = lj.learn(bandit, algorithm, n_arms, out=out / "runs", **options)
    values = (
        result.subsidy.median(),
        result.exact_subsidy,
        result.reward.median(),
        result.lip_reward,
    )
    row(bandit.name, algorithm, result.attrs["n_arms"], *(f"{x.item():.4f}" for x in values))
    return result


def restart(out):
    bandit = lj.load("restart")
    figure, (left, middle, right) = panels(3)
    printed = learned(out, bandit, "restart", 100, preset="paper")
    lj.plot.learning(printed, "subsidy", left, label="ε = 0.01, as printed")
    result = learned(out, bandit, "restart", 100)
    lj.plot.learning(result, "subsidy", middle, label="ε decaying")
    (p, w), subsidies = restart_parameters(bandit), np.linspace(2, 30, 2000)[:, None]
    gains = restart_form.gain(p, w, subsidies, restart_form.threshold(p, w, subsidies))
    dual = gains @ bandit.shares - (1 - bandit.budget) * subsidies[:, 0]
    style.axes(right).plot(subsidies, dual, color=style.BLUE, label="dual function")
    right.axvline(result.exact_subsidy, color=style.BLACK, linestyle="--", label="exact λ*")
    right.plot(
        result.subsidy,
        np.interp(result.subsidy, subsidies[:, 0], dual),
        "o",
        color=style.SKY,
        label="learned",
    )
    right.set(xlabel="subsidy λ", ylabel="bound on the reward per arm")
    style.legend(right)
    save(figure, out, "1-restart-subsidy")

    figure, (ax,) = panels(1)
    for policy in "lip", "whittle":
        run = lj.simulate(bandit, policy, 100, steps=5000, seeds=16)
        average = run.reward.cumsum("time") / (run.time + 1)
        low, middle, high = average.quantile([0.1, 0.5, 0.9], "seed")[:, 50:]
        colour = style.of_policy(policy)[0]
        style.axes(ax).fill_between(middle.time, low, high, color=colour, alpha=0.2, linewidth=0)
        ax.plot(middle.time, middle, color=colour, label=policy)
    ax.axhline(run.bound, color=style.BLACK, linestyle=":", label="bound")
    ax.set(xlabel="step", ylabel="average reward per arm so far", title="restart, N = 100")
    style.legend(ax)
    save(figure, out, "2-restart-reward")


def curves(result):
    figure, (left, right) = panels(2)
    lj.plot.learning(result, "subsidy", left)
    return figure, lj.plot.learning(result, "reward", right)


def nonindexable(out):
    bandit, options = lj.load("nonindexable"), {"preset": "paper", "steps": 50_000}
    rival = learned(out, bandit, "whittle", 100, **options)
    for number, algorithm in (3, "relaxed"), (4, "hard"):
        figure, ax = curves(learned(out, bandit, algorithm, 100, **options))
        lj.plot.learning(rival, "reward", ax, label="learned Whittle index")
        ax.set_ylim(0.2, 0.22)
        save(figure, out, f"{number}-nonindexable-{algorithm}")


def final_rewards(ax, trials):
    """Each policy's bound − gap, which is its reward with less noise, and a 95% interval."""
    rewards = trials.bound - trials.gap
    errors = stdtrit(trials.seeds - 1, 0.975) * trials.gap_se
    for place, name in enumerate(trials.policy.values):
        colour, marker = style.of_policy(name)
        if name.startswith("seed"):
            colour, marker = style.of_learner("dqn"), "D"
        own = rewards[place].item(), errors[place].item()
        style.axes(ax).errorbar(place, *own, color=colour, marker=marker, markersize=3, capsize=4)
        print(f"  {name}: {own[0]:.5f} ± {own[1]:.5f}")
    ax.set_xticks(range(trials.sizes["policy"]), trials.policy.values, rotation=30)
    ax.set(ylabel="reward per arm", title="final policies")


def deadline(out, preset):
    for number, model, n_arms in (5, "deadline", 5), (6, "deadline-mixed", 20):
        bandit = lj.load(model)
        options = {"steps": 15_000} if preset == "paper" else {}
        result = learned(out, bandit, "dqn", n_arms, preset=preset, **options)
        policies = [
            lj.policies.priority(index, name=f"seed {seed}")
            for seed, index in enumerate(result["index"].values)
            if np.isfinite(index).all()
        ]
        trials = lj.sweep(
            bandit,
            [*policies, "lip", "whittle"],
            n_arms,
            steps=50_000,
            mean_field=False,
            out=out / "runs",
        ).squeeze("n_arms")

        figure, (left, middle, right) = panels(3)
        figure.suptitle(lj.plot.learning(result, "subsidy", left).get_title())
        smooth = result.reward_trace.rolling(time=WINDOW).mean()
        smoothed = result.assign(reward_trace=smooth).isel(time=slice(WINDOW - 1, None))
        lj.plot.learning(smoothed, "reward", middle)
        rival = trials.sel(policy="whittle")
        colour = style.of_policy("whittle")[0]
        middle.axhline(rival.bound - rival.gap, color=colour, linewidth=1, label="exact WIP")
        middle.get_legend().remove()  # it would hide the lines
        entries = middle.get_legend_handles_labels()
        figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False)
        left.set(title="while learning")
        middle.set(title=f"mean over {int(result.time[WINDOW - 1]):,} steps")
        middle.set(ylabel="reward per arm")
        final_rewards(right, trials)
        save(figure, out, f"{number}-{model}-{preset}")


if __name__ == "__main__":
    parser = arguments(__doc__, "paper")
    parser.add_argument("--printed-dqn", action="store_true", help="only the DQN, as printed")
    given = parser.parse_args()
    header("model", "algorithm", "N", "median λ", "λ*", "median reward", "exact LIP")
    if not given.printed_dqn:
        restart(given.out)
        nonindexable(given.out)
    deadline(given.out, "paper" if given.printed_dqn else "default")
