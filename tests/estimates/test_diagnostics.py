"""What a run's visits show to be missing, against losses that are known exactly."""

import numpy as np
import pytest

import lipjax as lj
from lipjax.estimates import diagnostics
from lipjax.estimates.intervals import GapEstimate
from lipjax.policies import Problem, get, priority


@pytest.mark.parametrize(
    ("policy", "worth", "served", "missed"),
    [
        ("random", 1e5, [0.5, 0.5], 0.05),
        (priority(order=[0, 1, 2]), 1e5, [1, 0], 0.1),
        (priority(order=[2, 0, 1]), -1e5, [1, 0], 0.1),
        ("lip", 1e5, [0.9, 0.1], 0),
        ("lip", -1e5, [0.9, 0.1], 0),
    ],
)
def test_a_costly_state_that_no_arm_was_seen_in(policy, worth, served, missed):
    """An arm is there once in a million steps, and acting there earns `worth`."""
    chances = [[0.5, 0.5 - 1e-6, 1e-6]] * 3
    arm = lj.Arm.from_matrices(chances, chances, [0, 0, 0], [2, 1, worth])
    problem = Problem.of(lj.Bandit(arm, 0.5), 10)
    visits = 1000.0 * np.array([*([1 - share, share] for share in served), [0, 0]]).ravel()

    def is_doubted(error):
        measured, unresolved = (
            GapEstimate(0, 0, 1, error, 2),
            GapEstimate(0, 0, np.nan, np.nan, error),
        )
        found = (
            diagnostics.unseen(get(policy), problem, visits, own) for own in (measured, unresolved)
        )
        return [doubt is not None for doubt in found]

    assert is_doubted(1.01 * missed + 1e-12) == [False, False]
    assert is_doubted(0.99 * missed) == [missed > 0] * 2
