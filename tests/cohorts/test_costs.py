"""From a log with several actions to today's schedule."""

import itertools

import numpy as np
import pandas as pd
import pytest

import lipjax as lj

ACTIONS = ["none", "text", "visit"]
STATES = ["ill", "well"]
TO_WELL = np.array([[10, 30, 80], [60, 80, 90]])  # in 100, by state and action
TODAY = {"id": list("abcdef"), "state": ["ill", "well", "ill", "well", "ill", "ill"]}
GIVEN = {"actions": ACTIONS, "costs": [0, 1, 4], "rewards": {"ill": 0, "well": 1}}


def counts():
    lines = [
        (STATES[x], ACTIONS[u], target, count)
        for (x, u), well in np.ndenumerate(TO_WELL)
        for target, count in (("well", well), ("ill", 100 - well))
    ]
    return pd.DataFrame(lines, columns=["state", "action", "next_state", "count"])


def model(budget, costs=(0, 1, 4), **settings):
    p = np.stack([100 - TO_WELL, TO_WELL], axis=2) / 100
    return lj.Bandit(
        lj.Arm(p, [0, 1], costs=costs, actions=ACTIONS, states=STATES), budget, **settings
    )


@pytest.mark.long
def test_the_fit_is_the_frequencies_and_is_saved_whole(tmp_path):
    found = lj.estimate(counts(), 9, smoothing=0, **GIVEN)
    assert found == model(9) and (found.observations[0] == 100).all()
    # With budget to spare all get a visit, so advantage = (p_u − p_0)/(1 − 0.9 + 0.8).
    assert lj.relax(found).advantage[0][0] == pytest.approx([0, 0.2 / 0.9, 0.7 / 0.9])
    by_delta_method = np.sqrt((0.09 + 0.21) / 100 + (0.2 / 0.9) ** 2 * 0.25 / 100) / 0.9
    assert found.advantage_se[0][0, 1] == pytest.approx(by_delta_method, rel=0.3)
    for name in "m.json", "m.npz":
        lj.save(found, tmp_path / name)
        assert lj.load(tmp_path / name).record.types[0].pooled == found.arms[0]


@pytest.mark.long
def test_an_unseen_action_is_given_no_effect():
    log = counts().query("not (state == 'ill' and action == 'visit')")
    with pytest.warns(lj.LipjaxWarning, match=r"\(ill, visit\)"):
        (arm,) = lj.estimate(log, 0.5, **GIVEN).arms
    assert (arm.transitions[0, 2] == arm.transitions[0, 0]).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"costs": [0, 1]}, "one number for each of none, text, visit"),
        ({"costs": [1, 1, 4]}, "0 for the first action"),
        ({"costs": [0, -1, 4]}, "0 or more"),
        ({"costs": None}, "need a name and a cost each"),
        ({"actions": ["none", "text", "call"]}, "row 4: action is 'visit', not 'none' or"),
        ({"per_arm": True}, "--per-arm is for two actions without costs only"),
        ({"features": "age"}, "--features is for two actions without costs only"),
        ({"at_most": False}, "--exactly"),
    ],
)
def test_what_does_not_fit_is_refused(changes, message):
    with pytest.raises(lj.LipjaxError, match=message):
        lj.estimate(counts(), 0.5, **GIVEN | changes)


@pytest.mark.parametrize("criterion", [{}, {"horizon": 3}], ids=str)
@pytest.mark.parametrize(
    ("budget", "costs"), [(7 / 6, [0, 1, 4]), ([1.5, 0.4], [[[0, 1, 4]], [[0, 1, 0.5]]])]
)
def test_a_schedule_is_the_best_of_all_that_fit(budget, costs, criterion):
    bandit, flat = model(budget, costs, **criterion), np.array([0, 1, 0, 1, 0, 0])
    chosen = lj.schedule(bandit, TODAY)
    assert list(chosen) == ["id", "type", "state", "action", "index"]
    given = dict(zip(chosen["id"], map(ACTIONS.index, chosen["action"]), strict=True))
    relaxation = lj.relax(bandit.started(np.bincount(flat)) if criterion else bandit)
    values = relaxation.flat_advantage + np.tensordot(relaxation.prices, bandit.costs, 1)
    fitting = {
        actions: values[flat, actions].sum()
        for actions in itertools.product(range(3), repeat=6)
        if (bandit.costs[:, flat, actions].sum(axis=1) <= 6 * bandit.budgets + 1e-9).all()
    }
    taken = tuple(given.get(name, 0) for name in TODAY["id"])
    assert fitting[taken] == pytest.approx(max(fitting.values()))


@pytest.mark.parametrize("policy", ["lip", "myopic", "random"])
def test_a_schedule_keeps_to_what_is_allowed_and_to_those_who_are_eligible(policy):
    (arm,) = model(1).arms
    rewards, allowed = [[0, 1, 2], [1, 2, 3]], [[1, 1, 0], [1, 0, 0]]
    arm = lj.Arm(arm.transitions, rewards, costs=[0, 1, 4], allowed=allowed, states=STATES)
    today = TODAY | {"eligible": [0, 1, 1, 1, 0, 1]}
    chosen = lj.schedule(lj.Bandit(arm, 0.5), today, policy=policy)
    assert sorted(chosen["id"]) == ["c", "f"] and set(chosen["action"]) == {"1"}


def test_a_schedule_starts_each_arm_where_it_is():
    p = np.zeros((3, 3, 3))
    p[0], p[1, :, 1], p[2, :, 2] = [[0, 0.9, 0.1], [0, 0.5, 0.5], [0, 0, 1]], 1, 1
    arm = lj.Arm(p, [[0] * 3, [0] * 3, [1] * 3], costs=[0, 1, 2], actions=ACTIONS)
    with pytest.warns(lj.LipjaxWarning, match="several closed classes"):
        chosen = lj.schedule(lj.Bandit(arm, 2 / 3), {"id": list("abc"), "state": [1, 0, 2]})
    assert chosen[["id", "action"]].to_numpy().tolist() == [["b", "visit"]]


def test_the_commands(cli, tmp_path):
    log, today, saved = (tmp_path / name for name in ("log.csv", "today.csv", "m.json"))
    counts().to_csv(log, index=False)
    pd.DataFrame(TODAY).to_csv(today, index=False)
    flags = ["--actions", "none,text,visit", "--costs", "0,1,4", "--costs", "0,0,1"]
    flags += ["--budget", "4/6,1/6", "--rewards", "ill=0,well=1", "--save", saved]
    shown = cli("estimate", log, *flags, "--json").json
    assert shown["prices"] == lj.relax(lj.load(saved)).prices.tolist()
    assert shown["expected"]["reward"] is None
    assert np.shape(shown["types"][0]["advantage_se"]) == (2, 3)
    listed = cli("schedule", saved, today, "--budget", "2/6,1/100", "--json").json
    assert listed["action"] == ["text", "text"]
    assert "In place of --active" in cli("schedule", saved, today, "--active", 2).err
    assert "two actions without" in cli("schedule", saved, today, "--policy", "whittle").err
