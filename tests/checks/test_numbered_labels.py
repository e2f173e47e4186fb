"""The labels 0, 1, 2 … count the same whether or not pandas holds them as a RangeIndex."""

import numpy as np
import pandas as pd
import pytest

import lipjax as lj

STATES = [2, 0, 1]
MOVES = np.array([[0.5, 0.3, 0.2], [0.1, 0.8, 0.1], [0.0, 0.4, 0.6]])
BOTH = np.stack([MOVES, MOVES], axis=1)
VALUES = np.array([0.7, 0.2, 0.1])

either_index = pytest.mark.parametrize("index", [pd.RangeIndex(3), pd.Index([0, 1, 2])])


@either_index
def test_initial_laws_features_and_shares(index):
    series = pd.Series(VALUES, index)
    arm = lj.Arm(BOTH, VALUES, states=STATES, initial=series, features=series.to_frame())
    assert arm.initial == pytest.approx(VALUES[STATES])
    assert arm.features[:, 0].tolist() == VALUES[STATES].tolist()
    arms = [lj.Arm(BOTH, VALUES, name=name) for name in STATES]
    assert lj.Bandit(arms, 0.5, shares=series).shares == pytest.approx(VALUES[STATES])


@either_index
@pytest.mark.parametrize(
    "form",
    [
        lambda series: series,
        lambda series: pd.DataFrame({0: series, 1: series}),
        lambda series: [series, series],
        lambda series: [series.to_frame(), series.to_frame()],
    ],
)
def test_rewards(index, form):
    arm = lj.Arm(BOTH, form(pd.Series(VALUES, index)), states=STATES)
    assert arm.rewards.T.tolist() == [VALUES[STATES].tolist()] * 2
    assert np.array_equal(arm.transitions, BOTH)


@either_index
def test_a_list_of_matrices(index):
    frame = pd.DataFrame(MOVES, index, index)
    arm = lj.Arm([frame, frame], VALUES, states=STATES)
    assert np.array_equal(arm.transitions[:, 1], MOVES[np.ix_(STATES, STATES)])


def test_other_states_take_the_default_index_by_position():
    arm = lj.Arm(BOTH, VALUES, states=[1, 2, 3], initial=pd.Series(VALUES))
    assert arm.initial == pytest.approx(VALUES)
