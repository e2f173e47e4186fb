"""An agent that is told of its arms in labelled Series."""

import numpy as np
import pandas as pd
import pytest

import lipjax as lj
from lipjax.learning import Agent

TYPES, IDS = np.array([0, 0, 1, 0, 1, 1]), list("fbdace")


@pytest.mark.parametrize("ids", [IDS, [50, 7, 31, 8, 2, 19], range(6)])
def test_series_in_any_order_teach_what_arrays_do(ids, tmp_path):
    rng = np.random.default_rng(0)

    def shuffled(values):
        return pd.Series(values, ids).iloc[rng.permutation(6)]

    plain = Agent(3, 6, 0.5, "hard", types=TYPES)
    labelled = Agent(3, 6, 0.5, "hard", types=pd.Series(TYPES, ids))
    for step in range(12):
        (states, moved), rewards = rng.integers(3, size=(2, 6)), rng.random(6)
        active, own = plain.act(states), shuffled(states)
        chosen = labelled.act(own)
        assert pd.Series(chosen, own.index).loc[list(ids)].tolist() == active.tolist()
        plain.observe(states, active, rewards, moved)
        done = chosen if step % 2 else shuffled(active)
        labelled.observe(own, done, shuffled(rewards), shuffled(moved).to_xarray())
        if step == 5:
            labelled.save(tmp_path / "agent.nc")
            labelled = Agent.load(tmp_path / "agent.nc")
    assert plain.index.any() and labelled.index.tolist() == plain.index.tolist()


def test_ids_that_cannot_be_matched_are_refused():
    agent = Agent(3, 6, 0.5, "hard", types=pd.Series(TYPES, IDS))
    zeros = pd.Series(0, IDS)
    with pytest.raises(lj.LipjaxError, match=r"ids of rewards.*Missing: 'f'. Unknown: 'z'"):
        agent.observe(zeros, zeros, zeros.rename({"f": "z"}), zeros)
    with pytest.raises(lj.LipjaxError, match="'b' is used twice"):
        agent.observe(zeros, zeros, zeros, zeros.rename({"f": "b"}))
    with pytest.raises(lj.LipjaxError, match="not those that this agent knows"):
        agent.act(zeros.rename(str.upper))
    with pytest.raises(lj.LipjaxError, match="states has no ids"):
        agent.observe(zeros.values, zeros.values, zeros[::-1], zeros.values)
    assert "after 0 steps" in repr(agent)


def test_arms_that_are_alike_may_come_and_go():
    agent, states = Agent(3, 6, 0.5, "hard"), np.arange(6) % 3
    for ids in IDS, list("uvwxyz"):
        assert agent.act(pd.Series(states, ids)).tolist() == agent.act(states).tolist()
