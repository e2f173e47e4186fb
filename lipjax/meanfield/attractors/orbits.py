"""Follow many starts of the mean-field map, and sort them by where they end."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from lipjax.meanfield.attractors import cycles
from lipjax.meanfield.dynamics import kernel, stability
from lipjax.meanfield.dynamics.field import Field

MAX_STEPS = 2**17
MAX_CYCLES = 12
WORK = 6e10  # bounds (starts × steps × non-zeros)
_UNSTABLE_STEPS = 4096  # an unstable point needs no further witness
_CLOSING_IN = 0.8  # of an orbit's distance from the fixed point, left after a round
_MISSES = 3  # starts in a round that are searched for a new cycle in vain


class OrbitEnds(NamedTuple):
    starts: np.ndarray  # [start, state]
    ends: np.ndarray  # [start, state]
    cycles: list[np.ndarray]  # each [period, state]
    fates: np.ndarray  # [start]: the cycle that it reached, or −1
    arrivals: np.ndarray  # [start]: the steps that it was followed for


def starting_points(field: Field, count: int, seed: int) -> np.ndarray:
    """Uniformly random points, then the vertices of the simplex or a sample of them."""
    rng, sizes = np.random.default_rng(seed), np.bincount(field.type_of)
    most = max(count // 4, 4)
    if np.log(sizes).sum() <= math.log(most):
        corners = np.array(list(itertools.product(*map(range, sizes))))
    else:
        aligned = np.minimum(np.arange(min(int(sizes.max()), most))[:, None], sizes - 1)
        corners = np.vstack([aligned, rng.integers(sizes, size=(most - len(aligned), len(sizes)))])
    vertices = np.zeros((len(corners), field.size))
    np.put_along_axis(vertices, field.firsts + corners, 1, axis=1)
    return field.normalised(np.vstack([rng.exponential(size=(count, field.size)), vertices]))


def survey(
    field: Field,
    starts: np.ndarray,
    fixed: np.ndarray | None,
    radius: float,
    most_work: float = WORK,
) -> OrbitEnds:
    """Iterate until every start is at a known cycle or repeats itself, or the work runs out.

    The first cycle is the point `fixed`, if given, whose spectral radius is `radius`.
    """
    found = [] if fixed is None else [fixed[None]]
    ends, fates = starts.copy(), np.full(len(starts), -1)
    steps, work, arrivals = 0, 0.0, np.zeros(len(starts), int)
    max_steps = _UNSTABLE_STEPS if radius > 1 else MAX_STEPS
    in_basin = None if fixed is None else stability.basin(field, fixed, radius)

    def assign(j: int) -> None:
        open_ = np.flatnonzero(fates < 0)
        if j == 0 and in_basin:
            fates[open_[in_basin(ends[open_])]] = 0
        for point in found[j]:
            fates[open_[np.abs(ends[open_] - point).sum(axis=1) < cycles.SAME]] = j

    repeating = np.zeros(len(starts), bool)  # on a cycle that could not be confirmed
    while steps < max_steps and work < most_work and len(found) <= MAX_CYCLES:
        open_, stride = np.flatnonzero((fates < 0) & ~repeating), max(64, steps // 2)
        if not len(open_):
            break
        before, ends[open_] = ends[open_], kernel.iterate(field, ends[open_], stride)
        steps += stride
        work += len(open_) * stride * (field.kernel.nnz + 8 * field.size)
        arrivals[open_] = steps
        for j in range(len(found)):
            assign(j)
        if fixed is not None and radius < 1:  # no other cycle is sought where it closes in
            was, now = (np.abs(points - fixed).sum(axis=1) for points in (before, ends[open_]))
            open_ = open_[now > _CLOSING_IN * was]
        misses = 0
        for i in np.random.default_rng(steps).permutation(open_):
            if misses == _MISSES or len(found) > MAX_CYCLES:
                break
            if fates[i] >= 0:
                continue
            cycle = cycles.find(field, ends[i])
            if cycle is None or any(_meet(cycle, known) for known in found):
                misses += 1
            else:
                found.append(cycle)
                assign(len(found) - 1)
        open_ = open_[fates[open_] < 0]
        if len(open_) and (period := cycles.recurrence(field, ends[open_[0]])):
            later = kernel.iterate(field, ends[open_], period)
            repeating[open_] = np.abs(later - ends[open_]).sum(axis=1) < cycles.ROUNDING
    return OrbitEnds(starts, ends, found, fates, arrivals)


def _meet(cycle: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.abs(other - cycle[0]).sum(axis=1).min() < cycles.NEAR)
