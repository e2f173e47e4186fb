"""Confirm a fixed point or a cycle by solving for it. An orbit that only looks stuck does not pass.

An isolated cycle inside its pieces is solved by Newton's method, with a bound on the error. One
that lies on a border, or in a continuum of others, is solved and checked in exact fractions.
"""

from fractions import Fraction

import numpy as np

from lipjax import rows
from lipjax.meanfield.dynamics.field import TRACE, Field
from lipjax.meanfield.dynamics.stability import DENSE

MAX_PERIOD = 256
SAME = 1e-7  # points closer than this in L1 are one point
NEAR = 10 * SAME  # in L1: an orbit that comes back this close may be a cycle
_SOLVED = SAME / 100  # in L1: the error at which Newton's method stops
ROUNDING = 1e-14  # in L1, of a short orbit
_STEP_ROUNDING = 1e-15  # in L1, of one step of the map
_ILL_CONDITIONED = 1e9  # a cycle whose equations have this condition number is not isolated
_WORK = 2e10  # bounds period × states³
_MAX_UNKNOWNS = 72  # for fractions
_MAX_DENOMINATOR = 10**9  # of a tied level's probability of acting
_EMPTY = 1e-12  # of all arms: a smaller mass is guessed to be exactly 0


def find(field: Field, mu: np.ndarray) -> np.ndarray | None:
    """The confirmed cycle [period, state] that μ is very close to, if there is one."""
    if field.size > DENSE:
        return None
    orbit = field.orbit(mu, MAX_PERIOD)
    close = np.flatnonzero(np.abs(orbit[1:] - mu).sum(axis=1) < NEAR)
    cycle = confirm(field, mu, close[0] + 1) if len(close) else None
    if cycle is None:
        return None
    repeats = np.flatnonzero(np.abs(cycle[1:] - cycle[0]).sum(axis=1) < NEAR)
    return confirm(field, cycle[0], repeats[0] + 1) if len(repeats) else cycle


def recurrence(field: Field, mu: np.ndarray) -> int | None:
    """The steps after which μ is met again to within rounding, which confirms nothing."""
    distances = np.abs(field.orbit(mu, MAX_PERIOD)[1:] - mu).sum(axis=1)
    again = np.flatnonzero(distances < ROUNDING)
    return int(again[0]) + 1 if len(again) else None


def confirm(field: Field, mu: np.ndarray, period: int, exists: bool = False) -> np.ndarray | None:
    """The cycle near μ. If it is known that one `exists` there, it may lie on a border."""
    if field.size > DENSE or period * field.size**3 > _WORK:
        return None
    point = mu
    for _ in range(8):
        orbit, product, growth = field.orbit(point, period), np.eye(field.size), 1.0
        for visited in orbit[:-1]:
            product = product @ field.jacobian(visited)
            growth = max(growth, np.abs(product).sum(axis=1).max())
        matrix = np.eye(field.size) - product + field.conserved
        residual = orbit[-1] - point
        if not np.linalg.cond(matrix, 1) < _ILL_CONDITIONED:
            break
        inverse = np.linalg.inv(matrix)
        mismatch = np.abs(residual).sum() + _STEP_ROUNDING * period
        error = mismatch * np.abs(inverse).sum(axis=1).max() * growth
        if error < _SOLVED:
            if exists or all(field.is_inside(visited, 10 * error) for visited in orbit):
                return orbit[:-1]
            break
        point = field.normalised(np.maximum(point + residual @ inverse, 0) + TRACE)
    return _in_fractions(field, field.orbit(mu, period - 1))


def _in_fractions(field: Field, orbit: np.ndarray) -> np.ndarray | None:
    """Solve the equations of the pieces that the orbit visits, then check the answer on the map."""
    period, size = orbit.shape
    if period * size > _MAX_UNKNOWNS or not field.is_ranked:
        return None
    fractions = np.vectorize(Fraction, otypes=[object])
    kernel, every = fractions(field.kernel.toarray()), np.arange(rows.count(size))
    kernel[every, rows.state_of(every)] += 1 - kernel.sum(axis=1)  # rows then sum to exactly 1
    passive = kernel[rows.PASSIVE]
    change = kernel[rows.ACTIVE] - passive
    budget = Fraction(field.budget)
    equations = []

    def equate(terms: dict[int, np.ndarray], value: object) -> None:
        row = np.zeros((period, size), object)
        for time, coefficients in terms.items():
            row[time % period] += coefficients
        equations.append([*row.ravel(), value])

    for k, share in enumerate(field.shares):
        equate({0: (field.type_of == k).astype(int).astype(object)}, Fraction(share))
    for time, mu in enumerate(orbit):
        level, probability = field.split(mu)
        tied = field.members(level)
        acting = fractions(field.acting(level, 0.0))
        displaced = change[tied[0]] if len(tied) == 1 else np.zeros(size, object)
        if len(tied) > 1:
            acting[tied] = Fraction(probability).limit_denominator(_MAX_DENOMINATOR)
            equate({time: acting}, budget)
        matrix = passive + acting[:, None] * (change - displaced)
        for y, unit in enumerate(np.eye(size, dtype=int).astype(object)):
            equate({time: -matrix[:, y], time + 1: unit}, budget * displaced[y])
    guess = fractions(np.where(orbit < _EMPTY, 0, orbit).ravel())
    solution = _solve(fractions(np.array(equations, object)), guess)
    if solution is None or (solution < 0).any():
        return None
    cycle = solution.reshape(period, size)
    for mu, after in zip(cycle, np.roll(cycle, -1, axis=0), strict=True):
        active, left = np.zeros(size, object), budget
        for level in range(field.n_eligible):
            members = field.levels == level
            if mass := mu[members].sum():
                active[members] = mu[members] * min(left, mass) / mass
                left -= min(left, mass)
        if (mu @ passive + active @ change != after).any():
            return None
    return cycle.astype(float)


def _solve(system: np.ndarray, guess: np.ndarray) -> np.ndarray | None:
    """Gauss–Jordan on [coefficients | value]. The smallest unknowns are the last to be solved
    for, and those that stay free keep their guess."""
    pivots: dict[int, int] = {}
    for column in np.argsort(-guess.astype(float), kind="stable"):
        free = [row for row in np.flatnonzero(system[:, column]) if row not in pivots]
        if free:
            system[free[0]] /= system[free[0], column]
            others = np.setdiff1d(np.flatnonzero(system[:, column]), free[:1])
            system[others] -= np.outer(system[others, column], system[free[0]])
            pivots[int(free[0])] = column
    if np.delete(system[:, -1], list(pivots)).any():
        return None
    solved, columns = list(pivots), list(pivots.values())
    solution = guess.copy()
    solution[columns] = 0
    solution[columns] = system[solved, -1] - system[solved, :-1] @ solution
    return solution
