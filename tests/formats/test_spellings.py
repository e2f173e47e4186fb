"""An action is spelled in the same ways wherever it is read."""

import numpy as np
import pandas as pd
import pytest

import lipjax as lj

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot settle")
P = np.array([[[0.9, 0.1], [0.3, 0.7]], [[0.4, 0.6], [0.2, 0.8]]])  # [state, action, next]
R = np.array([[0.0, 1.0], [2.0, 3.0]])


@pytest.mark.parametrize("labels", [("no", "Yes"), ("N", "Y"), ("0,0", "1.0"), ("F", "TRUE")])
def test_in_a_model_a_log_and_labelled_arrays(labels):
    lines = [(x, labels[u], y, R[x, u], round(100 * p)) for (x, u, y), p in np.ndenumerate(P)]
    table = pd.DataFrame(lines, columns=["state", "action", "next_state", "reward", "count"])
    rewards = pd.DataFrame(R, columns=pd.Index(labels, name="action")).iloc[:, ::-1]
    for arm in lj.load(table, 0.3).arms[0], lj.estimate(table, 0.3).arms[0], lj.Arm(P, rewards):
        np.testing.assert_array_equal(arm.rewards, R)


def test_no_and_yes_stay_states_beside_plainer_actions():
    arm = lj.Arm(P, pd.DataFrame(R.T, index=["passive", "active"], columns=["no", "yes"]))
    assert arm.states == ("no", "yes")
    np.testing.assert_array_equal(arm.rewards, R)
