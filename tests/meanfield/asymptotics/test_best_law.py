"""The best law, against the optimal policy of the exact chain of counts."""

import math

import numpy as np
import pytest

import lipjax as lj
from lipjax.engines.exact import long_run
from lipjax.models import queue_arm, random_arm
from lipjax.policies import Problem, get


def exact_gaps(bandit, policy, sizes):
    rule = None if policy == "optimal" else get(policy)
    problems = (Problem.of(bandit, n_arms) for n_arms in sizes)
    return np.array([long_run.engine.averages(rule, own, "stationary").gap for own in problems])


def with_index(transitions, index):
    """An arm that has this index at the subsidy 0: an action earns minus its loss."""
    index = np.array(index, float)
    return lj.Arm(transitions, -np.maximum(np.column_stack([index, -index]), 0))


# Only state 0 can lose. Arms get there from state 1 if they act, and from state 2 if they rest.
MOVES = [
    [[0.2, 0.4, 0.4], [0.2, 0.4, 0.4]],
    [[0.0, 0.5, 0.5], [0.6, 0.2, 0.2]],
    [[0.4, 0.3, 0.3], [0.0, 0.5, 0.5]],
]


@pytest.mark.parametrize("at_most", [False, True])
def test_no_policy_beats_lips_rate_where_one_state_is_neutral(at_most):
    arm = with_index(MOVES, [1, -0.05, 0])
    arm = lj.Arm(arm.transitions, arm.rewards + np.array([0, 2]))  # so that slots have a worth
    bandit, sizes = lj.Bandit(arm, 0.4, at_most=at_most), [5, 20]
    law = lj.gap_law(bandit)
    assert (law.best_law, law.best_rate) == ("exponential", law.rate)
    assert lj.gap_law(bandit, "random").best_rate == pytest.approx(law.rate, rel=1e-5)
    best, lip = exact_gaps(bandit, "optimal", sizes), exact_gaps(bandit, "lip", sizes)
    assert (best <= lip * (1 + 1e-9)).all() and (best > lip / 2).all()


@pytest.mark.long
def test_the_optimum_keeps_pace_with_lip_as_the_gap_falls():
    bandit, sizes = lj.Bandit(random_arm(3, seed=0), 0.5), [4, 12, 20]
    assert lj.gap_law(bandit).best_law == "exponential"
    best, lip = exact_gaps(bandit, "optimal", sizes), exact_gaps(bandit, "lip", sizes)
    assert lip[-1] < lip[0] / 20 and (best > lip / 2).all()


@pytest.mark.long
def test_a_tie_is_a_free_control_that_can_beat_lips_rate():
    bandit, sizes = lj.Bandit(with_index(MOVES, [1, 0, 0]), 0.5), [6, 18]
    law = lj.gap_law(bandit)
    assert (law.law, law.best_law, law.best_rate) == ("exponential", "undetermined", None)
    gains = exact_gaps(bandit, "lip", sizes) / exact_gaps(bandit, "optimal", sizes)
    assert gains[1] > 5 * gains[0] > 5


def test_slots_that_may_stay_unused_are_a_free_control_too():
    bandit = lj.Bandit(with_index(MOVES, [1, 0, -1]), 0.5, at_most=True)
    assert lj.gap_law(bandit).best_law == "undetermined"


def test_ties_in_which_acting_does_nothing_are_no_control():
    rows = [[0.2, 0.3, 0.5]] * 3
    bandit = lj.Bandit(with_index(np.stack([rows, rows], axis=1), [1, 0, 0]), 0.4)
    cramer = 0.4 * math.log(0.4 / 0.2) + 0.6 * math.log(0.6 / 0.8)
    assert lj.gap_law(bandit).best_rate == pytest.approx(cramer, rel=1e-5)
    assert exact_gaps(bandit, "optimal", [10]) == pytest.approx(exact_gaps(bandit, "lip", [10]))


@pytest.mark.long
@pytest.mark.parametrize("name", ["unstable", "degenerate"])
def test_no_policy_beats_the_square_root(name):
    # An arm too many in state 0 displaces one that would have come there next, and more besides.
    moves = [[[0, 0.5, 0.5]] * 2, [[0, 0.5, 0.5], [1, 0, 0]], [[0.8, 0.1, 0.1]] * 2]
    bandit = lj.Bandit(with_index(moves, [1, 0, -1]), 0.5)
    if name == "degenerate":
        # Acting in state 1 alone keeps a share 0.2/(0.2 + 0.3) of the arms there.
        passive, active = [[0.8, 0.2], [0.6, 0.4]], [[0.7, 0.3], [0.3, 0.7]]
        bandit = lj.Bandit(lj.Arm.from_matrices(passive, active, [0, 1], [0, 1]), 0.4)
    law, sizes = lj.gap_law(bandit), [10, 20]
    assert (law.best_law, law.best_rate) == ("power", 0.5)
    scaled = exact_gaps(bandit, "optimal", sizes) * np.sqrt(sizes)
    assert scaled.min() > 0.8 * scaled[0]


def test_a_bound_that_is_earned():
    bandit = lj.Bandit(queue_arm(0.2, 0.5, 2, cost=0.0), 0.5)
    assert lj.gap_law(bandit).best_law == "zero"
