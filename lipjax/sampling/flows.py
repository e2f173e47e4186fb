"""One transition for a whole population: a multinomial draw for each row, added up by target.

Identical rows are merged first. Each row's targets are then halved again and again, with one
binomial draw for each split. Arms wait in *bins*: one for each next state, then one for each split.
Splits are drawn a few at a time, parents before children. Empty rows are mostly skipped.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from lipjax import rows
from lipjax.sampling import unimodal
from lipjax.sampling.fusion import barrier, on_cpu
from lipjax.sampling.select import add_at, per_slot
from lipjax.sampling.tables import BinomialTables, build_tables, from_tables

_GROUP = 16  # splits drawn together on a CPU: enough to vectorise, and few enough to skip by
_FEW_ARMS = 2**16
_MOST_GROUPS = 100  # beyond which the groups grow


class Groups(NamedTuple):
    """Each field is [group, split]. A group is filled up with splits that never get an arm."""

    number: Array  # among all splits, which fixes its random numbers however they are grouped
    p: Array  # the probability of the lighter half, so that a tiny one keeps its digits
    which: Array  # the same, as a position among the distinct probabilities
    lighter: Array  # the bin of that half
    heavier: Array


class Flows(NamedTuple):
    bins: Array  # [row]: where its arms go first
    groups: Groups
    skippable: Array  # the numbers of the groups at the first depth
    tables: BinomialTables | None
    beyond: Array | None  # the least number of arms that is too many for the tables, if any is


class _Depth(NamedTuple):
    """The splits at one depth. Their halves are named as in `_halvings`."""

    p: np.ndarray
    lighter: np.ndarray
    heavier: np.ndarray


def distinct_rows(kernel: sparse.csr_array) -> np.ndarray:
    """[row]: the first row that is identical to it."""
    seen: dict[bytes, int] = {}
    spans = map(slice, kernel.indptr[:-1].tolist(), kernel.indptr[1:].tolist())
    texts = (kernel.indices[span].tobytes() + kernel.data[span].tobytes() for span in spans)
    return np.array([seen.setdefault(text, row) for row, text in enumerate(texts)])


def _halvings(kernel: sparse.csr_array, typical: np.ndarray) -> tuple[np.ndarray, list[_Depth]]:
    """Where each row's arms go first, and the splits by depth, the fullest first.

    A place is named by its state, or else by the number of states plus its number among the splits.
    """
    distinct, merged = np.unique(distinct_rows(kernel), return_inverse=True)
    begin, end = kernel.indptr[distinct], kernel.indptr[distinct + 1]
    typical, data = np.bincount(merged, typical), np.append(kernel.data, 0)
    count, names, chances = kernel.shape[1], [], []
    while len(begin):
        split = np.flatnonzero(end - begin > 1)
        split = split[np.argsort(-typical[split], kind="stable")]
        names.append(kernel.indices[begin].astype(np.int64))
        names[-1][split] = count + np.arange(len(split))
        begin, end, count = begin[split], end[split], count + len(split)
        middle = (begin + end) // 2
        halves = np.add.reduceat(data, np.column_stack([begin, middle, end]).ravel())
        first, second = halves[0::3], halves[1::3]
        p, swap = np.minimum(first, second) / (first + second), first > second
        chances.append(p)
        typical = np.concatenate([typical[split] * p, typical[split] * (1 - p)])
        begin = np.concatenate([np.where(swap, middle, begin), np.where(swap, begin, middle)])
        end = np.concatenate([np.where(swap, end, middle), np.where(swap, middle, end)])
    depths = [_Depth(p, *np.split(own, 2)) for p, own in zip(chances, names[1:], strict=False)]
    return names[0][merged], depths


def build(kernel: sparse.csr_array, most: int, typical: np.ndarray) -> Flows:
    """The plan for probabilities [row, next], where no row ever holds more than `most` arms.

    Rows that are `typical`ly [row] about as full are grouped, so that empty ones can be skipped.
    """
    size, (firsts, depths) = kernel.shape[1], _halvings(kernel, typical)
    sizes = np.array([len(depth.p) for depth in depths], int)
    widest = int(sizes.max(initial=1))
    width = min(widest, max(_GROUP, sizes.sum() // _MOST_GROUPS)) if on_cpu() else widest
    room = -(-sizes // width) * width
    places = np.arange(sizes.sum()) + np.repeat((room - sizes).cumsum() - (room - sizes), sizes)
    bins = np.append(np.arange(size), size + places).astype(np.int32)

    def grouped(values: np.ndarray) -> Array:
        filled = np.zeros(room.sum(), values.dtype)
        filled[places] = values
        return jnp.asarray(filled.reshape(-1, width))

    none = _Depth(np.zeros(0), np.zeros(0, int), np.zeros(0, int))
    p, lighter, heavier = map(np.concatenate, zip(none, *depths, strict=True))
    distinct, which = np.unique(p, return_inverse=True)
    parts = np.arange(len(p)), p, which.astype(np.int32), bins[lighter], bins[heavier]
    skippable = jnp.arange(room[:1].sum() // width, dtype=jnp.int32)
    tables, beyond = build_tables(distinct, most) if len(p) else None, None
    if tables is None and len(skippable) > 1:  # where many rows are, some hold few arms
        tables, beyond = build_tables(distinct, _FEW_ARMS - 1), jnp.int32(_FEW_ARMS)
    return Flows(jnp.asarray(bins[firsts]), Groups(*map(grouped, parts)), skippable, tables, beyond)


def flow(flows: Flows, stream: Array, visits: tuple[Array, ...]) -> Array:
    """[state, ...]: where the arms go, from the numbers of them that take each action."""
    size, (count, width) = len(visits[0]), flows.groups.p.shape
    bins = jnp.zeros((size + count * width, *visits[0].shape[1:]), visits[0].dtype)
    for first_bins, arms in zip(rows.apart(flows.bins, len(visits)), visits, strict=True):
        bins = add_at(bins, first_bins, arms)

    def split(bins: Array, turn: Array | int, n: Array) -> Array:
        group = Groups._make(part[turn] for part in flows.groups)
        drawn = barrier(_lighter_half(flows, group, stream, n))
        return add_at(add_at(bins, group.lighter, drawn), group.heavier, n - drawn)

    def waiting(bins: Array, turn: Array | int) -> Array:
        return barrier(
            lax.dynamic_slice_in_dim(bins, size + turn * width, width, allow_negative_indices=False)
        )

    if count <= 2 or not on_cpu():
        for turn in range(count):
            bins = split(bins, turn, waiting(bins, turn))
        return bins[:size]

    # The turn after each: the next one, or past the empty groups that end the first depth.
    first_depth = barrier(bins[size : size + flows.skippable.shape[0] * width])
    occupied = first_depth.reshape(len(flows.skippable), -1).max(axis=1) > 0
    end = jnp.where(occupied, flows.skippable + 1, 0).max()

    def one_group(turn: Array, bins: Array) -> Array:
        turn = barrier(jnp.where(turn < end, turn, turn - end + len(flows.skippable)))
        return split(bins, turn, waiting(bins, turn))

    return lax.fori_loop(jnp.int32(0), end + count - len(flows.skippable), one_group, bins)[:size]


def _lighter_half(flows: Flows, group: Groups, stream: Array, n: Array) -> Array:
    """Each element's own n decides how it is drawn, so that replicates stay independent."""
    places, tables = unimodal.Places(stream, per_slot(group.number, n)), flows.tables

    def computed(n: Array) -> Array:
        law = unimodal.Binomial(n.astype(jnp.float64), per_slot(group.p, n))
        return unimodal.draw(law, places).astype(n.dtype)

    if tables is None:
        return computed(n)
    looked_up = partial(from_tables, tables, places, per_slot(group.which, n))
    if flows.beyond is None:
        return looked_up(n)
    few = jnp.where(n < flows.beyond, n, 0)
    return computed(n - few) + lax.cond(few.max() > 0, looked_up, jnp.zeros_like, few)
