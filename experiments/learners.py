"""How well the default settings learn: `python -m experiments.learners [--range]`."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import lipjax as lj
from experiments.figures import arguments
from experiments.report import header, row
from lipjax.learning.settings import ALGORITHMS

CASES = [  # model, budget, algorithm, N, tables
    *(
        ("nonindexable", budget, algorithm, 100, tables)
        for budget in (0.3, 0.7)
        for algorithm in ("relaxed", "hard")
        for tables in ("type", "arm")
    ),
    *(("nonindexable", 0.4, algorithm, 100, "type") for algorithm in ("relaxed", "hard", "model")),
    *(("restart", None, algorithm, 100, "type") for algorithm in ("restart", "relaxed", "hard")),
    ("restart", None, "hard", 100, "arm"),
    ("deadline", None, "dqn", 5, "type"),
    ("deadline-mixed", None, "dqn", 20, "type"),
    ("cycle", None, "whittle", 100, "type"),
]
RANGE = [
    (model, None, algorithm, n_arms, "type")
    for model in lj.models.BUILT_IN
    for algorithm in ALGORITHMS
    for n_arms in (5, 10_000)
    if (algorithm != "restart" or model == "restart") and model != "gears"
]


def quality(cases, out, seeds=None):
    header("model", "budget", "learner", "N", "λ", "λ*", "index error", "reward", "exact LIP")
    for model, budget, algorithm, n_arms, tables in cases:
        result = lj.learn(
            lj.load(model, budget), algorithm, n_arms, tables=tables, seeds=seeds, out=out
        )
        values = result.subsidy, result.exact_subsidy, result.index_error_trace[:, -1]
        medians = (np.median(x) for x in (*values, result.reward, result.lip_reward))
        learner = f"`{algorithm}`" + ", a table an arm" * (tables == "arm")
        texts = (f"{x:.4f}" if np.isfinite(x) else "" for x in medians)
        row(f"`{model}`", result.attrs["budget"], learner, n_arms, *texts)


def samples(out):
    """Transitions until the median seed stays within 0.02 of λ*, at N = 100."""
    header("budget", "`model`", "`hard`")
    for budget in 0.3, 0.4, 0.7:
        needed = []
        for algorithm, steps in ("model", 200), ("hard", None):
            result = lj.learn(lj.load("nonindexable", budget), algorithm, steps=steps, out=out)
            away = abs(result.subsidy_trace - result.exact_subsidy).median("seed").values > 0.02
            first = np.flatnonzero(away).max(initial=-1) + 1
            needed.append("never" if away[-1] else f"{100 * result.time.values[first]:,}")
        row(budget, *needed)


def machine(key, state, action):
    """It earns load·(1 − wear), and wears in proportion to its load. A repair makes it new, and
    halves its earnings for one step. About once in 20 steps it gets another load."""
    wear, load = state
    luck, change, other = jax.random.uniform(key, (3,))
    worn = jnp.minimum(wear + 0.2 * load * luck, 1)
    moved = jnp.array([jnp.where(action, 0, worn), jnp.where(change < 0.05, 0.2 + other, load)])
    return moved, load * (1 - wear) * (1 - action / 2)


def machine_on_a_grid(n_wears=41, n_loads=12):
    """A wear between two points of the grid is split between them, so that its mean is kept."""
    wears, loads = np.linspace(0, 1, n_wears), 0.2 + (np.arange(n_loads) + 0.5) / n_loads
    luck = (np.arange(200) + 0.5) / 200
    worn = np.minimum(wears[:, None, None] + 0.2 * loads[:, None] * luck, 1)
    nearness = 1 - np.abs(worn[..., None] - wears) * (n_wears - 1)
    wearing = np.zeros((n_wears, n_loads, 2, n_wears))
    wearing[:, :, 0], wearing[:, :, 1, 0] = np.maximum(nearness, 0).mean(axis=2), 1
    p = np.einsum("wlux,lm->wluxm", wearing, 0.95 * np.eye(n_loads) + 0.05 / n_loads)
    rewards = np.outer(np.outer(1 - wears, loads), [1, 0.5])
    return lj.Arm(p.reshape(len(rewards), 2, -1), rewards, name="machine")


def continuous(out=None, seeds=None):
    """The DQN's median reward on `machine`, and that of three policies on its grid, at N = 100."""
    learned = lj.learn(machine, "dqn", budget=0.1, start=[0.0, 1.0], seeds=seeds, out=out)
    bandit, policies = lj.Bandit(machine_on_a_grid(), 0.1), ["lip", "myopic", "random"]
    run = {"steps": 5000, "burn_in": 2000, "seeds": 8, "engine": "arms", "mean_field": False}
    rivals = lj.sweep(bandit, policies, [100], out=out, **run).reward.values.ravel()
    return {"dqn": learned.reward.median().item(), **dict(zip(policies, rivals, strict=True))}


def by_agent(bandit, algorithm, n_arms, steps, seed=0):
    """An `Agent` after so many steps of a plain NumPy loop, on a bandit of one type."""
    (arm,), rng = bandit.arms, np.random.default_rng(seed)
    agent = lj.learning.Agent(arm.n_states, n_arms, bandit.budget, algorithm, seed=seed)
    cumulative, states = arm.transitions.cumsum(axis=2), rng.integers(arm.n_states, size=n_arms)
    for _ in range(steps):
        active = agent.act(states)
        visited = states, active.astype(int)
        moved = (rng.random((n_arms, 1)) > cumulative[visited][:, :-1]).sum(axis=1)
        agent.observe(states, active, arm.rewards[visited], moved)
        states = moved
    return agent


if __name__ == "__main__":
    parser = arguments(__doc__, "learners")
    parser.add_argument("--range", action="store_true", help="every model at N = 5 and 10,000")
    given = parser.parse_args()
    warnings.simplefilter("ignore", lj.LipjaxWarning)  # the tables show how far off a run is
    if given.range:
        quality(RANGE, given.out, seeds=2)
    else:
        quality(CASES, given.out)
        samples(given.out)
        rewards = continuous(given.out)
        header(*(f"`{name}`" for name in rewards))
        row(*(f"{reward:.4f}" for reward in rewards.values()))
