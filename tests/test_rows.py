import numpy as np
import pytest

from lipjax import rows
from lipjax.engines import losses


@pytest.mark.parametrize("n_actions", [2, 3, 5])
def test_no_action_is_dropped(n_actions):
    table = np.random.default_rng(0).integers(1, 99, (4, n_actions))
    flat, numbers = table.ravel(), np.arange(rows.count(4, n_actions))
    states, actions = np.indices(table.shape).reshape(2, -1)
    assert (rows.of(states, actions, n_actions) == numbers).all()
    assert (rows.state_of(numbers, n_actions) == states).all()
    assert (rows.is_active(numbers, n_actions) == (actions > 0)).all()
    assert (rows.join(*table.T) == flat).all()
    assert np.array_equal(rows.apart(flat, n_actions), table.T)
    assert (rows.by_state(flat, n_actions) == table.sum(axis=1)).all()
    assert rows.total_active(flat, n_actions) == table[:, 1:].sum()


@pytest.mark.parametrize("n_actions", [2, 4])
def test_an_action_loses_what_the_best_one_would_add(n_actions):
    q = np.random.default_rng(1).integers(-2, 3, (n_actions, 30)).astype(float)
    assert np.array_equal(losses.by_action(*(q[1:] - q[0])), q.max(axis=0) - q)
