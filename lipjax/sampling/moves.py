"""One transition for every arm, from 32 random bits each.

Probabilities are resolved to 2⁻³¹, and those that are 0 or 1 stay exactly so. The tables hold only
the non-zeros, and a draw costs the same however wide its row is.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from lipjax.sampling import philox
from lipjax.sampling.alias import alias_table
from lipjax.sampling.fusion import barrier
from lipjax.sampling.select import gather, lookup

FEW_STATES = 4


class Thresholds(NamedTuple):
    """For a few states: the next state is the number of its row's thresholds that a draw meets."""

    cumulative: Array  # uint32 [state − 1, row]

    @property
    def n_rows(self) -> int:
        return self.cumulative.shape[1]


class Aliases(NamedTuple):
    """For more: an alias table for each row, end to end.

    A column is one word: the chance of keeping it, then the low 16 bits of its own next state and
    of its alias. That is enough, since a move stays within a type.
    """

    span: Array | None  # uint64 [row]: its first column and their number; None if each has one
    columns: Array  # uint64

    @property
    def n_rows(self) -> int:
        return len(self.columns if self.span is None else self.span)


Moves = Thresholds | Aliases


def chance(probability: np.ndarray) -> np.ndarray:
    """The threshold that 31 random bits fall below with this probability."""
    return np.round(np.clip(probability, 0, 1) * 2**31).astype(np.uint32)


def build(kernel: sparse.csr_array) -> Moves:
    """Tables for the transition probabilities [row, next]."""
    if kernel.shape[1] <= FEW_STATES:
        return Thresholds(jnp.asarray(chance(kernel.toarray().cumsum(axis=1)[:, :-1].T)))
    starts, widths = kernel.indptr[:-1], np.diff(kernel.indptr)
    if widths.max() <= 2:
        ends = kernel.indices[starts], kernel.indices[starts + widths - 1]
        return Aliases(None, _columns(kernel.data[starts], *ends))
    keep, other = np.empty(kernel.nnz), np.empty(kernel.nnz, np.int32)
    for width in np.unique(widths):
        columns = starts[widths == width, None] + np.arange(width)
        keep[columns], alias = alias_table(kernel.data[columns])
        other[columns] = kernel.indices[columns[:, :1] + alias]
    span = starts.astype(np.uint64) << 32 | widths.astype(np.uint64)
    return Aliases(jnp.asarray(span), _columns(keep, kernel.indices, other))


def _columns(keep: np.ndarray, own: np.ndarray, alias: np.ndarray) -> Array:
    high, middle, low = (x.astype(np.uint64) for x in (chance(keep), own & 0xFFFF, alias & 0xFFFF))
    return jnp.asarray(high << 32 | middle << 16 | low)


def move(moves: Moves, stream: Array, rows: Array, states: Array) -> Array:
    """int32 [arm]: the next state of arms that are in `states` and draw from `rows`."""
    draws = philox.words(stream, len(rows))
    if isinstance(moves, Thresholds):
        passed = (draws >> 1 >= lookup(thresholds, rows) for thresholds in moves.cumulative)
        return sum((step.astype(jnp.int32) for step in passed), jnp.zeros_like(rows))
    column = barrier(rows)
    if moves.span is not None:
        span = gather(moves.span, column)
        width = span.astype(jnp.uint32)
        column = ((span >> 32) + (draws.astype(jnp.uint64) * width >> 32)).astype(jnp.int32)
        draws = draws * width
    entry = barrier(gather(moves.columns, column))
    targets = entry.astype(jnp.int32)
    target = jnp.where(draws >> 1 < (entry >> 32).astype(jnp.uint32), targets >> 16, targets)
    return states + ((target - states) << 16 >> 16)
