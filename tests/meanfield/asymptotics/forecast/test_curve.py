"""The forecast, against binomial sums, the exact chain of counts and the tilted engine."""

import json
import math

import numpy as np
import pytest
import typer
from scipy import linalg, special, stats
from typer.testing import CliRunner

import lipjax as lj
from lipjax.cli import law as law_command
from lipjax.engines.exact import long_run
from lipjax.meanfield.asymptotics.forecast import closure, lyapunov
from lipjax.meanfield.asymptotics.forecast.curve import forecasts
from lipjax.meanfield.asymptotics.forecast.linearisation import choose_knots
from lipjax.meanfield.asymptotics.forecast.systems import stacks, system_of
from lipjax.models import age_arm, belief_arm, machine_arm, queue_arm, random_arm
from lipjax.policies import Problem, get, priority
from lipjax.solve.priority_orders import lagrangian


def exact_gap(bandit, n_arms, policy="lip"):
    return long_run.engine.averages(get(policy), Problem.of(bandit, n_arms), "stationary").gap


def redrawn(chances, worth, name="arm"):
    """An arm that draws its state afresh at each step, and earns `worth[state]` for acting."""
    rows = [chances] * len(chances)
    return lj.Arm.from_matrices(rows, rows, np.zeros(len(worth)), worth, name=name)


def with_index(transitions, index):
    """An arm that has this index at the subsidy 0: an action earns minus its loss."""
    index = np.array(index, float)
    return lj.Arm(transitions, -np.maximum(np.column_stack([index, -index]), 0))


def log10_overshoot(n_arms, chance, border):
    """log₁₀ E(X − border)⁺/N for a binomial X."""
    counts = np.arange(border + 1, n_arms + 1)
    terms = stats.binom.logpmf(counts, n_arms, chance) + np.log(counts - border)
    return (special.logsumexp(terms) - math.log(n_arms)) / math.log(10)


# States 1 and 2 tie, and acting moves them in opposite directions.
TIED = with_index(
    [
        [[0.2, 0.4, 0.4], [0.3, 0.3, 0.4]],
        [[0.1, 0.8, 0.1], [0.6, 0.1, 0.3]],
        [[0.4, 0.3, 0.3], [0.0, 0.1, 0.9]],
    ],
    [1, 0, 0],
)


@pytest.mark.parametrize("at_most", [False, True])
def test_binomial_counts_at_every_depth_and_with_m_rounded_up(at_most):
    bandit = lj.Bandit(redrawn([0.3, 0.7], [2.0, 0.0]), 0.35, at_most=at_most)
    sizes = [21, 100, 333, 10_001, 1_000_003]
    found = lj.gap_law(bandit).at(sizes)
    exact = [log10_overshoot(n, 0.3, bandit.n_active(n)) + math.log10(2) for n in sizes]
    assert found.log10_gap == pytest.approx(exact, abs=0.01)
    assert found.gap[-1] == 0 and found.texts[-1].endswith(f"e{math.floor(exact[-1])}")


def test_unused_slots_lose_the_subsidy():
    bandit = lj.Bandit(redrawn([0.4, 0.6], [3.0, -1.0]), 0.3, at_most=True)
    exact = [log10_overshoot(n, 0.6, n - bandit.n_active(n)) + math.log10(3) for n in (50, 5001)]
    assert lj.gap_law(bandit).at([50, 5001]).log10_gap == pytest.approx(exact, abs=0.01)


def test_the_counts_of_types_are_those_of_each_n():
    """Only one type has the state that should act, so its count decides the gap."""
    arms = [redrawn([0.5, 0.5], [1.0, 0.0], "keen"), redrawn([1.0], [0.0], "idle")]
    bandit, sizes = lj.Bandit(arms, 0.3, shares=[1, 2]), [3000, 3001, 3002]
    exact = []
    for n in sizes:
        keen = bandit.type_counts(n)[0]
        exact.append(log10_overshoot(keen, 0.5, bandit.n_active(n)) + math.log10(keen / n))
    assert lj.gap_law(bandit).at(sizes).log10_gap == pytest.approx(exact, abs=0.02)


def test_the_constant_of_a_degenerate_law():
    law = lj.gap_law(lj.Bandit(redrawn([0.3, 0.7], [2.0, 0.0]), 0.3))
    assert (law.law, law.prefactor) == ("power", None)
    assert law.constant == pytest.approx(2 * math.sqrt(0.3 * 0.7 / (2 * math.pi)), rel=1e-4)
    assert law.formula == "gap ≈ 0.37 · N^−1/2"
    exact = log10_overshoot(1000, 0.3, 300) + math.log10(2)
    assert law.at(1000).log10_gap == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(
    ("bandit", "policy", "n_arms"),
    [
        (lj.load("nonindexable", 0.5), "lip", 21),
        (lj.load("nonindexable", 0.4), "myopic", 20),
        (lj.Bandit(queue_arm(0.2, 0.5, 2), 0.5), "whittle", 30),
        (lj.Bandit(machine_arm(0.3, 2, 3), 0.3, at_most=True), "lip", 30),
        (lj.Bandit([random_arm(2, 1), random_arm(2, 2)], 0.4, shares=[2, 1]), "lip", 32),
        (lj.Bandit(TIED, 0.5), "lip", 26),
    ],
)
def test_against_the_exact_chain(bandit, policy, n_arms):
    found = lj.gap_law(bandit, policy).at(n_arms)
    assert float(found) == pytest.approx(exact_gap(bandit, n_arms, policy), rel=0.1, abs=0)


def test_random_choice_has_the_same_gap_at_every_n():
    bandit = lj.load("nonindexable", 0.5)
    found = lj.gap_law(bandit, "random").at([10, 10**9])
    assert found.gap == pytest.approx(exact_gap(bandit, 10, "random"), rel=1e-6)


def test_a_users_order_is_forecast_like_the_rule_that_it_copies():
    bandit = lj.load("nonindexable", 0.5)
    own = lj.gap_law(bandit, priority(lj.relax(bandit).flat_index)).at([101, 20_001])
    assert own.gap == pytest.approx(lj.gap_law(bandit).at([101, 20_001]).gap, rel=5e-3, abs=0)


def test_a_tied_tail_follows_the_laws_rate():
    law = lj.gap_law(lj.Bandit(TIED, 0.5))
    near, far = law.at([10**5, 10**6]).log10_gap * math.log(10)
    assert (near - far - 1.5 * math.log(10)) / 9e5 == pytest.approx(law.rate, rel=2e-6)


@pytest.mark.long
def test_a_tied_tail_has_the_measured_prefactor():
    bandit = lj.Bandit(TIED, 0.5)
    row = lj.sweep(bandit, "lip", 3001, engine="tilted", rtol=0.03, mean_field=False).squeeze()
    found = lj.gap_law(bandit).at(3001).log10_gap
    assert found == pytest.approx(row.log10_gap.item(), abs=4 * row.log10_gap_se.item())


@pytest.mark.long
def test_a_cohort_of_distinct_arms_against_a_plain_loop():
    n_arms, n_active, runs, steps = 300, 60, 40, 150
    rng = np.random.default_rng(0)
    chances = rng.uniform(0.1, 0.9, (n_arms, 2, 2))  # of being in state 1 next
    transitions = np.stack([1 - chances, chances], axis=-1)
    bandit = lj.Bandit(
        [lj.Arm(own, [0.0, 1.0], order="state,action,next") for own in transitions],
        n_active / n_arms,
    )
    index, arms = lj.relax(bandit).flat_index.reshape(n_arms, 2), np.arange(n_arms)
    states, losses = np.zeros((runs, n_arms), int), []
    for _ in range(20 + steps):
        own = index[arms, states]
        acts = own >= np.sort(own, axis=1)[:, [-n_active]]
        losses.append(np.maximum(np.where(acts, -own, own), 0).mean(axis=1))
        states = (rng.random(states.shape) < chances[arms, states, acts.astype(int)]).astype(int)
    gaps = np.mean(losses[20:], axis=0)
    report = lj.check_attractor(bandit, starts=8)
    (found,) = forecasts([report], [n_arms])
    error = 4 * gaps.std() / math.sqrt(runs) + 0.05 * gaps.mean()
    assert found.gap[0] == pytest.approx(gaps.mean(), abs=error)


@pytest.mark.filterwarnings("ignore:.*cap")
@pytest.mark.parametrize("dense", [0, 1000])
def test_series_and_doubling_solve_lyapunovs_equation(monkeypatch, dense):
    monkeypatch.setattr(lyapunov, "_DENSE", dense)
    monkeypatch.setattr(lyapunov, "_DENSE_AT_MOST", dense)
    bandit = lj.Bandit([random_arm(12, 1), age_arm(0.6, 5)], 0.3)
    relaxation = lj.relax(bandit)
    order, visits = lagrangian(relaxation), relaxation.flat_occupation
    mu, kernel = visits.sum(axis=1), bandit.kernel.toarray()
    ((_, stack),) = stacks([system_of(relaxation, order, mu, 100)])
    knots = choose_knots(stack, stack.start)
    found = closure.linear_noise(stack, knots, stack.start)[0]

    (split,) = np.flatnonzero(visits.min(axis=1) > 0)
    acts = (order.levels < order.levels[split])[:, None]
    displaced = kernel[2 * split + 1] - kernel[2 * split]
    jacobian = np.where(acts, kernel[1::2] - displaced, kernel[::2])
    same = bandit.type_of[:, None] == bandit.type_of
    jacobian -= same / same.sum(axis=1)
    noise = np.diag(mu) - kernel.T @ (visits.reshape(-1, 1) * kernel)
    above = order.levels[:, None] < knots[0]
    exact = above.T @ linalg.solve_discrete_lyapunov(jacobian.T, noise) @ above
    assert found == pytest.approx(exact, abs=1e-4)


def test_a_model_has_the_same_curve_in_any_company():
    reports = [lj.check_attractor(lj.Bandit(random_arm(4, seed), 0.4)) for seed in range(5)]
    sizes = [13, 100, 2001]
    for report, together in zip(reports, forecasts(reports, sizes), strict=True):
        alone = [forecasts([report], [n])[0].log10_gap[0] for n in sizes]
        assert together.log10_gap == pytest.approx(alone, abs=1e-3, nan_ok=True)


@pytest.mark.filterwarnings("ignore:.*not unique")
@pytest.mark.parametrize(
    "bandit",
    [
        lj.Bandit(redrawn([0.5, 0.5], [1.0, 1.0]), 0.3),
        lj.Bandit(redrawn([0.5, 0.5], [-1.0, -2.0]), 0.3, at_most=True),
        lj.Bandit(
            lj.Arm.from_matrices([[1, 0], [0.5, 0.5]], [[0.5, 0.5], [0, 1]], [0, 1], [0, 1]), 0.3
        ),
    ],
)
def test_a_gap_that_cannot_occur_is_zero(bandit):
    found = lj.gap_law(bandit).at(10)
    assert (found.gap, found.log10_gap, found.reason) == (0, -math.inf, "")
    assert exact_gap(bandit, 10) == pytest.approx(0, abs=1e-12)


def test_it_is_withheld_with_the_reason():
    (cycling,) = forecasts([lj.check_attractor(lj.load("cycle"), starts=10)], [1000])
    assert cycling.reason[0].startswith("a cycle")
    found = lj.gap_law(lj.load("nonindexable", 0.9)).at([2, 10, 1000])
    assert np.isnan(np.asarray(found)).tolist() == [True, True, False]
    assert "activates every arm" in found.reason[0] and found.reason[1].startswith("too few arms")
    assert repr(found).startswith("Forecast(approximate: withheld")


def test_a_loss_behind_many_near_ties_is_not_taken_for_normal():
    """At this N the closure is 1.7 times the simulated gap."""
    report = lj.check_attractor(lj.Bandit(belief_arm((0.6, 0.4)), 0.25), starts=10)
    assert "nearly tie" in forecasts([report], [1015])[0].reason[0]


def test_a_nearly_free_border_does_not_pass_for_the_gap():
    """Far more is lost at the second border, whose tail no saddle point has put right."""
    bandit = lj.Bandit(redrawn([0.1, 0.1, 0.8], [1.0, 1e-8, 0.0]), 0.4)
    sizes = [20, 40, 100, 1000]
    found = lj.gap_law(bandit).at(sizes)
    parts = [[10 ** log10_overshoot(n, p, bandit.n_active(n)) for p in (0.1, 0.2)] for n in sizes]
    ratios = found.gap / (np.array(parts) @ [1, 1e-8])
    assert np.isnan(ratios[1]) and ratios[-1] == pytest.approx(1, abs=0.02)
    assert not (np.abs(np.log(ratios)) > math.log(1.5)).any()


@pytest.mark.parametrize("n_arms", [1, 10.5, "100", None, [10, -3], 1e13])
def test_a_bad_n_is_refused(n_arms):
    with pytest.raises(lj.LipjaxError, match="the number of arms N"):
        lj.gap_law(lj.load("nonindexable")).at(n_arms)


def test_the_command_prints_the_curve():
    app = typer.Typer()
    app.command()(law_command.command)
    arguments = ["nonindexable", "--budget", "0.5", "--n", "4,1e3,1e7"]
    document = json.loads(CliRunner().invoke(app, [*arguments, "--json"]).stdout)
    few, body, tail = document["forecast"]
    assert (few["n_arms"], few["gap"], few["log10_gap"]) == (4, None, None) and few["reason"]
    assert body["gap"] == pytest.approx(10 ** body["log10_gap"])
    by_law = math.log10(document["prefactor"]) - 10.5 - document["rate"] * 1e7 / math.log(10)
    assert tail["log10_gap"] == pytest.approx(by_law, abs=0.01)
    assert (document["best_law"], document["best_rate"]) == ("exponential", document["rate"])
    text = CliRunner().invoke(app, arguments).stdout
    assert "approximation" in text and "Withheld at N = 4: too few arms" in text
