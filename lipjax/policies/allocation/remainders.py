"""Spend what whole arms leave of the budgets: first greedily, then by trying a few arms' actions.

The functions are for one replicate. Amounts are whole arms [action, state], held in float64.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lipjax.solve.upgrades import Menu

_TRIED = 750  # combinations of actions in a step
_ALL_TRIED = 20_000  # and where that many cover all the arms
_SPREAD = 0.05  # of an arm's priced cost: a second arm of one state is that much less promising
_BETTER = 1e-12  # of the value: a change that adds less is only rounding
_LEAST_PRICE = 1e-6  # of the largest, for a resource that the relaxation has to spare


class Moves(NamedTuple):
    """All changes of one arm's action that gain something, by gain per priced cost."""

    sources: Array  # [move]: action·states + state
    targets: Array  # [move]
    costs: Array  # [resource, move]: ∞ for those that only fill up the list


class Remainders(NamedTuple):
    values: Array  # [action, state]
    costs: Array  # [resource, action, state]
    moves: Moves
    core: Array  # [arm that is tried]: its number


def covers_all(n_arms: int, n_actions: int) -> bool:
    return n_arms * np.log(n_actions) <= np.log(_ALL_TRIED)


def core_size(n_arms: int, n_actions: int) -> int:
    if covers_all(n_arms, n_actions):
        return n_arms
    return max(int(np.log(_TRIED) / np.log(n_actions)), 1)


def build(menu: Menu, prices: np.ndarray, n_arms: int) -> Remainders:
    """In NumPy arrays."""
    values, costs = menu.values.T, menu.costs.transpose(0, 2, 1)
    n_actions, size = values.shape
    pairs = np.array(list(itertools.combinations(range(n_actions), 2))).T
    first, second = (pairs[:, :, None] * size + np.arange(size)).reshape(2, -1)
    flat, flat_costs = values.ravel(), costs.reshape(len(costs), -1)
    rising = flat[first] < flat[second]
    sources, targets = np.where(rising, first, second), np.where(rising, second, first)
    useful = np.isfinite(flat[sources]) & (flat[sources] < flat[targets])
    gains = np.subtract(flat[targets], flat[sources], out=np.ones(len(useful)), where=useful)
    extra = flat_costs[:, targets] - flat_costs[:, sources]
    units = np.where(flat_costs.any(axis=1), flat_costs.max(axis=1), 1.0)
    weights = np.maximum(prices, _LEAST_PRICE * ((prices * units).max() or 1) / units)
    order = np.argsort(weights @ extra / gains, kind="stable")
    parts = np.int32(sources), np.int32(targets), np.where(useful, extra, np.inf)
    moves = Moves._make(np.asarray(part)[..., order] for part in parts)
    return Remainders._make([values, costs, moves, np.arange(core_size(n_arms, n_actions))])


def spent(tables: Remainders, amounts: Array) -> Array:
    """[resource]"""
    return (tables.costs * amounts).sum(axis=(1, 2))


def rounded_down(tables: Remainders, amounts: Array, counts: Array, capacity: Array) -> Array:
    """From amounts that may miss their constraints by a solver's tolerance."""
    whole = jnp.floor(amounts).at[0].set(0)
    whole = jnp.where(whole.sum(axis=0) > counts, 0, whole)
    used = spent(tables, whole)
    whole = jnp.floor(whole * jnp.where(used > capacity, capacity / used, 1).min())
    return whole.at[0].set(counts - whole.sum(axis=0))


def filled(tables: Remainders, amounts: Array, capacity: Array) -> Array:
    """Go down the list of moves, and make each for as many arms as still fit."""
    moves, cells = Moves._make(map(jnp.asarray, tables.moves)), jnp.arange(amounts.size)

    def next_move(flat: Array, left: Array) -> Array:
        fits = flat[moves.sources] > 0
        for costs, own in zip(moves.costs, left, strict=True):
            fits &= costs <= own
        return jnp.where(fits, jnp.arange(len(fits), dtype=jnp.int32), len(fits)).min()

    def make(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        flat, left, move = now
        source, target, costs = (part[..., move] for part in moves)
        room = jnp.where(costs > 0, jnp.floor(left / costs), jnp.inf).min()
        count = jnp.minimum(room, flat[source])
        flat += jnp.where(cells == target, count, 0) - jnp.where(cells == source, count, 0)
        left = jnp.maximum(left - count * costs, 0)
        return flat, left, next_move(flat, left)

    start = amounts.ravel(), jnp.maximum(capacity - spent(tables, amounts), 0)
    end = lax.while_loop(lambda now: now[2] < len(moves.sources), make, (*start, next_move(*start)))
    return end[0].reshape(amounts.shape)


def with_core_tried(tables: Remainders, amounts: Array, capacity: Array, prices: Array) -> Array:
    """Try every combination of actions for the few arms that are nearest to changing theirs."""
    values, costs = jnp.asarray(tables.values), jnp.asarray(tables.costs)
    n_actions, count = len(amounts), len(tables.core)
    paid = sum(price * own for price, own in zip(prices, costs, strict=True))
    net, actions = values - paid, jnp.arange(n_actions)[:, None]
    rivals = jnp.stack(
        [jnp.where(actions == u, -jnp.inf, net).max(axis=0) for u in range(n_actions)]
    )
    nearness = jnp.minimum(jnp.where(amounts > 0, net - rivals, 0), np.finfo(float).max).ravel()
    spread, cells = (
        _SPREAD * (paid * amounts).sum() / amounts[1:].sum().clip(1),
        jnp.arange(net.size),
    )

    def pick(rest: Array, _: None) -> tuple[Array, Array]:
        cell = jnp.where(rest > 0, nearness + spread * (amounts.ravel() - rest), jnp.inf).argmin()
        return rest - (cells == cell), cell

    _, picked = lax.scan(pick, amounts.ravel(), length=count)
    return _tried(tables, amounts, picked, capacity)


def best_of_all(tables: Remainders, counts: Array, capacity: Array) -> Array:
    """For counts [state] of as many arms as are tried."""
    resting = jnp.zeros(tables.values.shape).at[0].set(counts)
    return _tried(tables, resting, (counts.cumsum() <= tables.core[:, None]).sum(axis=1), capacity)


def _tried(tables: Remainders, amounts: Array, picked: Array, capacity: Array) -> Array:
    """The best combination of actions for the arms that are `picked`, by action·states + state."""
    values, costs = jnp.asarray(tables.values), jnp.asarray(tables.costs)
    (n_actions, size), count = amounts.shape, len(picked)
    now, states = jnp.divmod(picked, size)
    # Changes are added up, so that leaving every arm as it is gives exactly 0.
    changes = jnp.concatenate([values[None], costs])[:, :, states]
    changes -= jnp.take_along_axis(changes, now[None, None], axis=1)
    totals = changes[:, :, 0]
    for arm in range(1, count):
        totals = (changes[:, :, arm, None] + totals[:, None]).reshape(len(changes), -1)
    left = jnp.maximum(capacity - spent(tables, amounts), 0)
    gains = totals[0]
    for extra, own in zip(totals[1:], left, strict=True):
        gains = jnp.where(extra <= own, gains, -jnp.inf)
    best = gains.argmax()
    chosen = best // n_actions ** jnp.arange(count) % n_actions
    chosen = jnp.where(gains[best] > _BETTER * values[now, states].sum(), chosen, now)
    return (
        amounts.ravel().at[picked].add(-1).at[chosen * size + states].add(1).reshape(amounts.shape)
    )
