"""Whittle indices that tie in the long run, against plain discounted policy iteration."""

import numpy as np
import pytest

import lipjax as lj
from lipjax.models import age_arm, belief_arm, deadline_whittle, machine_arm
from lipjax.solve import priority_orders
from tests import plain
from tests.solve.structured import repair, retention

pytestmark = pytest.mark.filterwarnings("ignore:.*index are not unique")


def order(arms, **options):
    return priority_orders.whittle.of(lj.Bandit(arms, 0.3, **options))


def by_bisection(arm, discount):
    low, high = np.full(arm.n_states, -1e6), np.full(arm.n_states, 1e6)
    for _ in range(55):
        for x, middle in enumerate((low + high) / 2):
            acts = plain.discounted_advantage(arm, middle, discount)[x] > 0
            (low if acts else high)[x] = middle
    return low


def levels_of(scores):
    return np.unique(-scores, return_inverse=True)[1].tolist()


@pytest.mark.parametrize(
    "arms",
    [
        [retention(0.2, 0.5)],
        [retention(0.5, 0.6)],
        [repair([0, 1, 1, 3], [1, 1, 2, 40], wear=0.25)],
        [belief_arm((0.9, 0.2), depth=4)],
        [retention(0.2, 0.5), retention(0.1, 0.9), retention(0.4, 0.6)],
    ],
)
def test_the_order_is_that_of_a_discount_near_1(arms):
    found = order(arms)
    limit = np.concatenate([lj.whittle_index(arm).index for arm in arms])
    assert found.scores == pytest.approx(limit, rel=1e-9)
    assert len(set(found.scores)) < len(set(found.levels))
    discounted = np.concatenate([by_bisection(arm, 0.9999) for arm in arms])
    assert found.levels.tolist() == levels_of(discounted.round(7))


def test_deadlines_have_their_closed_form():
    """A job that cannot be finished has an index of 1 − c + β^(T−1)·(the penalty saved)."""
    bandit = lj.load("deadline", max_time=4, max_work=3)
    (arm,), found = bandit.arms, priority_orders.whittle.of(bandit)
    limit = deadline_whittle(max_time=4, max_work=3)
    time = arm.features[:, 0]
    saved = np.maximum(limit - 0.2, 0)
    expected = limit - saved + saved * 0.9999 ** (time - 1)
    assert found.levels.tolist() == levels_of(expected.round(10))


def test_true_ties_stay():
    ages = order([age_arm(0.6, 5)]).levels
    assert ages.tolist() == [3, 2, 1, 0, 0]
    arm = repair([0, 0, 2], [1, 1, 20], wear=0.3)
    mirrored = lj.Arm(arm.transitions[::-1, :, ::-1], arm.rewards[::-1] + 0.1)
    levels = order([arm, mirrored]).levels
    assert levels.tolist() == [2, 0, 1, 1, 0, 2]
    new = order([machine_arm(wear, 3, 4) for wear in (0.2, 0.7)]).levels[[0, 4]]
    assert new[0] == new[1]


@pytest.mark.parametrize("rate", [1e-3, 1e-7])
def test_a_slow_arm_needs_a_discount_nearer_to_1(rate):
    arms = [retention(0.2, 0.5), retention(0.1, 0.9), retention(0.4, 0.6)]
    stay = (1 - rate) * np.eye(2)[:, None]
    slow = [lj.Arm(rate * arm.transitions + stay, arm.rewards) for arm in arms]
    assert order(slow).levels.tolist() == order(arms).levels.tolist()


@pytest.mark.parametrize(("now", "later", "n_eligible"), [(1, -1, 1), (-1, 1, 0)])
def test_an_index_of_0_takes_a_spare_slot_if_it_is_positive_near_1(now, later, n_eligible):
    """Acting in state 0 earns `now`, and `later` one step on."""
    arm = lj.Arm.from_matrices(
        np.eye(3)[[2, 0, 0]], np.eye(3)[[1, 0, 0]], [0, later, 0], [now, later - 1, -1]
    )
    found = order([arm], at_most=True)
    assert (found.scores[0], found.n_eligible) == (0, n_eligible)


def test_a_schedule_serves_the_higher_discounted_index():
    arms = [retention(0.2, 0.5, "a"), retention(0.1, 0.9, "b")]
    cohort = {"id": range(8), "type": list("aaaabbbb"), "state": [0, 0, 1, 1] * 2}
    discounted = np.concatenate([by_bisection(arm, 0.9999) for arm in arms]).repeat(2)
    chosen = lj.schedule(lj.Bandit(arms, 0.5), cohort, 6, "whittle")
    assert discounted[chosen["id"].astype(int)].tolist() == sorted(discounted, reverse=True)[:6]
    assert chosen["index"].tolist() == pytest.approx([1] * 6)


def test_the_whittle_policy_does_not_level_off():
    bandit = lj.Bandit(retention(0.3, 0.8), 0.4)
    uniform = lj.policies.priority([1, 1], name="uniform")
    gaps = lj.sweep(bandit, ["whittle", uniform], [20, 80], engine="exact", mean_field=False)["gap"]
    assert gaps.sel(policy="whittle").max() < 1e-12
    assert gaps.sel(policy="uniform").min() > 0.1
