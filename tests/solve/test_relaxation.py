import numpy as np
import pytest

import lipjax as lj
from lipjax.models import random_arm
from tests import plain

pytestmark = pytest.mark.filterwarnings("ignore:all policies tie", "ignore:.*index are not unique")


def check_optimality(relaxation, tolerance=1e-10):
    """The optimality equation in every state, and an occupation measure that earns the bound."""
    bandit = relaxation.bandit
    parts = relaxation.gain, relaxation.q_values, relaxation.occupation, bandit.shares
    for arm, gain, q, occupation, share in zip(bandit.arms, *parts, strict=True):
        backup = arm.rewards + np.array([relaxation.subsidy, 0]) + arm.transitions @ q.max(axis=1)
        np.testing.assert_allclose(gain + q, backup, atol=tolerance, rtol=0)
        inflow = np.einsum("xu,xuy->y", occupation, arm.transitions)
        np.testing.assert_allclose(inflow, occupation.sum(axis=1), atol=tolerance)
        assert occupation.sum() == pytest.approx(share)
    spent = relaxation.flat_occupation[:, 1].sum()
    assert spent <= bandit.budget + tolerance
    assert spent == pytest.approx(bandit.budget) or (bandit.at_most and relaxation.subsidy == 0)
    earned = (relaxation.flat_occupation * bandit.rewards).sum()
    assert earned == pytest.approx(relaxation.bound, abs=tolerance)


@pytest.mark.parametrize(
    ("model", "budget", "bound", "subsidy", "index"),
    [
        ("nonindexable", 0.3, 0.21441438, 0.69413470, [0, -0.331014, 0.023343]),
        ("nonindexable", 0.4, 0.28229365, 0.66032624, [0.086529, -0.268351, 0]),
        ("nonindexable", 0.5, 0.34373815, 0.50914949, [0.424775, 0, -0.062544]),
        ("deadline", None, -0.15112376, 0.8, None),
        ("deadline-mixed", None, -0.00379801, 1.4, None),
        ("cycle", None, 0.12380017, 0.18199423, None),
        ("conveyor", None, 0.0125, 0, None),
    ],
)
def test_reference_values(model, budget, bound, subsidy, index):
    found = lj.relax(lj.load(model, budget))
    assert (found.bound, found.subsidy) == pytest.approx((bound, subsidy), abs=5e-9)
    if index:
        assert found.index[0] == pytest.approx(index, abs=5e-7)
    check_optimality(found)


def test_an_interval_of_subsidies_and_exact_ties():
    assert lj.relax(lj.load("conveyor")).subsidy_range == pytest.approx((-0.025, 0.025))
    assert np.count_nonzero(lj.relax(lj.load("deadline")).flat_index == 0) == 68


@pytest.mark.parametrize("at_most", [False, True])
def test_against_a_linear_programme(at_most):
    rng = np.random.default_rng(0)
    for seed in range(60):
        sizes, concentration = rng.integers(1, 8, rng.integers(1, 4)), rng.choice([0.5, 1])
        arms = [random_arm(size, 10 * seed + k, concentration) for k, size in enumerate(sizes)]
        shares = rng.random(len(arms))
        bandit = lj.Bandit(arms, rng.uniform(0.05, 0.95), shares=shares, at_most=at_most)
        found = lj.relax(bandit)
        assert (found.bound, found.subsidy) == pytest.approx(
            plain.linear_programme(bandit), abs=1e-7
        )
        check_optimality(found)


def test_deterministic_arms_with_unvisited_states_and_periods():
    rng = np.random.default_rng(1)
    for _ in range(100):
        size = rng.integers(2, 7)
        ring, jumps = np.roll(np.eye(size), 1, axis=1), np.eye(size)[rng.integers(size, size=size)]
        arm = lj.Arm.from_matrices(
            *rng.permutation([ring, jumps]), *rng.integers(3, size=(2, size))
        )
        bandit = lj.Bandit(arm, rng.choice([0.25, 0.5, 0.6]))
        found = lj.relax(bandit)
        assert found.bound == pytest.approx(plain.linear_programme(bandit)[0], abs=1e-9)
        check_optimality(found)


@pytest.mark.parametrize("resting", [[0, 0, 0, 0], [0.1, 0.5, 0.2, 0]])
def test_rested_arms(resting):
    arm = random_arm(4, 5)
    rested = lj.Arm.from_matrices(np.eye(4), arm.transitions[:, 1], resting, arm.rewards[:, 1])
    found = lj.relax(lj.Bandit(rested, 0.3))
    working = np.linalg.matrix_power(arm.transitions[:, 1], 512)[0] @ arm.rewards[:, 1]
    assert found.bound == pytest.approx(0.3 * working + 0.7 * max(resting))
    check_optimality(found)


@pytest.mark.parametrize("rate", [1e-4, 1e-9, 1e-13])
def test_slowing_a_chain_down_changes_nothing(rate):
    (arm,), exact = lj.load("nonindexable").arms, lj.relax(lj.load("nonindexable"))
    slow = lj.Arm(rate * arm.transitions + (1 - rate) * np.eye(3)[:, None], arm.rewards)
    found = lj.relax(lj.Bandit(slow, 0.3))
    assert (found.bound, found.subsidy) == pytest.approx((exact.bound, exact.subsidy), rel=1e-10)
    assert found.flat_index == pytest.approx(exact.flat_index, abs=1e-10)


@pytest.mark.parametrize(("scale", "shift"), [(1e-15, 0), (1e15, 0), (1, 1e6)])
def test_any_scale_of_rewards(scale, shift):
    (arm,), exact = lj.load("deadline").arms, lj.relax(lj.load("deadline"))
    found = lj.relax(lj.Bandit(lj.Arm(arm.transitions, scale * arm.rewards + shift), 0.4))
    assert (found.bound - shift) / scale == pytest.approx(exact.bound, rel=1e-8)
    assert found.flat_index / scale == pytest.approx(exact.flat_index, abs=1e-8)
    assert len(set(found.flat_index)) == len(set(exact.flat_index))


def test_a_reward_that_depends_on_the_start_names_the_classes():
    p = [[1, 0, 0], [0, 0.5, 0.5], [0, 0.5, 0.5]]
    arm = lj.Arm.from_matrices(p, p, [0, 1, 1], [0, 1, 2], name="a", states="xyz")
    with pytest.raises(lj.LipjaxError, match=r"arm 'a'.*closed classes \{x\}, \{y, z\}"):
        lj.relax(lj.Bandit(arm, 0.5))
    arm = lj.Arm.from_matrices(np.eye(2), [[0, 1], [0, 1]], [5, 0], [0, 0], states=["new", "used"])
    with pytest.raises(lj.LipjaxError, match=r"\{new\}, \{used\}"):
        lj.relax(lj.Bandit(arm, 0.5))


def test_the_best_policy_may_be_parallel_to_a_worse_one():
    arm = lj.Arm.from_matrices([[0, 1], [1, 0]], np.eye(2), [0, 0], [0, 1])
    assert lj.relax(lj.Bandit(arm, 0.25)).bound == pytest.approx(0.25)


@pytest.mark.parametrize(("staying", "last"), [(2, 1), (2.4, 0.2)])
def test_a_state_that_could_stay_outside_narrows_the_interval(staying, last):
    passive, active = np.eye(3)[[1, 0, 2]], np.eye(3)[[1, 0, 1]]
    found = lj.relax(
        lj.Bandit(lj.Arm.from_matrices(passive, active, [0, 2, staying], [3, 0, 1]), 0.5)
    )
    assert (found.bound, *found.subsidy_range) == pytest.approx((2.5, -2, last))


def test_nearly_reducible_arms():
    for seed in range(300):
        bandit = lj.Bandit(random_arm(4, seed, 0.02), 0.4)
        expected = plain.bound_by_enumeration(bandit)
        assert lj.relax(bandit).bound == pytest.approx(expected, abs=1e-8), seed


def test_many_distinct_types():
    rng = np.random.default_rng(2)
    arms = lj.Arm.batch(rng.dirichlet([1, 1], (300, 2, 2)), rng.random((300, 2, 2)))
    bandit = lj.Bandit(arms, 0.3)
    assert lj.relax(bandit).bound == pytest.approx(plain.linear_programme(bandit)[0], abs=1e-9)
    check_optimality(lj.relax(bandit))
