"""One transition for a whole population: a multinomial draw for each row, added up by target.

Identical rows are merged first. Each row's targets are then halved again and again, with one
binomial draw for each split, and all splits at the same depth are drawn together.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from lipjax import rows
from lipjax.sampling import philox
from lipjax.sampling.binomial import Tables, binomial, build_tables, from_tables
from lipjax.sampling.fusion import stored
from lipjax.sampling.select import add_up, gather, per_slot


class Stage(NamedTuple):
    nodes: Array  # [split]: what is split, among the nodes that the stage before made
    p: Array  # [split]: the probability of the first half
    which: Array  # [split]: the same, as a position among the distinct probabilities
    leaves: Array  # the nodes that have one target left
    targets: Array  # and those targets


class Flows(NamedTuple):
    merged: Array  # [row]: the first row that is identical to it
    stages: tuple[Stage, ...]
    tables: Tables | None


def distinct_rows(kernel: sparse.csr_array) -> np.ndarray:
    """[row]: the first row that is identical to it."""
    seen: dict[bytes, int] = {}
    spans = map(slice, kernel.indptr[:-1].tolist(), kernel.indptr[1:].tolist())
    texts = (kernel.indices[span].tobytes() + kernel.data[span].tobytes() for span in spans)
    return np.array([seen.setdefault(text, row) for row, text in enumerate(texts)])


def build(kernel: sparse.csr_array, most: int) -> Flows:
    """The plan for probabilities [row, next], where no row ever holds more than `most` arms."""
    merged = distinct_rows(kernel)
    begin = kernel.indptr[:-1]
    end = np.where(merged == np.arange(len(merged)), kernel.indptr[1:], begin)
    data, plans = np.append(kernel.data, 0), []
    while len(begin):
        leaves, nodes = np.flatnonzero(end - begin == 1), np.flatnonzero(end - begin > 1)
        targets = kernel.indices[begin[leaves]]
        begin, end = begin[nodes], end[nodes]
        middle = (begin + end) // 2
        halves = np.add.reduceat(data, np.column_stack([begin, middle, end]).ravel())
        first, second = halves[0::3], halves[1::3]
        # The lighter half is the one drawn, so that a tiny probability keeps its digits.
        swap = first > second
        plans.append((nodes, np.minimum(first, second) / (first + second), leaves, targets))
        begin, end = (
            np.concatenate([np.where(swap, b, a), np.where(swap, a, b)])
            for a, b in ((begin, middle), (middle, end))
        )
    distinct = np.unique(np.concatenate([plan[1] for plan in plans]))

    def ints(values: np.ndarray) -> Array:
        return jnp.asarray(values, jnp.int32)

    stages = tuple(
        Stage(ints(nodes), jnp.asarray(p), ints(distinct.searchsorted(p)), ints(leaves), ints(to))
        for nodes, p, leaves, to in plans
    )
    return Flows(ints(merged), stages, build_tables(distinct, most) if len(distinct) else None)


def flow(flows: Flows, stream: Array, visits: Array) -> Array:
    """int64 [state, ...]: where the arms go, from the numbers of them in each row."""
    made, arrivals = add_up(visits, flows.merged, len(visits)), []
    for depth, stage in enumerate(flows.stages):
        arrivals.append(gather(made, stage.leaves))
        if len(stage.nodes):
            n, own = stored(gather(made, stage.nodes)), philox.branch(stream, depth)
            if flows.tables is None:
                first = binomial(own, n, per_slot(stage.p, n))
            else:
                first = from_tables(flows.tables, own, n, stage.which)
            made = stored(jnp.concatenate([first, n - first]))
    targets = jnp.concatenate([stage.targets for stage in flows.stages])
    return add_up(jnp.concatenate(arrivals), targets, len(visits) // rows.N_ACTIONS)
