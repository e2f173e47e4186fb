import numpy as np
import pytest

import lipjax as lj
from lipjax.models import deadline_whittle, random_arm, restart_form
from tests import plain


def test_against_the_peer(peer):
    arms = [random_arm(3 + seed % 4, seed, (0.3, 1)[seed % 2]) for seed in range(600)]
    arms += [random_arm(150), *lj.load("nonindexable").arms]
    verdicts = []
    for arm, found in zip(arms, lj.whittle_index(lj.Bandit(arms, 0.5)), strict=True):
        expected = peer(arm)
        verdicts.append(found.indexable)
        assert found.indexable == (expected is not None)
        if found.indexable:
            np.testing.assert_allclose(found.index, expected, atol=1e-8, rtol=1e-8)
    assert verdicts.count(False) > 1


def test_a_witness_really_flips_back():
    (arm,) = lj.load("nonindexable").arms
    found = lj.whittle_index(arm)
    state, passive, active = found.witness
    subsidies = passive - 1e-3, passive + 1e-3, active - 1e-3, active + 1e-3
    advantages = [plain.discounted_advantage(arm, s, 1 - 1e-7)[int(state)] for s in subsidies]
    assert (found.index, np.sign(advantages).tolist()) == (None, [1, -1, -1, 1])


def test_very_rare_transitions():
    """The expected values are from discounted policy iteration in 640-digit arithmetic."""
    assert lj.whittle_index(random_arm(2, 210, 0.05)).index == pytest.approx(
        [-2.637e10, 0.59093], 1e-3
    )
    e = 2**-30
    arm = lj.Arm.from_matrices(
        [[1 - e, 0, e], [0, 1, 0], [0.5, 0, 0.5]],
        [[1 - e, e, 0], [0, 1, 0], [0, e / 2, 1 - e / 2]],
        [0.994695958711873, 0.14840190089780503, 0.22192328393830263],
        [0.4658318830371151, 0.34786262624537756, 0.9579634809962686],
    )
    assert lj.whittle_index(arm).index == pytest.approx([-1.749066, 0.199461, -0.646833], abs=1e-6)


def test_closed_forms(tmp_path):
    (cycle,) = lj.whittle_index(lj.load("cycle"))
    assert cycle.index == pytest.approx([0.374016, 0.181994, -0.021157], abs=5e-7)
    found = lj.whittle_index(lj.load("restart", p=[0.7, 1.0], w=[0.95, 0.2]))
    for own, p, w in zip(found, [0.7, 1.0], [0.95, 0.2], strict=True):
        np.testing.assert_allclose(own.index, restart_form.whittle(p, w, np.arange(1, 61)), 1e-10)
    lj.save(lj.load("deadline-mixed"), tmp_path / "deadline.csv")
    found = lj.whittle_index(lj.load(tmp_path / "deadline.csv"))
    for own, cost in zip(found, [0.1, 0.3, 0.6, 0.8], strict=True):
        np.testing.assert_allclose(own.index, deadline_whittle(cost), atol=1e-10)


def test_ties_and_rested_arms_take_the_limit_of_the_discounted_index():
    arm = random_arm(4, 3)
    rested = lj.Arm.from_matrices(np.eye(4), arm.transitions[:, 1], np.zeros(4), arm.rewards[:, 1])
    for arm in rested, *lj.load("deadline", max_time=4, max_work=3).arms:
        for x, index in enumerate(lj.whittle_index(arm).index):
            below, above = (
                plain.discounted_advantage(arm, index + d, 0.9999) for d in (-0.01, 0.01)
            )
            assert below[x] > 0 > above[x]
