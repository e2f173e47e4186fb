"""Draws from tilted laws: a population's moves, and the choice among tied arms.

Arrays are [slot, lane], and each lane has a stream of its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from lipjax.sampling import philox
from lipjax.sampling.binomial import binomial
from lipjax.sampling.fusion import barrier
from lipjax.sampling.select import add_up, gather

_MAX_GAIN = 20.0  # the odds of tied arms differ by at most e^±20, so every round can make progress
_CENTRING_STEPS = 2


class Tree(NamedTuple):
    """Each distinct row's targets, halved again and again, with one binomial draw for each split.

    Nodes are numbered: one that stays empty, then for each depth the first halves and the second
    halves, and then the roots. Depths are padded to one width, so that a loop can run over them.
    """

    roots: np.ndarray  # [row]: its node. Identical rows share one
    parents: np.ndarray  # [depth, split]: the node that is split
    leaves: np.ndarray  # [leaf]: the nodes that have one target
    targets: np.ndarray  # [leaf]


class Splits(NamedTuple):
    """A `Tree`, with what the host needs to give it probabilities."""

    tree: Tree
    distinct: sparse.csr_array  # [root, next state]
    halves: sparse.csr_array  # [half·depth·split, next state]: what each half holds, untilted

    @classmethod
    def of(cls, kernel: sparse.csr_array) -> "Splits":
        """For probabilities [row, next state]."""
        seen: dict[bytes, int] = {}
        spans = map(slice, kernel.indptr[:-1].tolist(), kernel.indptr[1:].tolist())
        contents = (kernel.indices[span].tobytes() + kernel.data[span].tobytes() for span in spans)
        roots = np.array([seen.setdefault(content, len(seen)) for content in contents])
        distinct = kernel[np.unique(roots, return_index=True)[1]]
        layers = [np.column_stack([distinct.indptr[:-1], distinct.indptr[1:]])]
        while len(wide := layers[-1][np.diff(layers[-1])[:, 0] > 1]):
            layers.append(_halved(distinct.data, wide))
        depth, width = len(layers) - 1, max((len(layer) // 2 for layer in layers[1:]), default=0)
        numbers = [1 + 2 * depth * width + np.arange(len(seen))]
        parents, spans_of = np.zeros((depth, width), int), np.zeros((2, depth, width, 2), int)
        for level, layer in enumerate(layers[1:]):
            count = len(layer) // 2
            parents[level, :count] = numbers[-1][np.diff(layers[level])[:, 0] > 1]
            spans_of[:, level, :count] = layer.reshape(2, count, 2)
            first = 1 + 2 * width * level + np.arange(count)
            numbers.append(np.concatenate([first, first + width]))
        every = np.vstack(layers)
        single = np.diff(every)[:, 0] == 1
        leaves, targets = np.concatenate(numbers)[single], distinct.indices[every[single, 0]]
        parts = numbers[0][roots], parents, leaves, targets
        tree = Tree(*(part.astype(np.int32) for part in parts))
        return cls(tree, distinct, _entries(distinct, spans_of.reshape(-1, 2)))

    @property
    def draws(self) -> int:
        """The binomial draws of one step."""
        return self.distinct.nnz - self.distinct.shape[0]

    def chances(self, tilts: np.ndarray) -> np.ndarray:
        """[step, depth, split]: the probability of the first half, for tilts θ [step, state]."""
        weights = (self.halves @ np.exp(tilts).T).reshape(2, *self.tree.parents.shape, len(tilts))
        total = weights.sum(axis=0)
        return np.moveaxis(weights[0] / np.where(total > 0, total, 1), -1, 0)

    def cumulants(self, tilts: np.ndarray) -> np.ndarray:
        """[step, row]: log Σ p(y|row)·exp θ(y). Small values keep their relative precision."""
        change = self.distinct @ np.expm1(tilts).T
        far = np.log(self.distinct @ np.exp(tilts).T)
        by_root = np.where(change > -0.5, np.log1p(np.maximum(change, -0.5)), far)
        return by_root[self.tree.roots - self.tree.roots.min()].T


def _halved(data: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """The first halves of spans [span, 2] of `data`, and then their second halves.

    The lighter half comes first, and is the one drawn, so a tiny probability keeps its digits.
    """
    middle = spans.sum(axis=1) // 2
    edges = np.column_stack([spans[:, 0], middle, spans[:, 1]])
    sums = np.add.reduceat(np.append(data, 0), edges.ravel()).reshape(-1, 3)
    swap, left, right = sums[:, :1] > sums[:, 1:2], edges[:, :2], edges[:, 1:]
    return np.vstack([np.where(swap, right, left), np.where(swap, left, right)])


def _entries(matrix: sparse.csr_array, spans: np.ndarray) -> sparse.csr_array:
    """A row for each span [span, 2] of a matrix's non-zeros."""
    sizes = spans[:, 1] - spans[:, 0]
    starts = np.append(0, sizes.cumsum())
    chosen = np.arange(starts[-1]) + np.repeat(spans[:, 0] - starts[:-1], sizes)
    parts = matrix.data[chosen], matrix.indices[chosen], starts
    return sparse.csr_array(parts, shape=(len(spans), matrix.shape[1]))


def move(tree: Tree, chances: Array, stream: Array, visits: Array, n_states: int) -> Array:
    """int64 [state, lane]: where the arms of each row go, for `chances` [depth, split]."""
    depth, width = tree.parents.shape
    nodes = add_up(visits, jnp.asarray(tree.roots), 1 + 2 * depth * width + len(visits))

    def split(nodes: Array, level: Array) -> tuple[Array, None]:
        arms = barrier(gather(nodes, jnp.asarray(tree.parents)[level]))
        first = binomial(philox.branch(stream, level), arms, chances[level][:, None])
        halves = jnp.concatenate([first, arms - first])
        return lax.dynamic_update_slice_in_dim(nodes, halves, 1 + 2 * width * level, 0), None

    if depth:
        nodes, _ = lax.scan(split, nodes, jnp.arange(depth))
    return add_up(gather(nodes, jnp.asarray(tree.leaves)), jnp.asarray(tree.targets), n_states)


def lane_sums(values: Array) -> Array:
    """[lane]: floats [slot, lane], added as whole multiples of a tiny unit.

    XLA orders a sum by the array's shape, which would let batching show in a float's last digit.
    """
    values = barrier(values)
    largest = jnp.abs(values).max(axis=0)
    unit = barrier(jnp.where(largest > 0, largest, 1) * (len(values) / 2**62))
    return jnp.rint(values / unit).astype(jnp.int64).sum(axis=0) * unit


class _Choice(NamedTuple):
    taken: Array  # [colour, lane]
    pool: Array  # [colour, lane]: the items still in question
    left: Array  # [lane]: how many of them are to be taken
    log_ratio: Array  # [lane]
    turn: Array


def choose(stream: Array, counts: Array, drawn: Array, gains: Array) -> tuple[Array, Array]:
    """Take `drawn` items, favouring colours by exp(gains), with the log likelihood ratio.

    Weighted by exp of that ratio, the colours are hypergeometric. Untilted, each round marks the
    items independently, and goes on among the marked ones if they are too many, or else among the
    others. Here each colour's odds of a mark are tilted, and scaled so that as many marks are
    expected as before. Tilting every round keeps the ratio's spread from growing with N,
    if the first round's gains need next to no scaling. Those of later rounds are scaled exactly
    enough, since nearly all of their items are marked, or nearly none.
    """
    gains = jnp.clip(gains, -_MAX_GAIN, _MAX_GAIN)
    favour = barrier(jnp.exp(gains))

    def is_open(choice: _Choice) -> Array:
        total = choice.pool.sum(axis=0)
        return (choice.left > 0) & (choice.left < total) & (choice.pool.max(axis=0) < total)

    def mark(choice: _Choice) -> _Choice:
        open_, pool = is_open(choice), choice.pool.astype(jnp.float64)
        share = jnp.where(open_, choice.left / jnp.maximum(pool.sum(axis=0), 1), 0)

        def centre(scale: Array, _: None) -> tuple[Array, None]:
            unmarked = pool / (1 - share + share * scale * favour)
            return jnp.where(open_, lane_sums(unmarked) / lane_sums(unmarked * favour), 1), None

        scale, _ = lax.scan(centre, jnp.ones_like(share), length=_CENTRING_STEPS)
        growth = barrier(share * (scale * favour - 1))
        chance = jnp.minimum(share * scale * favour / (1 + growth), 1)
        marked = binomial(barrier(philox.bits(stream, choice.turn)), choice.pool, chance)
        terms = pool * barrier(jnp.log1p(growth)) - marked * (gains + jnp.log(scale))
        too_many = marked.sum(axis=0) > choice.left
        accepted = jnp.where(too_many, 0, marked)
        return _Choice(
            choice.taken + accepted,
            jnp.where(too_many, marked, choice.pool - marked),
            choice.left - accepted.sum(axis=0),
            choice.log_ratio + lane_sums(terms),
            choice.turn + 1,
        )

    start = _Choice(jnp.zeros_like(counts), counts, drawn, jnp.zeros(drawn.shape), jnp.int32(0))
    end = lax.while_loop(lambda choice: is_open(choice).any(), mark, start)
    return end.taken + jnp.minimum(end.pool, end.left), end.log_ratio
