"""Long-run averages and biases of a batch of Markov chains, periodic or reducible ones included.

With G = P − I, the limiting matrix P* and the deviation matrix H (Puterman, *Markov Decision
Processes*, appendix A) both come from one matrix,

    A = −G + Σ over closed classes c of  1_c · e_ref(c)ᵀ,

which is regular however many classes there are, and whichever state stands for each. Where a
chain is nearly reducible, A is nearly singular, and an elimination that never subtracts takes over.
"""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components, dijkstra

FRAGILE = 1e4  # a solve that magnifies errors by more than this for each state is not relied on
_KEEP_FACTORS = 48  # states. From here on, keeping the factors beats a batched solve
_PANEL = 64  # states whose removal is applied to the rest as one matrix product
_LEAST_PIVOT = 1e-300  # stands in for a probability of leaving that has underflowed
_LEAST_SQUARED_PIVOT = 1e-150  # the same where a product of two must not overflow
_RARITY_SOURCES = 8  # states from which the likeliest paths are followed


def generator(transitions: np.ndarray) -> np.ndarray:
    """P − I for [..., state, next]. The diagonal is minus the rest of its row: a chain that moves
    with probability 1e-12 would lose most of its digits in P[x, x] − 1."""
    rates = transitions.copy()
    diagonal = np.einsum("...ii->...i", rates)
    diagonal[...] = 0
    diagonal[...] = -rates.sum(axis=-1)
    return rates


def closed_classes(edges: np.ndarray) -> np.ndarray:
    """For graphs [chain, state, next], the first state of each state's closed class, or −1."""
    count, size, _ = edges.shape
    k, x, y = np.nonzero(edges)
    source, target = k * size + x, k * size + y
    graph = sparse.csr_array((np.ones(len(k), bool), (source, target)), shape=(count * size,) * 2)
    _, component = connected_components(graph, connection="strong")
    first = np.unique(component, return_index=True)[1] % size
    leaving = component[source] != component[target]
    first[component[source[leaving]]] = -1
    return first[component].reshape(count, size)


def has_hub(edges: np.ndarray) -> np.ndarray:
    """[chain]: whether some state is one step from all others, which rules out a second class."""
    return np.asarray((edges | np.eye(edges.shape[-1], dtype=bool)).all(axis=-2).any(axis=-1))


def rarity_bits(transitions: np.ndarray) -> int:
    """For an arm [state, action, next], −log₂ of the chance of its rarest passage: the likeliest
    path between two far states, under one action."""
    size = len(transitions)
    sources = np.unique(np.linspace(0, size - 1, _RARITY_SOURCES).astype(int))
    x, action, y = np.nonzero(transitions)
    lengths = np.maximum(-np.log2(transitions[x, action, y]), _LEAST_PIVOT)  # 0 would be no edge
    graph = sparse.csr_array((lengths, (action * size + x, action * size + y)), (2 * size,) * 2)
    distances = dijkstra(graph, indices=np.append(sources, sources + size))
    return math.ceil(distances[np.isfinite(distances)].max())


class Chains:
    """Chains given by their generators [chain, state, next]. Vectors are [chain, state, column].

    `growth` [chain] estimates how much a solve magnifies errors. `fragile` [chain] marks the nearly
    reducible chains, which are eliminated without subtraction if anything is asked of them.
    """

    def __init__(self, rates: np.ndarray) -> None:
        count, size, _ = rates.shape
        edges = rates > 0
        self.classes = np.zeros((count, size), int)
        if (unsure := ~has_hub(edges)).any():
            self.classes[unsure] = closed_classes(edges[unsure])
        self.unichain = (self.classes == np.arange(size)).sum(axis=1) == 1
        self._rates, self._found_classes = rates, self.classes.copy()
        self.classes[self.unichain] = 0
        self._member = self.classes[:, :, None] == np.arange(size)
        # The added column is scaled to the chain's rates, or it would round slow ones away.
        fastest = -np.einsum("kii->ki", rates).min(axis=1)
        self.pace = np.where(fastest > 0, fastest, 1)  # [chain]
        self._unit = self.pace[:, None, None]
        self._matrix = self._member - rates / self._unit
        self._factors = None
        if size >= _KEEP_FACTORS or count == 1:
            self._factors = [_factor(matrix) for matrix in self._matrix]
        self.growth = self._probe() if size > 2 else np.ones(count)
        self.fragile = ~(self.growth < FRAGILE * size)
        for k in self.fragile.nonzero()[0]:  # these are replaced by ones that are safe to solve
            self.growth[k] = 1
            self._matrix[k] = np.eye(size)
            if self._factors:
                self._factors[k] = np.eye(size), np.arange(size, dtype=np.int32)

    @property
    def plain(self) -> np.ndarray:
        """[chain]: whether it has one closed class, and is far from having several."""
        return self.unichain & ~self.fragile

    @property
    def horizon(self) -> np.ndarray:
        """[chain]: about how many steps it takes to forget its start."""
        steps = self.growth / self.pace
        for k, own in self._eliminated.items():
            steps[k] = own.visits.sum(axis=1).max()
        return steps

    @cached_property
    def _eliminated(self) -> dict[int, "_FundamentalMatrices"]:
        fragile = self.fragile.nonzero()[0].tolist()
        return {k: _FundamentalMatrices.of(self._rates[k], self._found_classes[k]) for k in fragile}

    def _probe(self) -> np.ndarray:
        """[chain]: the size of the solution for right sides of size 1 that follow no pattern."""
        count, size, _ = self._matrix.shape
        sides = probes(size).repeat(count, axis=0)
        singular = np.zeros(count, bool)
        try:
            solution = self._solve(sides)
        except np.linalg.LinAlgError:
            singular = np.linalg.slogdet(self._matrix).sign == 0
            self._matrix[singular] = np.eye(size)
            solution = self._solve(sides)
        growth = np.abs(solution).reshape(count, -1).max(axis=1)
        return np.where(singular, np.inf, np.maximum(growth, 1))

    def _solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        if self._factors is None:
            return np.linalg.solve(self._matrix.mT if transposed else self._matrix, right)
        pairs = zip(self._factors, right, strict=True)
        plain = int(not transposed)  # the factors are those of the transpose
        return np.array([lapack.dgetrs(*lu, b, trans=plain)[0] for lu, b in pairs])

    @cached_property
    def _stationary(self) -> np.ndarray:
        """[chain, state]: the stationary laws of all closed classes, added together."""
        references = np.einsum("kii->ki", self._member).astype(float)
        return np.maximum(self._solve(references[..., None], transposed=True)[..., 0], 0)

    def limit(self, start: np.ndarray) -> np.ndarray:
        """[chain, state]: the long-run share of time in each state, from the law `start`."""
        law = self._stationary.copy()
        if not self.unichain.all():
            reached = np.einsum("kx,kxc->kc", start, self._solve(self._member.astype(float)))
            law *= np.einsum("kxc,kc->kx", self._member, reached)
        law[self._found_classes < 0] = 0  # transient states, where only rounding leaves any mass
        for k, own in self._eliminated.items():
            law[k] = start[k] @ own.limit
        return law

    def _average(self, values: np.ndarray) -> np.ndarray:
        by_class = self._member.mT @ (self._stationary[..., None] * values)
        return self._solve(self._member @ by_class)

    def gain_and_bias(self, values: np.ndarray, centred: bool) -> tuple[np.ndarray, np.ndarray]:
        """P* values and H values. Unless `centred`, the bias may be off by a constant."""
        if self.unichain.all() and not centred:
            solution = self._solve(values)
            gain = solution[:, :1].repeat(solution.shape[1], axis=1)
            bias = (solution - gain) / self._unit
        else:
            gain = self._average(values)
            bias = self._solve(values - gain) / self._unit
            bias -= self._average(bias)
        for k, own in self._eliminated.items():
            gain[k] = own.limit @ values[k]
            bias[k] = own.visits @ (values[k] - gain[k])
            bias[k] -= own.limit @ bias[k]
        return gain, bias


class _FundamentalMatrices(NamedTuple):
    """One chain's matrices, with every entry accurate to its own size."""

    limit: np.ndarray  # P*
    visits: np.ndarray  # expected visits before the chain reaches a class's reference state

    @classmethod
    def of(cls, rates: np.ndarray, classes: np.ndarray) -> "_FundamentalMatrices":
        moves = np.maximum(rates, 0)
        if not classes.any():  # a chain with a hub was not searched for its class
            classes = closed_classes(moves[None] > 0)[0]
        members = [np.flatnonzero(classes == first) for first in np.unique(classes[classes >= 0])]
        laws = np.zeros((len(members), len(moves)))
        for law, own in zip(laws, members, strict=True):
            law[own] = stationary(moves[np.ix_(own, own)])
        references = laws.argmax(axis=1)
        rest = np.setdiff1d(np.arange(len(moves)), references)
        # Gauss–Jordan on [moves among the rest | to the references | I]. A pivot is the sum of
        # what leaves its state, in place of 1 minus what stays.
        inner = len(rest)
        table = np.hstack([moves[np.ix_(rest, [*rest, *references])], np.eye(inner)])
        for j in range(inner):
            table[j, j] = 0
            table[j] /= max(table[j, : len(moves)].sum(), _LEAST_SQUARED_PIVOT)
            column = table[:, j].copy()
            table[:, j] = 0
            table += np.outer(column, table[j])
        limit, visits = np.zeros((2, *moves.shape))
        limit[references] = laws
        limit[rest] = table[:, inner : len(moves)] @ laws
        visits[np.ix_(rest, rest)] = table[:, len(moves) :]
        return cls(limit, visits)


def stationary(chain: np.ndarray) -> np.ndarray:
    """The stationary law of an irreducible chain, with every entry accurate to its own size.

    This is the elimination of Grassmann, Taksar and Heyman (1985), which never subtracts. States
    are removed from the last, in panels whose effect on the rest is one matrix product.
    """
    size, p = len(chain), chain.copy()
    leaving = np.ones(size)
    for top in range(size, 1, -_PANEL):
        low = max(top - _PANEL, 1)
        for k in range(top - 1, low - 1, -1):
            done = slice(k + 1, top)
            p[k, :k] += p[k, done] @ p[done, :k]
            p[:k, k] += p[:k, done] @ p[done, k]
            leaving[k] = max(p[k, :k].sum(), _LEAST_PIVOT)
            p[k, :k] /= leaving[k]
        p[:low, :low] += p[:low, low:top] @ p[low:top, :low]
    law = np.zeros(size)
    law[0] = 1
    for k in range(1, size):
        law[k] = law[:k] @ p[:k, k] / leaving[k]
        law[: k + 1] /= law[: k + 1].sum()
    return law


@lru_cache(maxsize=32)
def probes(size: int) -> np.ndarray:
    """[1, state, 2]. A single probe could happen to miss the direction that grows."""
    return np.cos(np.arange(size)[None, :, None] ** 2 + np.array([1.0, 2.5]))


def _factor(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # LAPACK reads a C-ordered matrix as its transpose, so factoring that saves a copy.
    factors, pivots, _ = lapack.dgetrf(matrix.T)  # `Chains` finds singular matrices itself
    return factors, pivots
