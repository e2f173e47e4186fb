"""Binomial and multivariate hypergeometric draws, exact to double precision for n up to 10¹².

Arrays are [slot, ...] and streams are [...]: trailing axes, if any, run over replicates.
"""

import jax.numpy as jnp
from jax import Array, lax

from lipjax.sampling import unimodal
from lipjax.sampling.fusion import barrier, on_cpu
from lipjax.sampling.select import per_slot, while_occupied
from lipjax.sampling.unimodal import Binomial, Hypergeometric, Places


def binomial(stream: Array, n: Array, p: Array) -> Array:
    """int64 [slot, ...]: independent Binomial(n, p) draws. Empty slots at the end cost nothing."""

    def draw(slots: Array, own: Array, p: Array) -> Array:
        law = Binomial(own.astype(jnp.float64), jnp.minimum(p, 1 - p))
        k = unimodal.draw(law, Places(stream, slots)).astype(jnp.int64)
        return jnp.where(p > 0.5, own - k, k)

    return barrier(while_occupied(draw, n, jnp.broadcast_to(p, n.shape)))


def hypergeometric(stream: Array, counts: Array, drawn: Array) -> Array:
    """int64 [colour, ...]: the colours of `drawn` items taken without replacement, or of all.

    The colours are the leaves of a binary tree, in which node j has the children 2j and 2j + 1.
    From the root down, one hypergeometric draw splits each node's share between its children.
    """
    size, trailing = len(counts), counts.shape[1:]
    if size == 1:
        return jnp.minimum(counts, drawn)
    width = min(size // 2, max(8, size // 16)) if on_cpu() else size // 2  # nodes split at once
    sums = _tree_sums(counts.astype(jnp.float64), 2 * width)

    def split(state: tuple[Array, Array]) -> tuple[Array, Array]:
        first, taken = state
        nodes, last = per_slot(first + jnp.arange(width), counts), jnp.minimum(2 * first, size)
        pairs = lax.dynamic_slice_in_dim(sums, 2 * first, 2 * width).reshape(width, 2, *trailing)
        wanted = jnp.where(nodes < last, lax.dynamic_slice_in_dim(taken, first, width), 0)
        left = _among_first(Places(stream, nodes), pairs[:, 0], pairs[:, 1], wanted)
        shares = jnp.stack([left, wanted - left], axis=1).reshape(-1, *trailing)
        taken = lax.dynamic_update_slice_in_dim(taken, shares, 2 * first, 0)
        return jnp.minimum(first + width, last), taken

    start = jnp.int32(1), jnp.zeros_like(sums).at[1].set(jnp.minimum(drawn, sums[1]))
    _, taken = lax.while_loop(lambda state: state[0] < size, split, start)
    return taken[size : 2 * size].astype(counts.dtype)


def _tree_sums(leaves: Array, spare: int) -> Array:
    """[node, ...]: the items under each node, and `spare` zeros at the end."""
    size, trailing = len(leaves), leaves.shape[1:]
    full = 1 << (size - 1).bit_length()  # the first node of the deepest level
    deep = leaves[full - size :]
    levels = [deep, jnp.zeros((spare, *trailing))]
    level = jnp.concatenate([deep[0::2] + deep[1::2], leaves[: full - size]])
    while len(level) > 1:
        levels.insert(0, barrier(level))
        level = levels[0][0::2] + levels[0][1::2]
    return barrier(jnp.concatenate([level, level, *levels]))  # there is no node 0


def _among_first(places: Places, first: Array, second: Array, wanted: Array) -> Array:
    """How many of `wanted` items, drawn from two heaps together, come from the first."""
    total = first + second
    marked, drawn = jnp.minimum(first, second), jnp.minimum(wanted, total - wanted)
    k = unimodal.draw(barrier(Hypergeometric(jnp.maximum(total, 1), marked, drawn)), places)
    k = jnp.where(first <= second, k, drawn - k)
    return jnp.where(drawn == wanted, k, first - k)
