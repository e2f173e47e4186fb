"""Long-run averages and biases of a batch of Markov chains, periodic or reducible ones included.

With G = P − I, the limiting matrix P* and the deviation matrix H (Puterman, *Markov Decision
Processes*, appendix A) both come from one matrix,

    A = −G + Σ over closed classes c of  1_c · e_ref(c)ᵀ,

which is regular however many classes there are, and whichever state stands for each.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components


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
    first[component[source[component[source] != component[target]]]] = -1
    return first[component].reshape(count, size)


def has_hub(edges: np.ndarray) -> np.ndarray:
    """[chain]: whether some state is one step from all others, which rules out a second class."""
    return np.asarray((edges | np.eye(edges.shape[-1], dtype=bool)).all(axis=-2).any(axis=-1))


class Chains:
    """Chains given by their generators [chain, state, next]. Vectors are [chain, state, column]."""

    def __init__(self, rates: np.ndarray) -> None:
        count, size, _ = rates.shape
        edges = rates > 0
        self.classes = np.zeros((count, size), int)
        if (unsure := ~has_hub(edges)).any():
            self.classes[unsure] = closed_classes(edges[unsure])
        self.unichain = (self.classes == np.arange(size)).sum(axis=1) == 1
        self.classes[self.unichain] = 0
        self._member = self.classes[:, :, None] == np.arange(size)
        # The added column is scaled to the chain's rates, or it would round slow ones away.
        fastest = -np.einsum("kii->ki", rates).min(axis=1)
        self._unit = np.where(fastest > 0, fastest, 1)[:, None, None]
        self._matrix = self._member - rates / self._unit
        large = size >= 48  # from here on, keeping the factors beats a batched solve
        self._factors = [_factor(matrix) for matrix in self._matrix] if large else None

    def _solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        if self._factors is None:
            return np.linalg.solve(self._matrix.mT if transposed else self._matrix, right)
        pairs = zip(self._factors, right, strict=True)
        return np.array(
            [linalg.lu_solve(lu, b, int(not transposed), False, False) for lu, b in pairs]
        )

    def stationary(self) -> np.ndarray:
        """[chain, state]: the stationary laws of all closed classes, added together."""
        references = np.einsum("kii->ki", self._member).astype(float)
        return np.maximum(self._solve(references[..., None], transposed=True)[..., 0], 0)

    def limit(self, start: np.ndarray) -> np.ndarray:
        """[chain, state]: the long-run share of time in each state, from the law `start`."""
        law = self.stationary()
        if self.unichain.all():
            return law
        reached = np.einsum("kx,kxc->kc", start, self._solve(self._member.astype(float)))
        return law * np.einsum("kxc,kc->kx", self._member, reached)

    def average(self, values: np.ndarray) -> np.ndarray:
        """P* values: the long-run average from each state."""
        by_class = self._member.mT @ (self.stationary()[..., None] * values)
        return self._solve(self._member @ by_class)

    def gain_and_bias(self, values: np.ndarray, centred: bool) -> tuple[np.ndarray, np.ndarray]:
        """P* values and H values. Unless `centred`, the bias may be off by a constant."""
        if self.unichain.all() and not centred:
            solution = self._solve(values)
            gain = np.broadcast_to(solution[:, :1], solution.shape)
            return gain, (solution - gain) / self._unit
        gain = self.average(values)
        bias = self._solve(values - gain) / self._unit
        return gain, bias - self.average(bias)


def _factor(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # LAPACK reads a C-ordered matrix as its transpose, so factoring that saves a copy.
    return linalg.lu_factor(matrix.T, check_finite=False)
