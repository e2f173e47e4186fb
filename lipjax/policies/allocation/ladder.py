"""One budget: serve all states' upgrades by gain per cost, then exchange the last few.

Whole arms leave a remainder of the budget. So the upgrades form two ladders, the cheap and the
dear, and the dear one is also tried a few arms shorter and longer, with the rest of the budget
going to the cheap one. Where upgrades have two prices, as with three actions, that nearly always
finds the least loss.
"""

from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lipjax.sampling import select
from lipjax.sampling.fusion import barrier
from lipjax.solve.upgrades import Menu, Upgrades

SHIFTS = (0, -1, 1, -2, 2, -3, 3)  # dear upgrades more than the plain ladder serves
_SAME_COST = 1e-12  # relative: differences of costs carry their rounding
_NUDGE = 2e-14  # of the capacity: sums of the same costs may differ by so much
_BETTER = 1e-11  # of the gain: an exchange that adds less is only rounding


class Ladder(NamedTuple):
    """`Upgrades` for the kernels. Fields are [step, state] unless they say otherwise."""

    actions: Array  # [step + 1, state]
    costs: Array
    per_cost: Array  # 1/cost, and 0 past a state's last step
    gains: Array
    dear: Array
    stride: Array | None  # the usual cost of a dear upgrade. None for no exchange
    order: Array  # [upgrade]: step·states + state, the best first
    places: Array  # in that order


def build(menu: Menu) -> Ladder:
    """In NumPy arrays."""
    actions, costs, gains, order = Upgrades.of(menu)
    sizes = np.sort(costs[costs > 0]) if costs.any() else np.ones(1)
    dear = costs > np.sqrt(sizes[0] * sizes[-1]) * (1 + _SAME_COST)
    per_cost = np.divide(1, costs, out=np.zeros(costs.shape), where=costs > 0)
    stride = np.median(costs[dear]) if dear.any() else np.float64(1)
    places = np.argsort(order).reshape(costs.shape)
    parts = np.int32(actions), costs, per_cost, gains, dear, stride
    return Ladder._make([*parts, np.int32(order), np.int32(places)])


def leaves_room(menu: Menu) -> bool:
    """Whether an action could still fit after the exchange: one that lies under a hull, an
    upgrade that is cheaper than others of its ladder, or a cheap one that waits on a dear one."""
    ladder = build(menu)
    costs, dear = np.asarray(ladder.costs), np.asarray(ladder.dear)
    on_hull = np.zeros(menu.values.shape, bool)
    on_hull[np.arange(len(on_hull)), ladder.actions] = True
    ladders = costs[dear], costs[~dear & (costs > 0)]
    uneven = any(len(own) and np.ptp(own) > _SAME_COST * own.max() for own in ladders)
    waiting = (dear[:-1] & ~dear[1:] & (costs[1:] > 0)).any()
    return uneven or bool(waiting) or bool((np.isfinite(menu.values) & ~on_hull)[:, 1:].any())


def _ahead(ladder: Ladder, counts: Array, costs: Array) -> Array:
    """[step, state, replicate]: the `costs` of all arms' upgrades that come before each."""
    wanted = select.gather(counts, ladder.order % len(counts))
    wanted *= select.gather(costs.ravel(), ladder.order)[:, None]
    return barrier(select.gather(select.sums_before(barrier(wanted)), ladder.places))


def _amounts(ladder: Ladder, counts: Array, served: list[Array]) -> Array:
    """[state, action, replicate], from the arms [state, replicate] that take each step."""
    reached = [counts, *served, jnp.zeros_like(counts)]
    staying = [before - after for before, after in pairwise(reached)]

    def taking(action: int) -> Array:
        pairs = zip(ladder.actions, staying, strict=True)
        return reduce(jnp.add, (jnp.where(at[:, None] == action, n, 0) for at, n in pairs))

    return jnp.stack([taking(action) for action in range(len(ladder.actions))], axis=1)


def _served(ladder: Ladder, counts: Array, capacity: Array) -> Array:
    """[step, state, replicate]. At a tie, `clip` would halve the derivative."""
    room = (capacity - _ahead(ladder, counts, ladder.costs)) * ladder.per_cost[..., None]
    return jnp.where(room <= 0, 0, jnp.where(room < counts, room, counts))


def divisible(ladder: Ladder, counts: Array, capacity: Array) -> Array:
    """[state, action, replicate], for counts [state, replicate] that can be split."""
    return _amounts(ladder, counts, list(_served(ladder, counts, capacity)))


def whole(ladder: Ladder, counts: Array, capacity: Array) -> Array:
    """The same in whole arms, which are held in float64."""
    if ladder.stride is None:
        return _amounts(ladder, counts, list(jnp.floor(_served(ladder, counts, capacity))))
    costs, per_cost, gains, dear = (part[..., None] for part in ladder[1:5])
    dear_ahead = _ahead(ladder, counts, jnp.where(ladder.dear, ladder.costs, 0))
    cheap_ahead = _ahead(ladder, counts, jnp.where(ladder.dear, 0, ladder.costs))
    steps, size = range(len(costs)), len(counts)

    def spent_on_dear(part: slice) -> Array:
        room = (capacity - dear_ahead[:, part] - cheap_ahead[:, part]) * per_cost[:, part]
        served = jnp.clip(jnp.floor(room), 0, counts[part])
        return reduce(jnp.add, jnp.where(dear[:, part], costs[:, part] * served, 0))

    # With a share s of the budget for the dear ladder, a step has room for s·slope + offset arms.
    slope = barrier(jnp.where(dear, per_cost, -per_cost))
    offset = barrier(jnp.where(dear, -dear_ahead, capacity - cheap_ahead) * per_cost)

    def served_with(shares: Array, part: slice) -> list[Array]:
        """[state, share, replicate] for each step. An arm takes its steps in turn."""
        served = [counts[part, None]]
        for j in steps:
            room = shares * slope[j, part, None] + offset[j, part, None]
            served.append(jnp.clip(jnp.floor(room), 0, served[-1]))
        return served[1:]

    def worth(part: slice) -> Array:
        served = served_with(shares, part)
        return reduce(jnp.add, (gains[j, part, None] * served[j] for j in steps))

    plain = select.folded(jnp.add, spent_on_dear, size) + _NUDGE * capacity
    plain = jnp.minimum(plain, capacity)
    shifted = plain + jnp.array(SHIFTS)[:, None] * ladder.stride
    shares = barrier(jnp.where((shifted >= 0) & (shifted <= capacity), shifted, plain))
    totals = select.folded(jnp.add, worth, size)
    best, most = shares[0], totals[0]
    for share, total in zip(shares[1:], totals[1:], strict=True):
        better = total > most * (1 + _BETTER)
        best, most = jnp.where(better, share, best), jnp.where(better, total, most)
    served = barrier([own[:, 0] for own in served_with(barrier(best), slice(None))])
    return _amounts(ladder, counts, served)


def price(ladder: Ladder, counts: Array, capacity: Array) -> Array:
    """[replicate]: the gain per cost of the first upgrade that does not fit in full, or 0."""
    ends = _ahead(ladder, counts, ladder.costs) + ladder.costs[..., None] * counts
    return jnp.where(ends > capacity, (ladder.gains * ladder.per_cost)[..., None], 0).max((0, 1))
