"""The fixed point of the mean-field map, and what the map does near it."""

import math
from collections.abc import Callable
from functools import lru_cache, reduce

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

from lipjax import rows
from lipjax.meanfield.dynamics import spectrum
from lipjax.meanfield.dynamics.allocation_field import AllocationField
from lipjax.meanfield.dynamics.field import Field

DENSE = 1200  # states up to which Jacobians are formed
_FIRST_POSITION = 1e-12  # of the top level acts at the path's beginning, so that it is connected
_POSITION_ERROR = 1e-15  # in levels
_BALANCED = 1e-7  # of all that moves in a type: the most by which a state's flows may differ
_STILL = 1e-15  # of all arms: a type in which less moves is at rest
_MOST_PIECES = 16  # that meet at a point and are all examined
_ARNOLDI_ERROR = 1e-7  # relative to the eigenvalue
_NEARLY_NORMAL = 6  # states up to which rounding cannot move an eigenvalue far
_APART = 1e-7  # rounding can split a double eigenvalue of 1 by about √ε
_NEUTRAL = 1e-12  # a modulus this close to 1 is 1
_RARE_MOVE = 1e-10  # a probability that can make a mode so slow
_DECAY = 12  # e-folds after which a deviation is no longer followed
_BASIN_ENTRIES = 4e6  # bounds (steps followed) × states
_DIED_OUT = 0.1  # of the distance to a border
_INSIDE = 0.99  # likewise
_NEGLIGIBLE = 1e-100  # likewise
_STRETCH = 256  # steps that one matrix product checks


def fixed_point(field: Field, optimum: np.ndarray) -> np.ndarray | None:
    """The relaxed optimum if it is a fixed point, as it is for LIP, and otherwise some other.

    Activating ever more of the order gives a path of stationary laws whose active share runs
    from 0 to 1. Where it meets the budget is a fixed point. Reducible chains can break the path.
    """
    if _is_fixed(field, optimum):
        return optimum
    if not field.is_ranked:
        return None

    from scipy.optimize import brentq  # slow to import, and LIP never gets here

    def law(position: float) -> tuple[np.ndarray, np.ndarray]:
        acting = np.clip(position - field.levels, 0, 1)
        return _stationary(field, acting), acting

    def excess(position: float) -> float:
        return float(np.dot(*law(position)) - field.budget)

    try:
        position = float(field.n_eligible)
        if excess(position) > 0:
            position = brentq(excess, _FIRST_POSITION, position, xtol=_POSITION_ERROR, maxiter=300)
        mu = law(position)[0]
    except (RuntimeError, ValueError):  # a singular chain, or no change of sign
        return None
    return mu if _is_fixed(field, mu) else None


def _is_fixed(field: Field, mu: np.ndarray) -> bool:
    """Inflow against outflow, so that a slow chain does not pass for a still one."""
    entries = field.kernel.tocoo()
    sources = rows.state_of(entries.row, field.n_actions)
    flows = np.where(sources != entries.col, field.visits(mu)[entries.row] * entries.data, 0)
    inflow = np.bincount(entries.col, flows, field.size)
    outflow = np.bincount(sources, flows, field.size)
    moving = np.bincount(field.type_of, outflow)[field.type_of]
    allowed = _BALANCED * moving + np.where(moving < _STILL, _STILL, 0)
    return bool((np.abs(inflow - outflow) <= allowed).all())


def _stationary(field: Field, acting: np.ndarray) -> np.ndarray:
    states = np.arange(field.size)
    totals = sparse.csr_array(
        (np.ones(field.size), (field.firsts[field.type_of], states)), (field.size,) * 2
    )
    right = np.zeros(field.size)
    right[field.firsts] = field.shares
    chain = field.chain(acting)
    moves = chain - sparse.diags_array(chain.diagonal())
    leaving = moves.sum(axis=1)
    # Each type's rates are scaled to about 1, or a slow type would be lost beside its total.
    unit = np.maximum.reduceat(leaving, field.firsts)[field.type_of]
    scaled = sparse.diags_array(1 / np.where(unit > 0, unit, 1))
    matrix = scaled @ (sparse.diags_array(leaving) - moves.T) + totals
    return np.maximum(splu(matrix.tocsc()).solve(right), 0)


def spectral_radius(field: Field, mu: np.ndarray) -> float:
    """With the type masses set aside, and the largest of the pieces that meet at a degenerate μ.

    NaN if the model is too large for dense algebra and Arnoldi's method does not converge.
    """
    return float(_moduli_at(field, mu.tobytes()).max(initial=0))


def relaxation_time(field: Field, cycle: np.ndarray) -> float:
    """The steps in which the slowest mode around a cycle [period, state] changes by a factor e."""
    if len(cycle) == 1:
        return _slowest(field, _moduli_at(field, cycle[0].tobytes()))
    product = reduce(np.matmul, map(field.jacobian, cycle))
    return len(cycle) * _slowest(field, _dense_moduli(field, product))


def relaxation_time_alone(field: Field, acting: np.ndarray) -> float:
    """The same for arms that each act with these probabilities [state], whatever the others do."""
    return _slowest(field, _moduli(field, acting, np.zeros(field.size)))


def _slowest(field: Field, moduli: np.ndarray) -> float:
    """Modes that never change, as those of a clock or a rested arm, take no time to mix. They
    cannot be told from the slow modes of a model that has moves as rare as their rounding."""
    neutral = np.abs(moduli - 1) < _NEUTRAL
    if neutral.any() and (field.kernel.data[field.kernel.data > 0] < _RARE_MOVE).any():
        return math.inf
    changing = moduli[~neutral & (moduli > 0)]
    return float((1 / np.abs(np.log(changing))).max(initial=0))


@lru_cache(maxsize=8)
def _moduli_at(field: Field, point: bytes) -> np.ndarray:
    """Those of all the pieces that meet at a point. A sweep asks again at each N."""
    mu = np.frombuffer(point)
    if isinstance(field, AllocationField):
        return np.concatenate([_moduli_by_derivative(field, own) for own in field.around(mu)])
    levels = field.touching(mu)
    ends = (
        levels if len(levels) <= _MOST_PIECES and field.size <= DENSE else {levels[0], levels[-1]}
    )
    return np.concatenate([_moduli(field, *field.linearised(mu, level)) for level in ends])


def _moduli(field: Field, acting: np.ndarray, mix: np.ndarray) -> np.ndarray:
    """Of a piece's eigenvalues, without the type masses'. Past `DENSE`, only of the largest."""
    if field.size <= DENSE:
        return _dense_moduli(field, field.piece(acting, mix))
    forward, sizes = field.chain(acting).T.tocsr(), np.bincount(field.type_of)
    displaced = field.forward @ rows.join(-mix, mix)

    def apply(delta: np.ndarray) -> np.ndarray:
        masses = np.bincount(field.type_of, delta) / sizes
        return forward @ delta - np.sum(delta * acting) * displaced - masses[field.type_of]

    return _largest_moduli(field, apply)


def _moduli_by_derivative(field: AllocationField, mu: np.ndarray) -> np.ndarray:
    if field.size <= DENSE:
        return _dense_moduli(field, field.jacobian(mu))
    sizes = np.bincount(field.type_of)

    def apply(delta: np.ndarray) -> np.ndarray:
        masses = np.bincount(field.type_of, delta) / sizes
        return field.image(mu, delta[None])[0] - masses[field.type_of]

    return _largest_moduli(field, apply)


def _largest_moduli(field: Field, apply: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    operator = LinearOperator((field.size,) * 2, apply, dtype=float)
    first = np.random.default_rng(0).standard_normal(field.size)
    try:
        values = eigs(
            operator, 2, v0=first, ncv=30, tol=_ARNOLDI_ERROR, maxiter=40, return_eigenvectors=False
        )
    except ArpackError:
        return np.array([np.nan])
    return np.abs(values)


def _dense_moduli(field: Field, jacobian: np.ndarray) -> np.ndarray:
    """Taking the masses out of the matrix fills in its zeros, which balancing needs. So they are
    taken out of the eigenvalues, unless another one is too near 1 to be told from theirs."""
    if field.size > _NEARLY_NORMAL:
        values = spectrum.eigenvalues(jacobian)
        others = values[np.argsort(np.abs(values - 1))[len(field.shares) :]]
        if (np.abs(others - 1) > _APART).all():
            return np.abs(others)
    return np.abs(np.linalg.eigvals(jacobian - field.conserved))


def basin(field: Field, mu: np.ndarray, radius: float) -> Callable[[np.ndarray], np.ndarray]:
    """A test for points [point, state] whose orbits stay in a stable μ's piece, and so converge.

    While an orbit stays, the mass above a border of the piece is off by δKᵗc after t steps. One
    matrix product therefore checks hundreds of steps, up to where Kᵗ has died out.
    """
    levels = field.touching(mu)
    affine = (
        field.is_ranked and len(levels) == 1 and np.count_nonzero(field.mix(mu, levels[0])) <= 1
    )
    if not (affine and field.size <= DENSE and (1 - radius) * _BASIN_ENTRIES > _DECAY * field.size):
        return lambda points: np.zeros(len(points), bool)
    borders = [level for level in (levels[0] - 1, levels[0]) if 0 <= level < field.n_eligible]
    matrix = field.jacobian(mu) - field.conserved
    first = (field.levels[:, None] <= np.array(borders)) / np.abs(field.running(mu)[borders])
    steps, length = field.size + int(_DECAY / (1 - radius)), 1
    while length < min(steps, _STRETCH):
        first = np.hstack([first, flushed(matrix @ first)])
        matrix = flushed(matrix @ matrix)
        length *= 2
    stretches = [first]
    for _ in range(steps // length):
        stretches.append(flushed(matrix @ stretches[-1]))
    died_out = np.abs(stretches[-1][:, -len(borders) :]).max(initial=0) < _DIED_OUT

    def contains(points: np.ndarray) -> np.ndarray:
        inside, deviations = np.full(len(points), died_out), flushed(points - mu)
        for stretch in stretches:
            if not inside.any():
                break
            furthest = np.abs(deviations[inside] @ stretch).max(axis=1, initial=0)
            inside[inside] = furthest < _INSIDE
        return inside

    return contains


def flushed(values: np.ndarray) -> np.ndarray:
    """Products that fall below the normal floats take the processor a hundred times as long."""
    return np.where(np.abs(values) < _NEGLIGIBLE, 0, values)
