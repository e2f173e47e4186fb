"""A proof that the mean-field map has a global attractor.

The map is continuous, so F(μ) − F(ν) is μ − ν times an average of Jacobians along the segment
between them. Each Jacobian is an average of finitely many *pieces*: one for a level with a single
state, and two for each state of a tied level. If every long enough product of pieces contracts the
vectors that sum to zero within each type, then any two orbits merge, and one of them is a fixed
point.

Two things make that easier to show. Levels that no orbit splits after some time are dropped, and
products are measured in an ellipsoidal norm fitted to the pieces as well as in the L1 norm.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import null_space

from lipjax.meanfield.dynamics.field import Field

MAX_STATES = 64
_WORK = 6e7  # bounds (products examined) × states³
_MOST_PRODUCTS = 1e5
_LONGEST_PRODUCT = 200
_MARGIN = 1e-9  # a norm contracts only if it is this far below 1
_HOPELESS = 1e6  # a product with a norm this large is not extended
_EPS = float(np.finfo(float).eps)
_QUICK_TRY = 0.005  # of the work, spent before any level is dropped
_CLEAR_OF_BUDGET = 1e-7  # of all arms: how far a bound on a mass must stay from the budget
_DIVERGED = 1e3  # of all arms: a bound this loose can cut nothing
_NONZERO = 1e-12  # keeps the fitted norms, which are about 1, and their forms from vanishing
_ROUNDNESS = 1e-4  # of the ellipsoid's trace is a sphere, which bounds its condition number
_EVEN_WEIGHT = 0.02  # of the weights stays spread over all pieces

Norm = Callable[[np.ndarray], np.ndarray]


def prove(field: Field, mu: np.ndarray) -> str | None:
    """The certificate in words, or None if none was found. μ is a fixed point."""
    if field.size > MAX_STATES or not field.is_ranked:
        return None
    exhausted = field.running(mu)[-1:].sum() > 0 and field.n_eligible > field.levels.max()
    levels = range(field.n_eligible if exhausted else field.n_eligible + 1)
    if found := contracts(field, levels, effort=_QUICK_TRY):
        return found
    levels = _levels_still_split(field, mu, levels)
    if found := contracts(field, levels):
        count = _counted(len(levels), "priority level")
        return f"every orbit comes to split only {count}, and there {found}"
    return None


def contracts(field: Field, levels: range, effort: float = 1.0) -> str | None:
    """Whether all long products of the pieces of these split levels contract, and in which norm."""
    if field.size > MAX_STATES or not field.is_ranked:
        return None
    pieces = np.array(list(_pieces(field, levels))) - field.conserved
    pieces -= pieces @ field.conserved
    if len(pieces) == 1:
        length = _power_that_contracts(pieces[0])
        return f"the map is affine and contracts within {length} steps" if length else None
    budget = effort * min(_WORK / field.size**3, _MOST_PRODUCTS)
    first, second = np.nonzero(np.triu(field.conserved, 1))

    def l1(products: np.ndarray) -> np.ndarray:
        differences = np.abs(products[:, first] - products[:, second]).sum(axis=2)
        return differences.max(axis=1, initial=0) / 2

    name, length = "the L1 norm", _longest_product(pieces, l1, budget / 4, 1.0)
    if not length and effort >= 1:
        fitted, distortion = _in_fitted_basis(field, pieces)
        name = "a fitted ellipsoidal norm"
        length = _longest_product(fitted, _spectral_norm, budget, distortion)
    if not length:
        return None
    steps = _counted(length, "step")
    return f"every sequence of the map's pieces contracts in {name} within {steps}"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}s" if count > 1 else f"{count} {noun}"


def _pieces(field: Field, levels: range) -> list[np.ndarray]:
    pieces = []
    for level in levels:
        members = field.members(level)
        if len(members) == 0:
            pieces.append(field.piece(field.acting(level, 0), np.zeros(field.size)))
        for mix in np.eye(field.size)[members]:
            ends = (0, 1) if len(members) > 1 else (0,)
            pieces += [field.piece(field.acting(level, end), mix) for end in ends]
    return pieces


def _spectral_norm(products: np.ndarray) -> np.ndarray:
    return np.sqrt(np.abs(np.linalg.eigvalsh(products @ products.mT)[:, -1]))


def _longest_product(pieces: np.ndarray, norm: Norm, budget: float, distortion: float) -> int:
    """Extend products until each has norm below 1. Gives the longest, or 0 if the budget ends.

    `errors` bounds how far rounding has taken each product from the true one.
    """
    size, sizes = pieces.shape[1], norm(pieces)
    rounding = 8 * size**2 * _EPS * distortion * max(sizes.max(), 1)
    products, norms, errors = pieces, sizes, np.full(len(pieces), rounding)
    for length in range(1, _LONGEST_PRODUCT):
        open_ = ~(norms + errors < 1 - _MARGIN)
        if not open_.any():
            return length
        budget -= open_.sum() * len(pieces)
        if budget < 0 or not norms.max() < _HOPELESS:
            break
        products = (products[open_, None] @ pieces).reshape(-1, size, size)
        errors = (errors[open_, None] * (sizes + rounding) + rounding * norms[open_, None]).ravel()
        norms = norm(products)
    return 0


def _power_that_contracts(matrix: np.ndarray) -> int:
    rounding = 8 * len(matrix) * _EPS
    error = rounding
    for doublings in range(24):
        size = np.abs(matrix).sum(axis=1).max()
        if size + error < 1 - _MARGIN:
            return 2**doublings
        if size > _HOPELESS:
            break
        matrix = matrix @ matrix
        error = error * (2 * size + error) + rounding * size**2
    return 0


def _in_fitted_basis(field: Field, pieces: np.ndarray) -> tuple[np.ndarray, float]:
    """The pieces in a basis where their 2-norms are small, and that basis's condition number.

    The ellipsoid is the fixed point of an averaged Lyapunov map, whose weights move towards the
    pieces that it fits worst. Any basis gives a valid norm, so this needs no rigour.
    """
    plane = null_space(field.conserved)
    small = plane.T @ pieces @ plane
    identity = np.eye(len(plane.T))
    form, weights = identity, np.full(len(pieces), 1 / len(pieces))
    least, best, distortion = np.inf, small, 1.0
    for _ in range(40):
        root = np.linalg.cholesky(form)
        fitted = np.linalg.solve(root, small @ root)
        norms = _spectral_norm(fitted) + _NONZERO
        if norms.max() < least:
            least, best, distortion = norms.max(), fitted, float(np.linalg.cond(root))
        weights *= (norms / norms.max()) ** 2
        weights = (1 - _EVEN_WEIGHT) * weights / weights.sum() + _EVEN_WEIGHT / len(pieces)
        image = np.tensordot(weights, small @ form @ small.mT, 1) + _NONZERO * identity
        form = (form / np.trace(form) + image / np.trace(image)) / 2
        form += _ROUNDNESS * identity / len(form)
    return best, distortion


def _levels_still_split(field: Field, mu: np.ndarray, levels: range) -> range:
    """Narrow the range of levels that any orbit can split from some time on.

    If only `levels` are split, states above them act and states below them rest. For any price λ,
    the next step's c·μ is then at most λ·budget + Σ μ(x)·max over the open actions of
    (P_u c − λu)(x). Repeating that bounds the mass above each border, from both sides, for all
    starts. A border that the budget provably stays on one side of cuts the range.
    """
    passive, change = field.matrices
    mix = field.mix(mu, field.split(mu)[0])
    while len(levels) > 1:
        borders = np.array(levels[:-1])
        above = (field.levels[:, None] <= borders).astype(float)
        values, paid = np.hstack([above, -above]), 0.0
        bounds = np.full(2 * len(borders), np.inf)
        forced = (field.levels < levels[0])[:, None]
        barred = (field.levels > min(levels[-1], field.n_eligible - 1))[:, None]
        for _ in range(60):
            gain = change @ values
            price = mix @ gain
            if levels[-1] == field.n_eligible:  # budget may be left over, so only λ ≥ 0 is sound
                price = np.maximum(price, 0)
            gain = np.where(forced, gain - price, np.maximum(gain - price, 0))
            values = passive @ values + np.where(barred, 0, gain)
            paid = paid + price * field.budget
            if np.abs(values).max() > _DIVERGED:
                break
            bounds = np.minimum(
                bounds, field.shares @ np.maximum.reduceat(values, field.firsts) + paid
            )
        most, least = bounds[: len(borders)], -bounds[len(borders) :]
        first = borders[most < field.budget - _CLEAR_OF_BUDGET].max(initial=levels[0] - 1) + 1
        last = borders[least > field.budget + _CLEAR_OF_BUDGET].min(initial=levels[-1])
        if range(first, last + 1) == levels:
            break
        levels = range(first, last + 1)
    return levels
