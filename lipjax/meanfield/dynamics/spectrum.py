"""Eigenvalues of matrices that are far from normal, as the Jacobian of a queue is.

Rounding moves the eigenvalues of a birth-death chain of 200 states in their second digit. A
diagonal change of basis leaves them alone and makes that matrix symmetric. In general we take the
diagonal that minimises the Frobenius norm, and with it the departure from normality (Osborne,
1960). LAPACK's own balancing stops far short of it, since it improves one state at a time.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

_NEWTON_STEPS = 60
_BALANCED = 1e-8  # of the squared Frobenius norm: a step that promises less is not taken
_DAMPING = 1e-12  # of that norm, added to the Hessian, which is singular along a common scale
_SHORTEST_STEP = 1e-6  # of Newton's


def eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """Those of each irreducible block, found in its own best basis."""
    labels = connected_components(sparse.csr_array(matrix != 0), connection="strong")[1]
    sizes = np.bincount(labels)
    found = [np.diagonal(matrix)[sizes[labels] == 1]]
    for label in np.flatnonzero(sizes > 1):
        block = matrix[np.ix_(labels == label, labels == label)]
        found.append(np.linalg.eigvals(_balanced(block)))
    return np.concatenate(found)


def _balanced(matrix: np.ndarray) -> np.ndarray:
    """Newton's method on Σ a(x,y)²·exp(d(y) − d(x)), which is convex in the log scales d."""
    size = len(matrix)
    sources, targets = np.nonzero(matrix - np.diag(np.diagonal(matrix)))
    logs = 2 * np.log(np.abs(matrix[sources, targets]))
    largest = logs.max()

    def squares(scales: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", under="ignore"):  # a step that overflows is halved
            return np.exp(logs - largest + scales[targets] - scales[sources])

    scales = np.zeros(size)
    for _ in range(_NEWTON_STEPS):
        weights = np.zeros((size, size))
        weights[sources, targets] = squares(scales)
        total, into, out_of = weights.sum(), weights.sum(axis=0), weights.sum(axis=1)
        hessian = np.diag(into + out_of + _DAMPING * total) - weights - weights.T
        step = linalg.cho_solve(linalg.cho_factor(hessian), out_of - into)
        if step @ (out_of - into) < _BALANCED * total:
            break
        length = 1.0
        while length > _SHORTEST_STEP and not squares(scales + length * step).sum() < total:
            length /= 2
        if length <= _SHORTEST_STEP:
            break
        scales += length * step
    balanced = matrix.copy()
    entries = np.exp((logs + scales[targets] - scales[sources]) / 2)
    balanced[sources, targets] = np.copysign(entries, matrix[sources, targets])
    return balanced
