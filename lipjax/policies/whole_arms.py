"""Ranking and rounding for `lookahead`. Arrays are [state, population], with whole numbers of arms
held as floats, which are exact up to any N."""

import jax.numpy as jnp
from jax import Array

_BY_PAIRS = 32  # states, up to which comparing all pairs is quicker than a sort
_GRAIN = 2.0**-24


def coarse(values: Array) -> Array:
    """Without the last digits, which depend on how XLA batches a sum and must not break a tie."""
    return jnp.round(values / _GRAIN) * _GRAIN


def ahead(scores: Array, amounts: Array) -> Array:
    """The sum of `amounts` [state, population, ...] over the states that rank higher by `scores`.
    Earlier states win ties."""
    scores = jnp.expand_dims(scores, range(2, amounts.ndim))
    if len(scores) <= _BY_PAIRS:
        number = jnp.expand_dims(jnp.arange(len(scores)), range(1, amounts.ndim))
        own, other = scores[:, None], scores[None]
        higher = (other > own) | ((other == own) & (number[None] < number[:, None]))
        return jnp.where(higher, amounts[None], 0).sum(axis=1)
    order = jnp.broadcast_to(jnp.argsort(-scores, axis=0, stable=True), amounts.shape)
    ranked = jnp.take_along_axis(amounts, order, axis=0)
    sums = ranked.cumsum(axis=0) - ranked
    return jnp.put_along_axis(sums, order, sums, axis=0, inplace=False)


def rounded(wanted: Array, total: Array) -> Array:
    """By largest remainder. `wanted` adds up to `total` in each population."""
    whole = jnp.floor(wanted)
    remainder = wanted - whole
    scores = jnp.where(remainder > 0, coarse(remainder), -1)
    return whole + (ahead(scores, jnp.ones_like(whole)) < total - whole.sum(axis=0))
