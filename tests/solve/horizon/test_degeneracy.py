"""A step is degenerate only if the noise of the counts loses something there."""

import numpy as np
import pytest

import lipjax as lj
from tests.solve.horizon import reference

MIXING, SWAP = [[0.5, 0.5], [0.5, 0.5]], [[0, 1], [1, 0]]


def _arm(moves, active, passive=(0, 0), name="arm"):
    return lj.Arm.from_matrices(moves, moves, passive, active, name=name)


@pytest.mark.parametrize(
    ("arms", "at_most", "steps"),
    [
        pytest.param([_arm(MIXING, [1, 3])], False, [1, 2], id="a random count"),
        pytest.param([_arm(MIXING, [0, 3])], True, [1, 2], id="a loss on one side"),
        pytest.param([_arm(MIXING, [0, 1], [0, 1])], False, [], id="actions earn the same"),
        pytest.param([_arm(MIXING, [0, 1], [0, 1])], True, [], id="slots are worth nothing"),
        pytest.param([_arm(SWAP, [1, 3])], False, [], id="no chance"),
        pytest.param(
            [_arm(MIXING, [1, 2], name="low"), _arm(MIXING, [3, 4], name="high")],
            False,
            [],
            id="a whole type",
        ),
    ],
)
def test_the_flag_agrees_with_the_chain_of_all_arms(arms, at_most, steps):
    bandit = lj.Bandit(arms, 0.5, horizon=3, at_most=at_most)
    found = lj.relax(bandit.at_size(4))
    assert found.degenerate_steps.tolist() == steps
    assert (found.bound - reference.over_all_arms(bandit, 4) > 1e-9) == bool(steps)


def test_noise_counts_at_the_step_where_it_reaches_the_border():
    """Arms part at random at step 0, but the two paths pay differently only at step 2."""
    moves = np.eye(5)[[1, 3, 4, 3, 4]]
    moves[0, 1:3] = 0.5
    arm = lj.Arm.from_matrices(moves, moves, np.zeros(5), [0, 0, 0, 1, 2], initial=np.eye(5)[0])
    assert lj.relax(lj.Bandit(arm, 0.5, horizon=3)).degenerate_steps.tolist() == [2]


def test_a_cohort_that_is_paid_by_state_loses_nothing_at_its_last_step():
    rng = np.random.default_rng(1)
    transitions = rng.dirichlet([1, 1], (300, 2, 2))
    arms = lj.Arm.batch(transitions, [0, 1], order="arm,state,action,next")
    found = lj.relax(lj.Bandit(arms, 0.1, horizon=6))
    assert not found.step_index[-1].any()
    assert 5 not in found.degenerate_steps
