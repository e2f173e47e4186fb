"""Models whose optimality equation has many solutions, against exact chains and closed forms."""

import itertools
import warnings

import numpy as np
import pytest

import lipjax as lj
from lipjax.models import queue_arm, random_arm
from tests import plain
from tests.solve.structured import age, repair
from tests.solve.test_relaxation import check_optimality

pytestmark = pytest.mark.filterwarnings("ignore:.*index are not unique")


def machine(name="machine"):
    """Repairing worn machines earns (2.5·λ − 1)/3.5, and leaving broken ones λ − 2: λ* = 6."""
    arm = repair([0, 0, 2], [1, 1, 13], wear=0.4)
    return lj.Arm(arm.transitions, arm.rewards, name=name, states=["new", "worn", "broken"])


def mirrored(arm):
    return lj.Arm(arm.transitions[:, ::-1], arm.rewards[:, ::-1])


def fluid_gap(bandit, scores, start, steps=400):
    """By a plain loop, from the rewards alone."""
    (arm,), shares = bandit.arms, np.array(start, float)
    for _ in range(steps):
        active, left = np.zeros_like(shares), bandit.budget
        for x in np.argsort(-np.asarray(scores)):
            active[x] = min(shares[x], left)
            left -= active[x]
        visits = np.stack([shares - active, active], axis=1)
        shares = np.einsum("xu,xuy->y", visits, arm.transitions)
    return plain.linear_programme(bandit)[0] - (visits * arm.rewards).sum()


def test_the_warning_names_the_classes_at_every_call():
    for name in "a", "b":
        with pytest.warns(lj.LipjaxWarning, match=rf"'{name}'.*\{{new, worn\}}, \{{broken\}}"):
            lj.relax(lj.Bandit(machine(name), 0.1))


@pytest.mark.parametrize(
    "bandit",
    [
        lj.Bandit(machine(), 0.5),
        lj.Bandit([machine(), random_arm(3)], 0.1, shares=[0, 1]),
        lj.Bandit(queue_arm(0.3, 0.6, 10), 0.2),
        lj.load("conveyor"),
    ],
)
def test_a_unique_solution_has_no_warning(bandit):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_optimality(lj.relax(bandit))


@pytest.mark.parametrize("at_most", [False, True])
def test_spare_slots_go_to_broken_machines(at_most):
    found = lj.relax(lj.Bandit(machine(), 0.1, at_most=at_most))
    new, worn, broken = found.flat_index
    assert (found.subsidy, new) == pytest.approx((6, -5))
    assert worn > broken > -6  # so a broken machine is worth a slot
    check_optimality(found)


def test_lip_is_as_good_as_any_order():
    bandit = lj.Bandit(machine(), 0.1)
    orders = list(itertools.permutations(range(3)))
    others = [lj.policies.priority(order=order, name=str(order)) for order in orders]
    result = lj.sweep(bandit, ["lip", *others], 30, engine="exact", mean_field=False)
    gap, reward = result["gap"].values.ravel(), result["reward"].values.ravel()
    assert gap[0] == pytest.approx(gap.min())
    assert gap + reward == pytest.approx(plain.linear_programme(bandit)[0])


@pytest.mark.parametrize("mirror", [False, True])
@pytest.mark.parametrize("rate", [1, 1e-6])
def test_lip_reaches_the_bound_from_every_state(mirror, rate):
    """With the actions swapped, the good solution is at the other end of the range."""
    arm, budget = repair([0, 1, 2, 4], [0, 2, 5, 25], wear=0.25), 0.05
    if mirror:
        arm, budget = mirrored(arm), 1 - budget
    slow = lj.Arm(rate * arm.transitions + (1 - rate) * np.eye(4)[:, None], arm.rewards)
    with pytest.warns(lj.LipjaxWarning, match="not unique"):
        index = lj.relax(lj.Bandit(slow, budget)).flat_index
    for start in np.eye(4):
        assert fluid_gap(lj.Bandit(arm, budget), index, start) == pytest.approx(0, abs=1e-8)


def test_several_types():
    arms = [machine("a"), random_arm(4, 1), machine("b")]
    found = lj.relax(lj.Bandit(arms, 0.1))
    check_optimality(found)
    assert found.index[0].tolist() == found.index[2].tolist()
    assert np.argsort(-found.index[0]).tolist() == [1, 2, 0]


def test_a_penalty_in_higher_precision_leaves_the_choice_sharp():
    costs = [0, 1, 2, 4], [0, 2, 5, 25]
    expected = lj.relax(lj.Bandit(repair(*costs, wear=0.25), 0.05)).flat_index
    forbidden = repair(costs[0], [1e18, *costs[1][1:]], wear=0.25)
    index = lj.relax(lj.Bandit(forbidden, 0.05)).flat_index
    assert index[1:] == pytest.approx(expected[1:], abs=1e-9)


@pytest.mark.long
def test_the_chosen_solution_solves_the_equation():
    rng = np.random.default_rng(0)
    bandits = [lj.Bandit(age(np.arange(30.0), 1), 0.02)]
    for _ in range(12):
        running, repairing = np.sort(rng.integers(6, size=(2, 2, 4)))
        wear = rng.choice([0.2, 0.5, 1], 2)
        arms = list(map(repair, running + np.arange(4), repairing * [1, 1, 1, 9], wear))
        bandits.append(lj.Bandit(arms, 0.1, at_most=bool(rng.integers(2))))
    with pytest.warns(lj.LipjaxWarning, match="not unique") as caught:
        found = [lj.relax(bandit) for bandit in bandits]
    assert len(caught) > 6
    for relaxation in found:
        check_optimality(relaxation, 1e-9)
