"""Models with costs, in every kind of file."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.io

import lipjax as lj

P = [[[0.9, 0.1], [0.6, 0.4], [0.2, 0.8]], [[0.3, 0.7], [0.2, 0.8], [0.0, 1.0]]]
R = [[0, 0, 0], [1, 1, 1]]
ACTIONS = ["none", "text", "visit"]
TABLE = """state,action,next_state,probability,reward,cost,allowed
0,visit,0,0.2,0,4,
0,visit,1,0.8,0,,
0,none,0,0.9,0,,
0,none,1,0.1,0,,
0,text,0,0.6,0,1,
0,text,1,0.4,0,1,
1,none,0,0.3,1,0,
1,none,1,0.7,1,0,
1,text,0,0.2,1,1,
1,text,1,0.8,1,1,
1,visit,,,,,no
"""


def document(**changes):
    return {"budget": 0.5, "arms": [{"P": P, "R": R, "costs": [0, 1, 4]} | changes]}


def drawn(sizes, n_actions, n_resources, actions=None, **settings):
    rng, arms = np.random.default_rng(0), []
    for k, size in enumerate(sizes):
        first = np.arange(n_actions) == 0
        arm = lj.Arm(
            rng.dirichlet(np.ones(size), (size, n_actions)),
            rng.random((size, n_actions)),
            name=f"type {k}",
            costs=rng.random((n_resources, size, n_actions)) * ~first,
            allowed=(rng.random((size, n_actions)) < 0.7) | first,
            actions=actions,
            initial=rng.dirichlet(np.ones(size)) if settings else None,
        )
        arms.append(arm)
    return lj.Bandit(arms, rng.random(n_resources).tolist(), **settings)


@pytest.mark.parametrize("suffix", [".json", ".npz", ".csv"])
@pytest.mark.parametrize(
    "bandit",
    [
        lj.models.gears(cap=4),
        drawn([3, 3, 3], 3, 3),
        drawn([2, 2], 2, 1),
        drawn([2, 2], 2, 2, ["no", "yes"]),
        drawn([1], 12, 1),
        drawn([4, 1, 2], 3, 2, ["=z", "b, c", "a"], horizon=5),
    ],
    ids=repr,
)
def test_what_is_saved_loads_back_equal(tmp_path, bandit, suffix):
    lj.save(bandit, tmp_path / f"m{suffix}")
    loaded = lj.load(tmp_path / f"m{suffix}")
    assert loaded == bandit and loaded.digest == bandit.digest


def test_every_format_gives_the_same_model(tmp_path):
    (tmp_path / "m.json").write_text(json.dumps(document() | {"actions": ACTIONS}))
    (tmp_path / "m.toml").write_text(
        f'budget = "1/2"\nactions = {ACTIONS}\n[[arms]]\nP = {P}\nR = [0, 1]\ncosts = [0, 1, "4"]'
    )
    by_action = np.swapaxes(P, 0, 1)
    np.savez(tmp_path / "m.npz", P=by_action, R=R, costs=[0, 1, 4], actions=ACTIONS, budget=0.5)
    wanted = lj.Bandit(lj.Arm(P, R, costs=[0, 1, 4], actions=ACTIONS), 0.5)
    for suffix in "json", "toml":
        assert lj.load(tmp_path / f"m.{suffix}") == wanted
    assert lj.load(tmp_path / "m.npz", order="action,state,next") == wanted
    scipy.io.savemat(tmp_path / "m.mat", {"P": P, "R": R, "costs": [0, 1, 4], "budget": 0.5})
    loaded = lj.load(tmp_path / "m.mat", order="state,action,next")
    assert loaded == lj.Bandit(lj.Arm(P, R, costs=[0, 1, 4]), 0.5)


def test_a_table_puts_the_free_action_first_and_needs_nothing_of_a_forbidden_one(tmp_path):
    (tmp_path / "m.csv").write_text(TABLE)
    for source in tmp_path / "m.csv", pd.read_csv(tmp_path / "m.csv"):
        (arm,) = lj.load(source, 0.5).arms
        assert arm.actions == ("none", "visit", "text")
        assert arm.costs.tolist() == [[[0, 4, 1], [0, 0, 1]]]
        assert arm.allowed.tolist() == [[True, True, True], [True, False, True]]
        assert arm.transitions[0].tolist() == [P[0][0], P[0][2], P[0][1]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0,0.6,0,1,", "0,0.6,0,-1,", "line 6: the cost is negative"),
        ("1,0.4,0,1,", "1,0.4,0,2,", "line 7: the cost is 2, but was 1 above"),
        ("0.2,0,4,", "0.2,0,,", "line 2: the cost is empty"),
        ("0.3,1,0,", "0.3,1,2,", "line 2: the action 'visit' has a cost, and no other is free"),
        ("1,visit,,,,,no\n", "", "action 'visit', has no transitions.*allowed = false"),
        ("0,text,0,0.6", "0,text,0,0.5", "line 6: .*action 'text', row 0: .* sum to 0.9"),
        (",cost,", ",price,", "'visit', not 0 or 1.*need a column 'cost'"),
        (",allowed\n", ",allowed,budget_2\n0,none,2,0,0,,,1\n", "cost do not match budget_2"),
    ],
)
def test_a_bad_table_is_refused_at_its_line(tmp_path, old, new, message):
    (tmp_path / "m.csv").write_text(TABLE.replace(old, new))
    with pytest.raises(lj.LipjaxError, match=message):
        lj.load(tmp_path / "m.csv", 0.5)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (document(costs=[0, -1, 4]), "arm 'arm', state '0', action 1: the cost is -1, .* negative"),
        (document(costs=[1, 1, 4]), "action 0: the cost is 1, but the first action must be free"),
        (document(costs=[0, 1]), r"\(2, 3, 2\), which is not .* with the 2 actions of `costs`"),
        (document(costs=[[0, 1, 4]] * 3), r"arm 'arm': costs has shape \(3, 3\), but must be"),
        (document(costs=None), "With more than two actions, `costs` must give"),
        (document(costs=3), "must hold a cost for each action"),
        (document(allowed=[[True] * 3, [False] * 3]), "state '1', action 0: .* must be allowed"),
        (document(actions=ACTIONS), "stand at the top"),
        (document(alowed=[[True] * 3] * 2), "Did you mean 'allowed'"),
        (document() | {"actions": ["a", "b"]}, "`actions` has 2 labels"),
        (document() | {"budget": [1, 2]}, "the budget must be one number"),
        (document() | {"budget": 0}, "above 0"),
        (document() | {"at_most": False}, "Leave out --exactly"),
        ({"arms": [*document()["arms"], {"P": P, "R": R}]}, r"arms\[1\]: the key 'costs' is miss"),
    ],
)
def test_a_bad_document_is_refused_with_the_place_and_the_cause(tmp_path, contents, message):
    (tmp_path / "m.json").write_text(json.dumps(contents))
    with pytest.raises(lj.LipjaxError, match=message):
        lj.load(tmp_path / "m.json")


def test_index_takes_a_list_of_budgets(cli, tmp_path):
    bandit = drawn([3, 2], 3, 2)
    lj.save(bandit, tmp_path / "m.json")
    shown = cli("index", tmp_path / "m.json", "--budget", "5%,1/10", "--json").json
    relaxation = lj.relax(bandit.replace(budget=[0.05, 0.1]))
    assert shown["bound"] == relaxation.bound and shown["prices"] == relaxation.prices.tolist()
    own = shown["types"][0]
    assert shown["subsidy"] is own["lagrangian"] is own["whittle"] is None
    wanted = np.where(bandit.arms[0].allowed, relaxation.advantage[0], None)
    assert own["advantage"] == wanted.tolist()
    assert "a list of 2 numbers" in cli("index", tmp_path / "m.json", "--budget", 0.1).err
    assert "Leave out --exactly" in cli("index", "gears", "--exactly").err
