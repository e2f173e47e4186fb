"""Laws at slow, degenerate and periodic fixed points, and at borders that can only be touched."""

import math

import numpy as np
import pytest

import lipjax as lj
from experiments import law_zoo, zoo
from lipjax.engines.exact import long_run
from lipjax.meanfield.attractors.verdict import field_of
from lipjax.meanfield.dynamics import extrapolation
from lipjax.models import age_arm, belief_arm, queue_arm
from lipjax.policies import Problem, get, priority

pytestmark = pytest.mark.filterwarnings("ignore::lipjax.LipjaxWarning")


def exact_gap(bandit, n_arms):
    return long_run.engine.averages(get("lip"), Problem.of(bandit, n_arms), "stationary").gap


def simulated(bandit, sizes):
    """By a plain loop. NaN where no loss is seen."""
    case = zoo.Case("", "", bandit, "lip")
    return [10 ** law_zoo.plain(case, n_arms)["log10_gap"] for n_arms in sizes]


def test_a_border_that_can_only_be_touched_gives_way_to_the_other():
    bandit = lj.Bandit(age_arm(0.85, 4), 0.5)
    law = lj.gap_law(bandit)
    assert law.law == "exponential"
    assert "touched but not passed" in law.evidence
    assert law.holds_from < 10
    first, second = (exact_gap(bandit, n) * n**1.5 * math.exp(law.rate * n) for n in (10, 14))
    assert law.prefactor / 2 < first < second < law.prefactor
    assert exact_gap(bandit, 11) > exact_gap(bandit, 10)  # as the evidence warns


@pytest.mark.parametrize("policy", ["lip", "random"])
def test_jumps_end_where_plain_steps_do(policy):
    """With every rate 10⁷ times as slow, the orbit has the same end."""
    moves = np.random.default_rng(1).dirichlet(np.ones(4), (4, 2))
    rewards, start = np.random.default_rng(2).random((4, 2)), np.array([1.0, 0, 0, 0])
    quick = lj.Bandit(lj.Arm(moves, rewards), 0.4)
    slow = lj.Bandit(lj.Arm(1e-7 * moves + (1 - 1e-7) * np.eye(4)[:, None], rewards), 0.4)
    quick_field, slow_field = (field_of(lj.relax(own), get(policy)) for own in (quick, slow))
    end = quick_field.orbit(start, 200)[-1]
    assert extrapolation.end_of(slow_field, start) == pytest.approx(end, abs=1e-6)


@pytest.mark.long
def test_slow_convergence_is_not_doubt():
    """A queue at its critical load sheds its excess only when full, in some 10⁶ steps."""
    report = lj.check_attractor(lj.Bandit(queue_arm(0.1, 0.5, 8), 0.2), starts=2000)
    assert report.verdict == "supported"
    assert "only a sample" in report.evidence


@pytest.mark.long
def test_a_fixed_point_where_many_pieces_meet_has_a_power():
    bandit = lj.Bandit(belief_arm((0.75, 0.25)), 0.2)
    law = lj.gap_law(bandit)
    assert (law.law, law.rate) == ("power", 0.5)
    near, far = simulated(bandit, [10**4, 10**8])
    assert math.log(near / far) / math.log(10**4) == pytest.approx(0.5, abs=0.05)


@pytest.mark.long
def test_a_point_that_attracts_only_after_a_long_excursion_has_no_law():
    """One queue too many makes all that are served grow together, until some are full."""
    bandit = lj.Bandit(queue_arm(0.1, 0.9, 14), 0.05)
    report = lj.check_attractor(bandit, priority([0, *range(2, 15), 1]), starts=8)
    assert report.verdict == "undecided"


@pytest.mark.long
@pytest.mark.parametrize("budget", [0.25, 0.3])
def test_ages_without_noise_come_to_lose_nothing(budget):
    bandit = lj.Bandit([age_arm(1, 8), age_arm(1, 8, cost=4, name="dear")], budget)
    assert lj.gap_law(bandit).law == "zero"
    assert np.isnan(simulated(bandit, [100, 101])).all()


@pytest.mark.long
def test_arms_that_keep_their_phases_have_the_rate_of_the_others():
    """Half of the arms act at every other step. With even phases they take a quarter of N."""
    waits, swap = [[1, 0], [1, 0]], [[0, 1], [1, 0]]
    clock = lj.Arm.from_matrices(waits, swap, [0, 0], [9, -9], name="clock")
    rows = [[0.2, 0.8]] * 2
    coin = lj.Arm.from_matrices(rows, rows, [0, 0], [2, 1], name="coin")
    law = lj.gap_law(lj.Bandit([clock, coin], 0.4))
    cramer = 0.3 * math.log(0.3 / 0.2) + 0.7 * math.log(0.7 / 0.8)
    assert (law.law, law.rate) == ("exponential", pytest.approx(cramer / 2, rel=1e-5))
    assert "even phases" in law.evidence
