"""Arms that double precision gets wrong. Expected values are from `reference` or a closed form."""

import subprocess
import sys

import numpy as np
import pytest

import lipjax as lj
from lipjax.models import deadline_whittle, random_arm
from lipjax.solve import memo, priority_orders, progress
from lipjax.solve.indices.laurent_multiprecision import multiprecision_path
from lipjax.solve.multiprecision import ball_policy_iteration, work_limits
from lipjax.solve.multiprecision.promotion import promoted
from tests import plain
from tests.solve import structured
from tests.solve.reference import Discounted
from tests.solve.test_structured import check, check_whittle

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def _nothing_remembered():
    memo.forget()
    yield
    memo.forget()


@pytest.fixture
def evaluations(monkeypatch):
    """The policies that are evaluated in higher precision."""
    seen, evaluate = [], ball_policy_iteration.BallMdp._evaluate

    def counted(arm, policy):
        seen.append(policy)
        return evaluate(arm, policy)

    monkeypatch.setattr(ball_policy_iteration.BallMdp, "_evaluate", counted)
    return seen


@pytest.fixture
def no_higher_precision(monkeypatch):
    monkeypatch.setattr(work_limits, "RELAX_WORK", 0)
    monkeypatch.setattr(work_limits, "WHITTLE_WORK", 0)


def doubling(size=50):
    return structured.age(2.0 ** np.arange(1, size + 1), 0.9)


def two_groups(rate):
    arm = random_arm(6, 1)
    p = arm.transitions.copy()
    p[:3, :, 3:] *= rate
    p[3:, :, :3] *= rate
    return lj.Arm(p / p.sum(axis=2, keepdims=True), arm.rewards)


def forbidden():
    passive = [[0.8, 0.2, 0], [0, 0.7, 0.3], [0, 0, 1]]
    active = [[1, 0, 0], [0.9, 0.1, 0], [0.6, 0.2, 0.2]]
    return lj.Arm.from_matrices(passive, active, [1, 0.6, 0], [-1e18, 0.4, -0.1])


def test_a_cost_that_doubles_with_age():
    relaxation = lj.relax(lj.Bandit(doubling(), 0.3))
    assert (relaxation.bound, relaxation.subsidy) == pytest.approx((-7.2, 36))
    assert relaxation.flat_index[:4] == pytest.approx([-21.6, -9, 0, 18])
    assert lj.whittle_index(doubling()).index[:4] == pytest.approx([2.25, 10.8, 36, 102.6])


@pytest.mark.parametrize("size", [50, 100])
def test_ages_that_are_never_reached_change_nothing(size):
    bandit = lj.Bandit(structured.age(np.exp(np.arange(1, size + 1) / 2), 0.8), 0.3)
    found = lj.relax(bandit)
    assert (found.bound, found.subsidy) == pytest.approx((-4.5931145088, 14.0875753059), abs=1e-10)
    assert found.flat_index[:4] == pytest.approx([-8.3510426, -3.4701584, 0, 5.721324], abs=1e-7)
    for rule in priority_orders.lagrangian, priority_orders.whittle:
        assert rule(found).levels[:40].tolist() == sorted(set(rule(found).levels[:40]))[::-1]


@pytest.mark.parametrize("size", [20, 50])
def test_queues(size):
    top = 2 * (size - 1)
    expected = [0, top, top - 2 / 3, top - 8 / 7]
    assert lj.whittle_index(structured.queue(size)).index[:4] == pytest.approx(expected)
    check(lj.Bandit(structured.queue(size), 0.3))


def test_a_long_queue_takes_few_policies(evaluations):
    """Serving 0.3 of the time keeps 0.6 of the queues at a mean length of 1, and the rest full."""
    found = lj.relax(lj.Bandit(structured.queue(500), 0.3))
    assert (found.bound, found.subsidy) == pytest.approx((-0.6 - 0.4 * 499, 996))
    assert 0 < len(evaluations) < 50


def test_a_large_sparse_arm_is_not_solved_as_a_dense_one(evaluations):
    """Resetting every 20 steps gives a mean age of 10.5."""
    found = lj.relax(lj.Bandit(structured.age(np.arange(1.0, 801), 1), 0.05))
    assert found.bound == pytest.approx(-10.5)
    assert evaluations


def test_a_forbidden_action_leaves_the_other_states_sharp():
    assert lj.whittle_index(forbidden()).index[1:] == pytest.approx([4.9, 4.9])
    with pytest.warns(lj.LipjaxWarning, match="not unique"):
        found = lj.relax(lj.Bandit(forbidden(), 0.1))
    assert found.flat_index[1:] == pytest.approx([0, -0.4])
    assert priority_orders.whittle(found).levels.tolist() == [2, 0, 1]
    assert priority_orders.myopic(found).levels.tolist() == [2, 1, 0]


def test_a_penalty_does_not_hide_that_an_arm_is_not_indexable():
    (arm,) = lj.load("nonindexable").arms
    p = np.zeros((4, 2, 4))
    p[:3, :, :3], p[:3, :, 3], p[3, :, 0] = 0.999 * arm.transitions, 0.001, 1
    penalised = lj.Arm(p, np.vstack([arm.rewards, [-1e8, 0]]))
    state, *turns = lj.whittle_index(penalised).witness
    assert (state, turns) == ("2", pytest.approx([0.4161, 0.6601], abs=1e-4))


@pytest.mark.parametrize(("size", "penalty"), [(12, 1e9), (20, 1e9), (20, 1), (60, 1e18)])
def test_a_queue_in_which_only_a_rare_overflow_costs(size, penalty):
    """Always serving makes each length a sixth as likely as the one before."""
    rewards = np.zeros((size, 2))
    rewards[-1] = -penalty
    arm = lj.Arm(structured.queue(size, 0.1).transitions, rewards)
    found, expected = lj.relax(lj.Bandit(arm, 0.5)), Discounted(arm).relax(0.5)
    assert found.bound == pytest.approx(-penalty * 5 / (6.0**size - 1), rel=1e-7, abs=0)
    assert found.flat_index[1:] == pytest.approx(expected.index[1:], rel=1e-7, abs=0)
    assert priority_orders.lagrangian(found).levels.tolist() == list(range(size))[::-1]
    check_whittle(arm, Discounted(arm))


def test_what_rounding_leaves_of_a_zero_reward_is_zero():
    p = np.full((3, 3), 1 / 3)
    arm = lj.Arm.from_matrices(p, p, [0, 0, 0], [1, 0, 1 - 0.8 - 0.2])
    found = lj.relax(lj.Bandit(arm, 0.5))
    for rule in priority_orders.lagrangian, priority_orders.whittle, priority_orders.myopic:
        assert rule(found).scores.tolist()[1:] == [0, 0]


def test_a_state_with_a_huge_cost_keeps_its_small_index():
    p = np.full((3, 3), 1 / 3)
    found = lj.relax(lj.Bandit(lj.Arm.from_matrices(p, p, [0, 0, -1e18], [1, -1, -1e18]), 0.2))
    assert found.flat_index == pytest.approx([0, -2, -1])


@pytest.mark.parametrize("rate", [1e-7, 1e-12, 1e-30])
def test_groups_of_states_that_are_rarely_left(rate):
    check(lj.Bandit(two_groups(rate), 0.3))


@pytest.mark.parametrize("at_most", [False, True])
def test_hard_and_ordinary_types_together(at_most, evaluations):
    arms = [random_arm(3, 1), doubling(), random_arm(50, 2), structured.queue(30)]
    shares, references = np.array([3, 1, 2, 2]) / 8, [Discounted(arm) for arm in arms]
    found = lj.relax(lj.Bandit(arms, 0.5, shares=shares, at_most=at_most))
    assert {len(policy) for policy in evaluations} == {30, 50}
    for index, reference in zip(found.index, references, strict=True):
        expected = reference.advantage(found.subsidy).astype(float)
        assert index == pytest.approx(expected, rel=1e-9, abs=1e-9)
    # A measure that meets the budget and takes only best actions proves the subsidy optimal.
    occupation = found.flat_occupation
    assert occupation[:, 1].sum() == pytest.approx(0.5)
    assert not occupation[found.flat_index > 0, 0].any()
    assert not occupation[found.flat_index < 0, 1].any()
    assert (occupation * found.bandit.rewards).sum() == pytest.approx(found.bound)


def test_states_that_tie_at_one_subsidy_make_no_false_witness():
    rng = np.random.default_rng(0)
    for _ in range(60):
        size = rng.integers(3, 8)
        p = np.eye(size)[rng.integers(size, size=(size, 2))]
        p[:, 0] = (p[:, 0] + np.roll(np.eye(size), 1, axis=1)) / 2
        arm = lj.Arm(p, rng.integers(3, size=(size, 2)))
        check_whittle(arm, Discounted(arm))


@pytest.mark.parametrize("cost", [0.5, 0.8])
def test_higher_precision_keeps_the_ties_that_rounded_inputs_split(cost):
    (arm,) = lj.load("deadline", cost=cost).arms
    path = multiprecision_path(promoted(arm, 1e6), progress.Progress())
    assert path.passive_from[0] == pytest.approx(deadline_whittle(cost), abs=1e-12)


def test_too_few_bits_are_noticed(monkeypatch):
    monkeypatch.setattr(ball_policy_iteration.BallMdp, "bits", 64)
    check(lj.Bandit(structured.queue(60), 0.3))


def test_ordinary_arms_load_no_heavy_library():
    code = """
import sys, lipjax as lj
from lipjax.models import deadline, nonindexable, random_arm, restart
lj.relax(nonindexable())
assert "scipy.optimize" not in sys.modules
for bandit in restart(), deadline(), lj.Bandit(random_arm(200), 0.5):
    lj.relax(bandit), lj.whittle_index(bandit)
assert not {"flint", "jax", "pandas"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=plain.ROOT)


def test_past_the_size_limit_a_rough_result_is_warned_of_each_time(no_higher_precision):
    bandit = lj.Bandit(two_groups(1e-9), 0.3)
    expected = Discounted(bandit.arms[0]).relax(0.3)
    for _ in range(2):
        with pytest.warns(lj.LipjaxWarning, match="may be off by .* very rarely leaves"):
            assert lj.relax(bandit).bound == pytest.approx(expected.bound, rel=1e-5)
        with pytest.warns(lj.LipjaxWarning, match="Whittle index may be off by"):
            lj.whittle_index(bandit)


def test_past_the_size_limit_a_refusal_names_the_cause(no_higher_precision):
    with pytest.raises(lj.LipjaxError, match=r"reward of -1.27e\+30 in state '99'.*cap the cost"):
        lj.relax(lj.Bandit(doubling(100), 0.4))


def test_index_prints_the_bound_where_the_whittle_index_is_refused(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(work_limits, "WHITTLE_WORK", 0)
    arms = [two_groups(1e-30), random_arm(3)]
    lj.save(lj.Bandit(arms, 0.3), tmp_path / "slow.json")
    relaxation = lj.relax(lj.Bandit(arms, 0.3))
    shown = cli("index", tmp_path / "slow.json", "--out", tmp_path)
    assert shown.code == 0
    assert f"{relaxation.bound:.8g}" in shown.out
    assert "Whittle index cannot be had" in shown.err
    refused, other = cli("index", tmp_path / "slow.json", "--json").json["types"]
    assert (refused["whittle"], refused["indexable"]) == (None, None)
    assert refused["lagrangian"] == relaxation.index[0].tolist()
    assert other["whittle"] == lj.whittle_index(arms[1]).index.tolist()


def test_a_slow_solve_shows_progress(monkeypatch, capsys):
    lj.relax(lj.Bandit(doubling(), 0.4))
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    lj.relax(lj.Bandit(doubling(), 0.3))
    shown = capsys.readouterr()
    assert (shown.out, shown.err.count("-bit arithmetic")) == ("", 1)


def test_other_sizes_reuse_the_work_and_do_not_depend_on_it(evaluations):
    bandit = lj.Bandit([structured.queue(60), random_arm(100)], 0.3)
    lj.relax(bandit)
    first = len(evaluations)
    warm = [lj.relax(bandit.at_size(n)) for n in (1001, 77, 12345)]
    assert len(evaluations) < 2 * first
    for found in warm:
        memo.forget()
        cold = lj.relax(found.bandit)
        assert (found.bound, found.subsidy) == (cold.bound, cold.subsidy)
        assert np.array_equal(found.flat_q_values, cold.flat_q_values)
        assert np.array_equal(found.flat_occupation, cold.flat_occupation)


def test_a_caller_cannot_change_what_is_remembered():
    arm = random_arm(4)
    index = lj.whittle_index(arm).index
    expected = index.copy()
    index[:] = 0
    assert np.array_equal(lj.whittle_index(arm).index, expected)
    with pytest.raises(ValueError, match="read-only"):
        lj.relax(lj.Bandit(arm, 0.5)).flat_index[0] = 1


def test_the_oldest_results_make_room():
    computed = []
    for key in "abacab":
        memo.recall(key, lambda key=key: computed.append(key), int(0.4 * memo.CAPACITY))
    assert computed == list("abcb")
