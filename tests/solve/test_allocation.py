import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

from lipjax.solve import allocation
from lipjax.solve.upgrades import Menu


def random_menu(seed, n_resources):
    """Odd seeds have round numbers, which tie."""
    rng = np.random.default_rng(seed)
    values, costs = rng.random((4, 3)), rng.random((n_resources, 4, 3))
    if seed % 2:
        values, costs = np.ceil(3 * values), np.ceil(3 * costs) / 3
    values[:, 0], costs[:, :, 0] = 0, 0
    return Menu(values, costs), rng.multinomial(6, np.full(4, 0.25)), np.full(n_resources, 1.7)


@pytest.mark.parametrize("n_resources", [1, 3])
@pytest.mark.parametrize("seed", range(6))
def test_the_least_loss_is_the_best_of_all_allocations(seed, n_resources, capfd):
    menu, counts, capacity = random_menu(seed, n_resources)
    states = np.arange(4).repeat(counts)
    every = np.array(list(itertools.product(range(3), repeat=len(states))))
    fits = (menu.costs[:, states, every].sum(axis=2) <= capacity[:, None]).all(axis=0)
    actions = allocation.actions_of(menu, states, capacity, np.arange(len(states)))
    assert (menu.costs[:, states, actions].sum(axis=1) <= capacity).all()
    best = menu.values[states, every[fits]].sum(axis=1).max()
    assert menu.values[states, actions].sum() == pytest.approx(best, abs=1e-9)
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("n_resources", [1, 3])
@pytest.mark.parametrize("seed", range(4))
def test_divisible_arms_earn_the_linear_programmes_value(seed, n_resources):
    menu, counts, capacity = random_menu(seed, n_resources)
    sums = np.kron(np.eye(4), np.ones(3))
    plain = linprog(-menu.values.ravel(), menu.costs.reshape(-1, 12), capacity, sums, counts)
    amounts, prices = allocation.divisible(menu, counts, capacity)
    dual = prices @ capacity + counts @ (menu.values - np.tensordot(prices, menu.costs, 1)).max(1)
    assert [(amounts * menu.values).sum(), dual] == pytest.approx([-plain.fun] * 2)


def test_among_equal_arms_the_low_lots_get_the_better_actions():
    menu = Menu(np.array([[0, 2, 3.0]] * 2), np.array([[[0, 1, 2.0]] * 2]))
    actions = allocation.actions_of(menu, np.array([0, 1, 0]), np.array([4.0]), np.array([3, 1, 2]))
    assert actions.tolist() == [1, 2, 1]
