"""Count, look up and choose among many arms, without sorting and without a long running sum.

Shapes are static, so each function picks at trace time the form that suits its size.
"""

from collections.abc import Callable
from functools import cache, reduce

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from lipjax.sampling import philox
from lipjax.sampling.fusion import barrier, on_cpu

_BLOCK = 32
_SPENT_AT_ONCE = 16
_SUMMED_AT_ONCE = 8
_FOLD = 12  # terms that one pass joins
_DRAWS = 192  # in one turn of `while_occupied`: enough to vectorise, and few enough to skip by


def per_slot(values: Array, like: Array) -> Array:
    """A vector over slots, shaped to broadcast against [slot, ...]."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def gather(table: Array, index: ArrayLike) -> Array:
    """`table[index]` for indices known to be in range."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def lookup(table: Array, index: Array) -> Array:
    """`gather`, but by vector selects when the table is short."""
    if len(table) > 8:
        return gather(table, index)
    found = jnp.broadcast_to(table[0], index.shape)
    for j in range(1, len(table)):
        found = jnp.where(index == j, table[j], found)
    return found


def add_up(values: Array, index: Array, size: int) -> Array:
    """[size, ...]: the sum of the values at each index, which must be in range."""
    return add_at(jnp.zeros((size, *values.shape[1:]), values.dtype), index, values)


def add_at(total: Array, index: Array, values: Array) -> Array:
    """`total`, with the values added at indices that are in range."""
    return total.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def histogram(index: Array, size: int) -> Array:
    """int32 [size]: how often each index occurs."""
    if size > 6 or len(index) < 4 * _BLOCK:
        return _scattered_histogram(size)(index)
    # Six counters of five bits share a word, and 25 arms cannot overflow one.
    ones, shifts = 1 << 5 * index.astype(jnp.int32), 5 * jnp.arange(size, dtype=jnp.int32)
    words = barrier(_block_sums(ones, 25))
    return (words >> shifts[:, None] & 31).sum(axis=1, dtype=jnp.int32)


@cache
def _scattered_histogram(size: int) -> Callable[[Array], Array]:
    """Under `vmap` this stays one flat scatter, which XLA runs faster than a batched one."""

    @jax.custom_batching.custom_vmap
    def count(index: Array) -> Array:
        return add_up(jnp.ones(index.shape, jnp.int32), index, size)

    @count.def_vmap
    def _(batch: int, batched: list[bool], index: Array) -> tuple[Array, bool]:
        apart = index + size * jnp.arange(batch, dtype=index.dtype)[:, None]
        return _scattered_histogram(batch * size)(apart.ravel()).reshape(batch, size), True

    return count


def blocks(values: Array, size: int, fill: int = 0) -> Array:
    """[block, size, ...], padded at the end."""
    spare = jnp.full((-len(values) % size, *values.shape[1:]), fill, values.dtype)
    return jnp.concatenate([values, spare]).reshape(-1, size, *values.shape[1:])


def while_occupied(draw: Callable[..., Array], n: Array, *others: Array) -> Array:
    """int64 [slot, ...]: `draw(slot numbers, n, *others)`, which must be 0 where n is.

    A CPU takes a few slots at a time, and stops after the last that any replicate occupies.
    """
    slots = per_slot(jnp.arange(len(n)), n)
    width = max(_DRAWS // max(n.size // len(n), 1), 1)
    if len(n) <= 2 * width or not on_cpu():
        return draw(slots, n, *others)
    occupied = (n > 0).reshape(len(n), -1).any(axis=1)
    end = jnp.where(occupied, slots.ravel() + 1, 0).max()

    def some(turn: Array, drawn: Array) -> Array:
        first = jnp.minimum(turn * width, len(n) - width)  # an overlap draws the same again
        own = (lax.dynamic_slice_in_dim(part, first, width) for part in (slots, n, *others))
        return lax.dynamic_update_slice_in_dim(drawn, draw(*own), first, 0)

    return lax.fori_loop(0, (end + width - 1) // width, some, jnp.zeros(n.shape, jnp.int64))


def _block_sums(values: Array, size: int) -> Array:
    whole = len(values) // size * size
    sums = barrier(values[:whole].reshape(-1, size).sum(axis=1, dtype=jnp.int32))
    return jnp.append(sums, values[whole:].sum(dtype=jnp.int32))


def count_of(flags: Array) -> Array:
    """int32: how many are set."""
    return _block_sums(flags, _BLOCK).sum(dtype=jnp.int32)


def cut(weights: Array, amount: ArrayLike) -> tuple[Array, Array]:
    """Spend `amount` on the weights in order: where it runs out, and how much is left there.

    The position is the first whose running sum exceeds the amount. If there is none, it is at or
    past the end.
    """
    order = jnp.arange(min(len(weights), _BLOCK), dtype=jnp.int32)
    if len(weights) <= _BLOCK:
        running = jnp.where(order <= order[:, None], weights, 0).sum(axis=1, dtype=jnp.int32)
        covered = running <= amount
        return covered.sum(dtype=jnp.int32), jnp.asarray(amount) - jnp.where(
            covered, running, 0
        ).max()
    block, left = cut(_block_sums(weights, _BLOCK), amount)
    start = jnp.minimum(block * _BLOCK, len(weights) - _BLOCK)
    window = lax.dynamic_slice_in_dim(weights, start, _BLOCK).astype(jnp.int32)
    column, left = cut(barrier(jnp.where(start + order >= block * _BLOCK, window, 0)), left)
    return barrier((start + column, left))


def spend(weights: Array, amount: Array) -> tuple[Array, Array]:
    """`cut` for weights [slot, ...] of any type, with an amount for each replicate."""
    if len(weights) <= _SPENT_AT_ONCE:
        order = per_slot(jnp.arange(len(weights)), weights)
        running = barrier(
            reduce(jnp.add, (jnp.where(order >= j, x, 0) for j, x in enumerate(weights)))
        )
        count = reduce(jnp.add, ((x <= amount).astype(jnp.int32) for x in running))
        spent = reduce(jnp.maximum, (jnp.where(x <= amount, x, 0) for x in running))
        return barrier((count, amount - spent))
    parts = barrier(blocks(weights, _SPENT_AT_ONCE))
    block, left = spend(barrier(parts.sum(axis=1, dtype=parts.dtype)), amount)
    last = jnp.minimum(block, len(parts) - 1)
    own = jnp.take_along_axis(parts, last[None, None], axis=0, mode="promise_in_bounds")[0]
    place, left = spend(barrier(jnp.where(block == last, own, 0)), left)
    return block * _SPENT_AT_ONCE + place, left


def first(candidates: Array, count: ArrayLike) -> Array:
    """The first `count` of the candidates, or all if there are no more."""
    position, _ = cut(candidates.astype(jnp.int32), count)
    return candidates & (jnp.arange(len(candidates), dtype=jnp.int32) < position)


def top(stream: Array, scores: Array, count: ArrayLike) -> Array:
    """The `count` highest scores, compared in float32, with ties broken uniformly."""
    raw = lax.bitcast_convert_type(jnp.where(scores == 0, 0, scores).astype(jnp.float32), jnp.int32)
    keys = barrier(raw ^ (raw >> 31 & 0x7FFFFFFF))  # integers in the order of the floats

    def refine(bit: Array, low: Array) -> Array:
        trial = barrier(low + (1 << 31 - bit))  # the first step wraps from −2³¹ to 0
        return jnp.where(count_of(keys >= trial) >= count, trial, low)

    last = lax.fori_loop(jnp.int32(0), jnp.int32(32), refine, jnp.int32(-(2**31)))
    return (keys > last) | any_of(stream, keys == last, count - count_of(keys > last))


def any_of(stream: Array, candidates: Array, count: ArrayLike) -> Array:
    """A uniformly random subset of `count` of the candidates, or all if there are no more.

    Each candidate draws a ticket, and the lowest tickets win. Tickets are uniform, so
    interpolation finds the winning threshold in about log log N passes.
    """
    size, never = len(candidates), 2**31 - 1
    draws = (philox.words(stream, size) >> 1).astype(jnp.int32)
    tickets = barrier(jnp.where(candidates, jnp.minimum(draws, never - 1), never))
    total = count_of(tickets < never).astype(jnp.int64)
    wanted = jnp.clip(count, 0, total)

    # Tickets below `low` number at most `wanted`, and those below `high` at least as many.
    def open_(search: Array) -> Array:
        low, below_low, high, below_high = search
        return (below_low < wanted) & (wanted < below_high) & (high - low > 1)

    def narrow(search: Array) -> Array:
        low, below_low, high, below_high = search
        stride = (high - low) * (wanted - below_low) // jnp.maximum(below_high - below_low, 1)
        middle = low + jnp.maximum(stride, 1)
        below = count_of(tickets < barrier(middle.astype(jnp.int32)))
        raised, lowered = [middle, below, high, below_high], [low, below_low, middle, below]
        return jnp.where(below <= wanted, jnp.stack(raised), jnp.stack(lowered))

    low, below_low, _, _ = lax.while_loop(open_, narrow, jnp.array([0, 0, never, total]))
    threshold = barrier(jnp.where(wanted == total, never, low).astype(jnp.int32))
    # Two arms hold the last winning ticket about once in 2³¹/N steps. Position decides then.
    drawn = (tickets == threshold) & (threshold < never)
    return (tickets < threshold) | first(drawn, (wanted - below_low).astype(jnp.int32))


def folded(
    join: Callable[[Array, Array], Array], terms: Callable[[slice], Array], count: int
) -> Array:
    """Join `count` terms along the first axis, where `terms` computes any slice of them.

    XLA's own reductions store the terms first, and their order may depend on the batch.
    """
    width = -(-count // _FOLD)
    parts = [terms(slice(first, first + width)) for first in range(0, count, width)]
    parts[-1] = blocks(parts[-1], width)[0]
    joined = barrier(reduce(join, parts))
    return joined[0] if width == 1 else folded(join, joined.__getitem__, width)


def sums_before(weights: Array) -> Array:
    """[slot, ...]: the sum of the weights before each slot, added up the same in any batch."""
    if len(weights) <= _SPENT_AT_ONCE:
        order = per_slot(jnp.arange(len(weights)), weights)
        return barrier(reduce(jnp.add, (jnp.where(order > j, x, 0) for j, x in enumerate(weights))))
    parts = barrier(blocks(weights, _SUMMED_AT_ONCE))
    columns = [parts[:, j, None] for j in range(_SUMMED_AT_ONCE)]
    order = per_slot(jnp.arange(_SUMMED_AT_ONCE), weights)
    inside = reduce(jnp.add, (jnp.where(order > j, x, 0) for j, x in enumerate(columns)))
    running = sums_before(barrier(reduce(jnp.add, columns))) + inside
    return barrier(running.reshape(-1, *weights.shape[1:])[: len(weights)])
