"""Many models at once, against a linear programme and against the path that takes any model."""

import numpy as np
import pytest

import lipjax as lj
from lipjax.meanfield.asymptotics import generic_models
from lipjax.models import random_arm
from tests import plain

BANDITS = [
    lj.Bandit(random_arm(size, seed, concentration), budget)
    for seed in range(4)
    for size, concentration, budget in [(2, 1.0, 0.25), (3, 0.3, 0.4), (7, 1.0, 0.6)]
]


def test_relaxations_are_those_of_the_linear_programme():
    bandits = [*BANDITS, lj.load("nonindexable", 0.5)]
    for bandit, found in zip(bandits, generic_models.relaxations(bandits), strict=True):
        assert found.bound == pytest.approx(plain.linear_programme(bandit)[0], abs=1e-9)
        alone = lj.relax(bandit)
        for name in "subsidy", "gain", "flat_index", "flat_q_values", "flat_occupation":
            np.testing.assert_allclose(getattr(found, name), getattr(alone, name), atol=1e-11)


def test_what_is_not_generic_is_left_alone():
    def iid(rewards, budget):
        moves = [[0.25, 0.25, 0.5]] * 3
        return lj.Bandit(lj.Arm.from_matrices(moves, moves, [0, 0, 0], rewards), budget)

    degenerate, tied, generic = iid([3, 2, 1], 0.5), iid([2, 2, 1], 0.3), iid([3, 2, 1], 0.3)
    others = [generic.replace(at_most=True), plain.mixed(), lj.load("conveyor")]
    *left, solved = generic_models.relaxations([degenerate, tied, *others, generic])
    assert left == [None] * 5
    assert solved.bound == pytest.approx(0.25 * 3 + 0.05 * 2)


def test_no_attractor_is_proved_that_is_not_global():
    bandits = [lj.load("nonindexable", 0.4), lj.load("cycle"), BANDITS[0]]
    reports = generic_models.verdicts(generic_models.relaxations(bandits))
    assert [report and report.verdict for report in reports] == [None, None, "proved"]


def test_verdicts_and_laws_are_those_of_each_model_alone():
    solved = generic_models.relaxations(BANDITS)
    found = zip(BANDITS, generic_models.verdicts(solved), generic_models.laws(solved), strict=True)
    proved = [(bandit, report, law) for bandit, report, law in found if report]
    assert len(proved) >= 10
    for bandit, report, law in proved:
        alone, own_law = lj.check_attractor(bandit), lj.gap_law(bandit)
        assert (alone.verdict, own_law.law) == ("proved", "exponential")
        assert report.spectral_radius == pytest.approx(alone.spectral_radius, abs=1e-9)
        assert law == pytest.approx((own_law.rate, own_law.prefactor), rel=1e-4)
