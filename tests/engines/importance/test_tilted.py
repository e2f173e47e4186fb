"""The tilted engine against the exact chain, plain simulation, and the computed law."""

import math

import numpy as np
import pytest
from scipy import stats

import lipjax as lj
from lipjax.engines import registry
from lipjax.engines.exact import long_run
from lipjax.engines.importance import tilted
from lipjax.engines.runtime import devices
from lipjax.meanfield import gap_law
from lipjax.meanfield.asymptotics.large_deviations import ActionMinimiser, RateBounds
from lipjax.models import random_arm
from lipjax.policies import Problem, get, priority
from lipjax.sampling.philox import replicate_streams
from lipjax.sweeps.gap import importance_sampling, sequential
from lipjax.sweeps.gap.options import Options
from tests.plain import SIGMAS, agrees, mixed

ARM = lj.Arm.from_matrices([[0.9, 0.1], [0.4, 0.6]], [[0.5, 0.5], [0.1, 0.9]], [0, 1], [0, 1])
TWO = lj.Bandit(ARM, 0.3)


def work(problem, policy="lip", saved=None, **settings):
    options = Options(**settings)
    streams = replicate_streams(options.seed, "test", options.seeds)
    return sequential.measure(
        importance_sampling.Tilting(get(policy), problem, options, streams), saved
    )


def finish(pauses):
    try:
        while True:
            next(pauses)
    except StopIteration as end:
        return end.value


def measure(bandit, n_arms, policy="lip", **settings):
    return finish(work(Problem.of(bandit, n_arms), policy, **settings))


def exact_gap(bandit, n_arms, policy="lip"):
    return long_run.engine.averages(get(policy), Problem.of(bandit, n_arms), "stationary").gap


def is_near(row, gap, relative_error=0.0):
    found = row.estimate
    return agrees(found.gap / gap, found.gap_se / gap, 1, relative_error)


def with_index(index, seed, concentration=2.0):
    """A random arm whose Lagrangian index is the one given, where its subsidy is 0."""
    moves = np.random.default_rng(seed).dirichlet(
        np.full(len(index), concentration), (len(index), 2)
    )
    return lj.Arm(moves, -np.maximum(np.outer(index, [1, -1]), 0))


@pytest.mark.parametrize("n_arms", [3, 10, 57, 201])
def test_gaps_are_those_of_the_exact_chain_at_the_real_budget(n_arms):
    row = measure(TWO, n_arms, rtol=0.02)
    found = row.estimate
    assert is_near(row, exact_gap(TWO, n_arms))
    assert (row.stopped, row.notes) == ("rtol", [])
    assert found.gap_se <= 0.02 * found.gap < found.gap_upper
    assert found.reward == Problem.of(TWO, n_arms).relaxation.bound - found.gap
    assert row.log10_gap == pytest.approx(math.log10(found.gap))


def test_a_gap_that_no_float_can_hold():
    law, n_arms = gap_law(TWO), 10**6
    row = measure(TWO, n_arms, rtol=0.05)
    expected = math.log10(law.prefactor * n_arms**-1.5) - law.rate * n_arms / math.log(10)
    assert agrees(row.log10_gap, row.log10_gap_se, expected)
    assert row.estimate.gap == 0 < row.estimate.gap_upper


def test_ties_and_two_near_borders_against_the_exact_chain():
    bandit = lj.Bandit(with_index([1, 0, 0, -1], 0), 0.5)
    aims = importance_sampling.design(get("lip"), Problem.of(bandit, 10)).aims
    assert sorted(aim.row_losses.argmax() for aim in aims) == [0, 7]
    assert is_near(measure(bandit, 10, rtol=0.02), exact_gap(bandit, 10))


def memoryless(law, rewards, budget, **settings):
    """The next state has one law, whatever is done. Only acting pays."""
    arm = lj.Arm(np.tile(law, (len(law), 2, 1)), np.outer(rewards, [0, 1]))
    return lj.Bandit(arm, budget, **settings)


def mean_excess(n_arms, p, border):
    """E (X − border)⁺ / N, for a binomial X."""
    counts = np.arange(n_arms + 1)
    return stats.binom.pmf(counts, n_arms, p) @ np.maximum(counts - border, 0) / n_arms


@pytest.mark.parametrize("step", [1e-3, 1e-6, 1e-9, pytest.param(1e-12, marks=pytest.mark.long)])
@pytest.mark.parametrize("side", ["upper", "lower", "slots"])
def test_a_dear_border_behind_a_cheap_one(side, step):
    """At this N, the far border is rare, but carries most of the gap."""
    n_arms = 12 * round(-math.log10(step))
    bandit = {
        "upper": memoryless([0.25, 0.2, 0.55], [1, step, 0], 0.5),
        "lower": memoryless([0.55, 0.2, 0.25], [0, -step, -1], 0.5),
        "slots": memoryless([0.55, 0.2, 0.25], [1, 1 - step, -1], 0.5, at_most=True),
    }[side]
    near, far = (mean_excess(n_arms, p, n_arms // 2) for p in (0.45, 0.25))
    row = measure(bandit, n_arms, rtol=0.03)
    assert is_near(row, step * near + (1 - step) * far)
    assert not row.diagnostics


@pytest.mark.long
@pytest.mark.parametrize(
    ("bandit", "n_arms"),
    [
        (lj.Bandit(with_index([1, 1e-6, 0, 0], 1), 0.75), 12),
        (lj.Bandit(with_index([0, -1e-5, -1e-5, -1], 0), 1 / 6), 12),
        (lj.Bandit(with_index([1, 1e-3, 1e-7, 0], 0), 0.75), 12),
        (memoryless([0.1, 0.4, 0.4, 0.1], [1, 1e-8, 0, 0], 0.5), 16),
    ],
    ids=["split level tied", "cheap level tied", "three borders", "on the cheap border"],
)
def test_near_ties_against_the_exact_chain(bandit, n_arms):
    assert len(importance_sampling.design(get("lip"), Problem.of(bandit, n_arms)).aims) > 1
    assert is_near(measure(bandit, n_arms, rtol=0.03), exact_gap(bandit, n_arms))


def test_auto_tilts_to_a_dear_border_before_the_cheap_one_is_rare():
    bandit, lip = memoryless([0.25, 0.24, 0.51], [1, 1e-9, 0], 0.5), get("lip")
    law, problem = gap_law(bandit), Problem.of(bandit, 100)
    assert law.onset > 100
    assert importance_sampling.is_sooner(lip, problem, law, registry.ENGINES["counts"], Options())


def test_a_dear_border_without_a_route_is_warned_of(monkeypatch):
    monkeypatch.setattr(ActionMinimiser, "by_sweeps", lambda *_: RateBounds(0.0, None))
    row = measure(memoryless([0.25, 0.2, 0.55], [1, 1e-7, 0], 0.5), 100, steps=1)
    assert any("far dearer" in own.note for own in row.diagnostics)


@pytest.mark.long
def test_a_problem_without_a_law_of_its_own_is_left_untilted():
    problem = Problem.of(TWO, 20)
    assert importance_sampling.cost(get("random"), problem, 32) == math.inf
    assert is_near(finish(work(problem, "random", rtol=0.02)), exact_gap(TWO, 20, "random"))


@pytest.mark.long
def test_a_run_resumes_from_any_pause():
    problem, settings = Problem.of(TWO, 2000), {"rtol": 0.012}
    whole = finish(work(problem, **settings))
    assert is_near(whole, 3.7047e-110)
    snapshots = [pause.snapshot() for pause in work(problem, **settings)]
    assert len(snapshots) > 2
    for saved in snapshots:
        resumed = finish(work(problem, saved=saved, **settings))
        assert resumed[2:] == whole[2:]


def test_steps_burn_in_and_the_cap():
    row = measure(TWO, 100, steps=10_000, burn_in=100)
    assert (row.stopped, row.seeds) == ("steps", 32)
    assert 10_000 <= row.steps < 20_000
    assert row.burn_in >= 100
    capped = measure(TWO, 100, rtol=1e-4, max_steps=5000)
    assert capped.stopped == "cap"
    assert capped.steps <= 5000
    assert "max-steps" in capped.notes[0]


def test_poor_tilts_are_noticed(monkeypatch):
    problem = Problem.of(TWO, 200)
    good = importance_sampling.design(get("lip"), problem)

    def notes(scale):
        aims = [aim._replace(tilts=scale * aim.tilts) for aim in good.aims]
        poor = tilted.Design(good.policy, problem, good.law, aims, 1)
        monkeypatch.setattr(importance_sampling, "design", lambda *_: poor)
        return finish(work(problem, steps=1))

    assert notes(1).notes == []
    assert "a few paths carry the estimate" in notes(1.6).notes[0]
    blind = notes(0)
    assert "no path ended in a loss" in blind.notes[0]
    assert math.isnan(blind.estimate.gap)


def test_the_engine_is_for_rare_losses_only():
    bandit, lip = lj.models.nonindexable(0.5), get("lip")
    law, rival = gap_law(bandit), registry.SIMULATORS["counts"]
    importance_sampling.check(lip, law)
    sooner = [
        importance_sampling.is_sooner(lip, Problem.of(bandit, n), law, rival, Options())
        for n in (1000, 10**4, 10**6)
    ]
    assert sooner == [False, True, True]
    problem = Problem.of(bandit, 10**6)
    assert importance_sampling.cost(lip, problem, 32, 0.001) > 50 * importance_sampling.cost(
        lip, problem, 32, 0.01
    )
    assert 0 < importance_sampling.memory(lip, problem, 32) < 10**8
    with pytest.raises(lj.LipjaxError, match="the law of policy 'lip' is 'plateau'"):
        importance_sampling.check(lip, gap_law(lj.models.cycle()))


@pytest.mark.long
def test_batching_does_not_change_a_result(monkeypatch):
    problem = Problem.of(lj.Bandit(with_index([1, 0, 0, -1], 0), 0.5), 300)
    usual = finish(work(problem, steps=3000))
    monkeypatch.setattr(tilted, "fitted", lambda *_: devices.Batching(3, 1))
    np.testing.assert_equal(finish(work(problem, steps=3000)), usual)


@pytest.mark.long
@pytest.mark.parametrize(
    ("bandit", "n_arms", "gap", "error"),
    [
        (TWO, 500, 1.7482e-31, 0),
        (lj.models.nonindexable(0.5), 10**4, 5.27e-8, 0.02),
        (lj.models.nonindexable(0.5), 10**5, 4.29e-36, 0.018),
        (lj.models.nonindexable(0.5), 10**6, 4.66e-304, 0.034),
        (lj.models.nonindexable(0.3), 10**6, 2.34e-40, 0.019),
        (lj.models.deadline(), 10**5, 1.84e-7, 0.05),
        (lj.models.deadline(), 10**7, 1.2e-219, 0.11),
        (lj.models.restart(), 10**7, 1.35e-29, 0.069),
    ],
)
def test_worked_gaps(bandit, n_arms, gap, error):
    settings = {"rtol": 0.02} if bandit.n_states < 10 else {"steps": 1, "seeds": 16}
    row = measure(bandit, n_arms, **settings)
    assert is_near(row, gap, error)


@pytest.mark.long
@pytest.mark.parametrize("n_arms", [14, 100, 430])
def test_intervals_cover_the_exact_gap(n_arms):
    arm = lj.Arm.from_matrices([[0.99, 0.01], [0.8, 0.2]], [[0.9, 0.1], [0.3, 0.7]], [0, 1], [0, 1])
    bandit = lj.Bandit(arm, 0.5)
    problem, gap = Problem.of(bandit, n_arms), exact_gap(bandit, n_arms)
    rows = [finish(work(problem, seed=seed, rtol=0.05)).estimate for seed in range(200)]
    covered = [abs(row.gap / gap - 1) <= stats.t.ppf(0.975, 31) * row.gap_se / gap for row in rows]
    assert 0.91 <= np.mean(covered) <= 0.99


@pytest.mark.long
@pytest.mark.parametrize(
    ("bandit", "policy"),
    [
        (lj.Bandit(with_index([1, 0, 0, -1], 0), 0.45), "lip"),
        (lj.Bandit(with_index([1, 0, 0, -1], 0), 0.45), priority(order=range(4))),
        (mixed(0.4), "lip"),
        (lj.Bandit(with_index([2, 1, -1, -2], 1), 0.6, at_most=True), "lip"),
        (lj.Bandit(with_index([1, 0, -1, -2], 2), 0.4), "lip"),
    ],
    ids=["ties", "far borders", "types", "at most", "two borders"],
)
def test_plain_simulation_agrees(bandit, policy):
    n_arms = 20 * math.ceil(3 * gap_law(bandit, policy).onset / 20)
    plain = lj.sweep(bandit, policy, n_arms, engine="counts", rtol=0.02, progress=False)
    gap, error = plain.gap.item(), plain.gap_se.item()
    row = measure(bandit, n_arms, policy, rtol=0.01)
    assert is_near(row, gap, error / gap)


@pytest.mark.long
def test_the_slope_of_the_measured_gap_is_the_rate_on_random_arms():
    scores, seed = [], 0
    while len(scores) < 200:
        seed += 1
        bandit = lj.Bandit(random_arm(4, seed), (1 + seed % 9) / 10)
        law = gap_law(bandit)
        if law.law != "exponential":
            continue
        n_arms = 10 * math.ceil(20 * law.onset)
        near, far = (
            measure(bandit, n, steps=1, seeds=8, seed=n + seed) for n in (n_arms, 2 * n_arms)
        )
        fall = (near.log10_gap - far.log10_gap) * math.log(10) - 1.5 * math.log(2)
        error = math.hypot(near.log10_gap_se, far.log10_gap_se) * math.log(10)
        assert fall / n_arms == pytest.approx(law.rate, rel=1e-3)
        scores.append((fall - law.rate * n_arms) / error)
    # Each error is estimated from two sets of 8 seeds, so the scores are about Student's t.
    assert np.std(scores) < stats.t.std(14) * (1 + SIGMAS / math.sqrt(2 * 200))
