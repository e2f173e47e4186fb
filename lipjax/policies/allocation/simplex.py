"""Several budgets: one step's linear programme, by the dual simplex method.

It has generalised upper bounds (Dantzig and Van Slyke, 1967): each state's arms take one *key*
action, except for as many basic variables as there are budgets. So only a small matrix is kept.

The method starts at the relaxation's prices, which are a few pivots from the step's own. Artificial
slacks hold those prices at first, and must leave the basis. A true slack is an action of a further
state, which has any number of arms.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lipjax.solve.upgrades import Menu

_FEASIBLE = 2e-15  # of all arms
_PIVOT = 1e-9  # a smaller entry of the pivot row is only rounding
_PERTURBED = 1e-11  # of each value, so that ties cannot make the method cycle
_PIVOTS = 10  # for each state and action, at most
_ARTIFICIAL = -1  # in the place of a basic variable's state


class Tableau(NamedTuple):
    """The states are followed by one for each slack. Each resource's largest cost is 1."""

    costs: Array  # [resource, action, state]
    units: Array  # [resource]
    keys: Array  # [state]: the best action at the starting prices
    reduced: Array  # [action, state]: how much worse each is at those prices, ∞ if it is closed
    prices: Array  # [resource]


class _Basis(NamedTuple):
    keys: Array
    reduced: Array
    states: Array  # [basic variable]
    actions: Array  # [basic variable]
    inverse: Array  # [basic variable, resource], of their costs beyond those of the keys
    amounts: Array  # [basic variable]
    pivots: Array


def build(menu: Menu, prices: np.ndarray) -> Tableau:
    """In NumPy arrays."""
    n_resources, _, n_actions = menu.costs.shape
    units = np.where(menu.costs.any(axis=(1, 2)), menu.costs.max(axis=(1, 2)), 1.0)
    slack_costs = np.zeros((n_resources, n_resources, n_actions))
    slack_costs[:, :, 1] = np.eye(n_resources)
    costs = np.hstack([menu.costs / units[:, None, None], slack_costs])
    slack_values = np.tile(np.where(np.arange(n_actions) < 2, 0, -np.inf), (n_resources, 1))
    noise = np.random.default_rng(0).random(menu.values.shape)
    values = np.vstack([menu.values * (1 - _PERTURBED * noise), slack_values])
    net = (values - np.tensordot(prices * units, costs, 1)).T
    keys, reduced = np.int32(net.argmax(axis=0)), net.max(axis=0) - net
    return Tableau._make([costs.transpose(0, 2, 1), units, keys, reduced, prices * units])


def _of_keys(values: Array, keys: Array) -> Array:
    """[..., state], from values [..., action, state]."""
    chosen = values[..., 0, :]
    for action in range(1, values.shape[-2]):
        chosen = jnp.where(keys == action, values[..., action, :], chosen)
    return chosen


def divisible(tableau: Tableau, counts: Array, capacity: Array) -> tuple[Array, Array]:
    """The best amounts [action, state] for counts [state] that can be split, and their prices."""
    costs, size, n_resources = tableau.costs, len(counts), len(capacity)
    n_actions, width = tableau.reduced.shape
    arms, tolerance = jnp.append(counts, jnp.zeros(n_resources)), _FEASIBLE * counts.sum()
    places, every_state = jnp.arange(n_resources), jnp.arange(width, dtype=jnp.int32)
    every_action = jnp.arange(n_actions, dtype=jnp.int32)[:, None]
    in_play = (arms > 0) | (every_state >= size)

    def amounts_of(keys: Array, inverse: Array) -> Array:
        left = capacity / tableau.units - (_of_keys(costs, keys) * arms).sum(axis=1)
        return (inverse * left).sum(axis=1)

    def shortfalls(basis: _Basis) -> Array:
        """[2, basic variable]: by how much it is infeasible, and by how much its state's key is."""
        artificial, same = basis.states == _ARTIFICIAL, basis.states[:, None] == basis.states
        own = jnp.where(artificial, jnp.abs(basis.amounts), -basis.amounts)
        beyond = jnp.where(same, basis.amounts, 0).sum(axis=1) - arms[basis.states]
        return jnp.stack([own, jnp.where(artificial | (basis.states >= size), 0, beyond)])

    def is_open(basis: _Basis) -> Array:
        return (shortfalls(basis).max() > tolerance) & (basis.pivots < _PIVOTS * n_actions * width)

    def pivot(basis: _Basis) -> _Basis:
        key_leaves, place = jnp.divmod(shortfalls(basis).argmax(), n_resources)
        state, leaving = basis.states[place], places == place
        # A key leaves by first changing places with a basic variable of its state.
        keys = jnp.where(
            (every_state == state) & (key_leaves > 0), basis.actions[place], basis.keys
        )
        siblings = jnp.where((basis.states == state)[:, None], basis.inverse, 0).sum(axis=0)
        row = jnp.where(key_leaves > 0, -siblings, basis.inverse[place])
        falls = jnp.where((state == _ARTIFICIAL) & (basis.amounts[place] > 0), 1, -1)
        along = reduce(jnp.add, (falls * row[k] * costs[k] for k in range(n_resources)))
        along -= _of_keys(along, keys)
        ratios = jnp.where(in_play & (along > _PIVOT), basis.reduced / along, jnp.inf)
        entering = ratios.argmin().astype(jnp.int32)
        action, owner = jnp.divmod(entering, width)
        column = costs[:, action, owner] - costs[:, keys[owner], owner]
        row /= (row * column).sum()
        others = basis.inverse - (basis.inverse * column).sum(axis=1)[:, None] * row
        inverse = jnp.where(leaving[:, None], row, others)
        return _Basis(
            keys=keys,
            reduced=basis.reduced - ratios.ravel()[entering] * along,
            states=jnp.where(leaving, owner, basis.states),
            actions=jnp.where(leaving, action, basis.actions),
            inverse=inverse,
            amounts=amounts_of(keys, inverse),
            pivots=basis.pivots + 1,
        )

    identity, artificial = jnp.eye(n_resources), jnp.full(n_resources, _ARTIFICIAL, jnp.int32)
    keys, reduced = jnp.asarray(tableau.keys), jnp.asarray(tableau.reduced)
    first = keys, reduced, artificial, 0 * artificial, identity, amounts_of(keys, identity)
    end = lax.while_loop(is_open, pivot, _Basis(*first, jnp.int32(0)))
    is_key = every_action == end.keys
    amounts = jnp.where(is_key, arms, 0)
    for state, action, amount in zip(end.states, end.actions, end.amounts, strict=True):
        moved = jnp.where(every_action == action, amount, 0) - jnp.where(is_key, amount, 0)
        amounts += jnp.where(every_state == state, moved, 0)
    prices = jnp.maximum(end.reduced[1, size:], 0) / tableau.units
    return jnp.where(amounts < 0, 0, amounts)[:, :size], prices
