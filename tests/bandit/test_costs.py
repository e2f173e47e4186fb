"""Arms with costs, as Python gives them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lipjax as lj

RNG = np.random.default_rng(0)
P, R = RNG.dirichlet(np.ones(2), (4, 2, 3)), RNG.random((4, 2, 3))
COSTS = RNG.random((4, 5, 2, 3)) * [0, 1, 1]
ACTIONS = ["none", "text", "visit"]


@pytest.mark.parametrize(
    ("given", "of_last"),
    [
        (COSTS, COSTS[-1]),
        (COSTS[:, 0], COSTS[-1, :1]),
        (COSTS[0], COSTS[0]),
        (COSTS[0, 0], COSTS[0, :1]),
        ([0, 1, 2], [[[0, 1, 2]] * 2]),
    ],
)
def test_a_batch_takes_costs_for_each_arm_or_for_all(given, of_last):
    last = lj.Arm.batch(P, R, costs=given)[-1]
    np.testing.assert_array_equal(last.costs, of_last)
    assert last == lj.Arm(P[-1], R[-1], costs=of_last)


def test_labelled_data_is_aligned():
    wanted = lj.Arm(P[0], R[0], costs=COSTS[0], states=["ill", "well"], actions=ACTIONS)
    labels = {"state": ["ill", "well"], "action": ACTIONS}
    p = xr.DataArray(P[0], labels | {"next": labels["state"]}, ["state", "action", "next"])
    rewards = pd.DataFrame(R[0], labels["state"], ACTIONS).iloc[::-1, ::-1]
    costs = xr.DataArray(COSTS[0], labels, ["resource", "state", "action"]).T[::-1, ::-1]
    assert lj.Arm(p, rewards, costs=costs) == wanted
    assert lj.Arm(p[:, ::-1], rewards, costs=costs, actions=ACTIONS) == wanted
    by_name = pd.Series({"visit": 4, "none": 0, "text": 1})
    assert lj.Arm(p, rewards, costs=by_name).costs[0, 0].tolist() == [0, 1, 4]
    with pytest.raises(lj.LipjaxError, match=r"Missing: 'visit'. Unknown: 'call'"):
        lj.Arm(p, rewards, costs=by_name.rename({"visit": "call"}))


def test_a_forbidden_action_may_be_left_blank():
    p, r, allowed = P[0].copy(), R[0].copy(), [[True] * 3, [True, True, False]]
    p[1, 2], r[1, 2] = 0, -np.inf
    arm = lj.Arm(p, r, costs=[[0, 1, 2], [0, 1, np.inf]], allowed=allowed)
    assert arm.rewards[1, 2] == r[1, 0] and (arm.transitions[1, 2] == p[1, 0]).all()


def test_budgets_are_not_rounded_and_all_of_the_model_is_in_its_digest():
    def bandit(**changes):
        return lj.Bandit(lj.Arm(P[0], R[0], **{"costs": [0, 0.1, 2]} | changes), 0.03)

    assert bandit().at_most and bandit().at_size(7).budget == 0.03
    assert 0.1 + 0.1 + 0.1 <= bandit().capacity(10)[0] < 0.3 + 1e-12
    others = bandit(costs=[0, 1, 2]), bandit(allowed=[1, 1, 0]), bandit(actions=ACTIONS)
    assert len({own.digest for own in (bandit(), *others)}) == 4
    assert bandit() not in others


def test_types_must_have_the_same_actions():
    arms = [lj.Arm(P[0], R[0], costs=[0, 1, 2], name="a"), lj.models.random_arm(2)]
    with pytest.raises(lj.LipjaxError, match=r"'a' has the actions 0, 1, 2 .* has no costs"):
        lj.Bandit(arms, 0.5)
    with pytest.raises(lj.LipjaxError, match="`allowed` needs `costs`"):
        lj.Arm(P[0, :, :2], R[0, :, :2], allowed=[1, 0])
