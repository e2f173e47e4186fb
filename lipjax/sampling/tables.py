"""Binomial draws from alias tables, for probabilities that are fixed and a moderate n.

A draw adds one alias draw for each digit of n, which is several times faster than rejection.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lipjax.sampling.alias import alias_table
from lipjax.sampling.fusion import barrier
from lipjax.sampling.select import gather
from lipjax.sampling.unimodal import Places

TABLE_ENTRIES = 3_000_000


class BinomialTables(NamedTuple):
    """Alias tables of Binomial(digit·baseᵖˡᵃᶜᵉ, p), for each distinct p, place and digit."""

    shifts: Array  # [place]: the bit at which it starts
    base: Array
    spans: Array  # int64 [p·place·digit]: first entry, width and least outcome, 21 or 22 bits each
    entries: Array  # float64: the alias, plus the probability of keeping the column


def build_tables(p: np.ndarray, most: int) -> BinomialTables | None:
    """Tables for probabilities p ≤ ½ and every n up to `most`, unless they would be too large."""
    length = max(most.bit_length(), 1)
    for places in range(-(-length // 8), 5 if length < 21 else 0):
        bits = -(-length // places)
        if len(p) * places << bits > TABLE_ENTRIES:
            continue
        shifts = bits * np.arange(places)
        sizes = np.arange(1 << bits) << shifts[:, None]
        n, chance = np.broadcast_arrays(np.where(sizes <= most, sizes, 0).ravel(), p[:, None])
        n, chance = n.ravel(), chance.ravel()
        reach = 9.2 * np.sqrt(n * chance * (1 - chance)) + 16  # leaves out less than 1e-18
        low = np.maximum(n * chance - reach, 0).astype(np.int64)
        needed = np.minimum(n * chance + reach, n).astype(np.int64) - low + 1
        step = 2 ** np.maximum(np.log2(needed).astype(int) - 1, 0)  # few distinct widths
        widths = -(-needed // step) * step
        if widths.sum() <= TABLE_ENTRIES:
            starts = widths.cumsum() - widths
            entries = np.zeros(1 << int(widths.sum()).bit_length())  # padded to share compilations
            for width in np.unique(widths):
                own = (widths == width, None)
                keep, alias = alias_table(_pmf(low[own] + np.arange(width), n[own], chance[own]))
                packed = np.where(alias + keep >= alias + 1, np.arange(width), alias + keep)
                entries[starts[own] + np.arange(width)] = packed
            spans = starts << 42 | widths << 21 | low
            return BinomialTables(
                *map(jnp.asarray, (np.int32(shifts), np.int32(1 << bits), spans, entries))
            )
    return None


def _pmf(k: np.ndarray, n: np.ndarray, p: np.ndarray) -> np.ndarray:
    """In proportion along each row. Ratios of neighbours keep digits that log-gammas would lose."""
    ratios = np.maximum(n - k + 1, 0) / np.maximum(k, 1) * (p / (1 - p))
    ratios[:, 0] = 1
    return ratios.cumprod(axis=1)


def from_tables(tables: BinomialTables, places: Places, which: Array, n: Array) -> Array:
    """Independent draws of Binomial(n, p[which]). All digits are drawn at once, on a new axis."""
    count = len(tables.shifts)
    place = jnp.arange(count, dtype=jnp.int32).reshape(-1, *[1] * n.ndim)
    digit = (n.astype(jnp.int32) >> tables.shifts.reshape(place.shape)) & (tables.base - 1)
    span = barrier(gather(tables.spans, barrier((which * count + place) * tables.base + digit)))
    start, width, low = (
        (span >> shift & 2**length - 1).astype(jnp.int32)
        for shift, length in ((42, 22), (21, 21), (0, 21))
    )
    scaled = places.uniforms(0, count) * width
    column = jnp.minimum(jnp.floor(scaled), width - 1)
    entry = barrier(gather(tables.entries, barrier(start + column.astype(jnp.int32))))
    alias = jnp.floor(entry)
    digits = low + jnp.where(scaled - column < entry - alias, column, alias).astype(jnp.int32)
    return reduce(jnp.add, barrier(digits)).astype(n.dtype)
