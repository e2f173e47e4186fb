"""Follow many starts of the mean-field map, and sort them by where they end."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from lipjax.meanfield.attractors import cycles
from lipjax.meanfield.dynamics import extrapolation, kernel, stability
from lipjax.meanfield.dynamics.field import Field

MAX_STEPS = 2**17
MAX_CYCLES = 12
WORK = 6e10  # bounds (starts × steps × non-zeros)
_UNSTABLE_STEPS = 4096  # an unstable point needs no further witness
_CLOSING_IN = 0.8  # of an orbit's distance from the fixed point, left after a round
_MISSES = 3  # starts in a round that are searched for a new cycle in vain
_MANY_STATES = 250  # past this, one such search takes longer than a round
_SLOW_STEPS, _SLOW_WORK = 4096, 2e9  # past both, the starts that remain are slow ones
_SAMPLE = 6  # of the slow starts are followed to their ends


class OrbitEnds(NamedTuple):
    starts: np.ndarray  # [start, state]
    ends: np.ndarray  # [start, state]
    cycles: list[np.ndarray]  # each [period, state]
    fates: np.ndarray  # [start]: the cycle that it reached, or −1
    arrivals: np.ndarray  # [start]: the steps that it was followed for
    slow: int = 0  # starts whose fate is that of the nearest in a sample of them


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
    Starts that are slow to settle are left to `with_slow_ends`.
    """
    found = [] if fixed is None else [fixed[None]]
    ends, fates = starts.copy(), np.full(len(starts), -1)
    steps, work, arrivals = 0, 0.0, np.zeros(len(starts), int)
    max_steps = _UNSTABLE_STEPS if radius > 1 else MAX_STEPS
    most_misses = _MISSES if field.size <= _MANY_STATES else 1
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
        if not len(open_) or (steps > _SLOW_STEPS and work > _SLOW_WORK):
            break
        before, ends[open_] = ends[open_], kernel.iterate(field, ends[open_], stride)
        steps += stride
        work += len(open_) * stride * step_work(field)
        arrivals[open_] = steps
        for j in range(len(found)):
            assign(j)
        if fixed is not None and radius < 1:  # no other cycle is sought where it closes in
            was, now = (np.abs(points - fixed).sum(axis=1) for points in (before, ends[open_]))
            open_ = open_[now > _CLOSING_IN * was]
        misses = 0
        for i in np.random.default_rng(steps).permutation(open_):
            if misses == most_misses or len(found) > MAX_CYCLES:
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


def with_slow_ends(field: Field, found: OrbitEnds) -> OrbitEnds:
    """Follow the unsettled starts that lie furthest apart to their ends, however long it takes.

    By now the fast modes have died out, and the others lie between these. Nothing changes unless
    the whole sample comes to a known attractor, or to one that can be confirmed.
    """
    open_, known = np.flatnonzero(found.fates < 0), list(found.cycles)
    if not len(open_) or not known or len(known) > MAX_CYCLES:
        return found
    if cycles.recurrence(field, found.ends[open_[0]]) not in (None, 1):
        return found
    points = found.ends[open_]
    sample, fates = points[furthest_apart(points, known[0][0])], []
    further = min(int(_SLOW_WORK / (kernel.FEW_STARTS * step_work(field))), MAX_STEPS // 8)
    for point in kernel.iterate(field, sample, further):
        end = extrapolation.end_of(field, point, known[0][0])
        if _fate(end, known) is None and (cycle := cycles.find(field, end)) is not None:
            known.append(cycle)
        if (fate := _fate(end, known)) is None:
            return found
        fates.append(fate)
    nearest = np.argmin([np.abs(points - point).sum(axis=1) for point in sample], axis=0)
    settled, arrivals = found.fates.copy(), found.arrivals.copy()
    settled[open_] = np.array(fates)[nearest]
    arrivals[open_] += np.where((points == sample[nearest]).all(axis=1), 0, 1)  # the witnesses
    return found._replace(cycles=known, fates=settled, arrivals=arrivals, slow=len(open_))


def furthest_apart(points: np.ndarray, centre: np.ndarray) -> list[int]:
    """A few of the points [point, state], each the furthest from the centre and those before it."""
    distances, chosen = np.abs(points - centre).sum(axis=1), []
    for _ in range(min(_SAMPLE, len(points))):
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.abs(points - points[chosen[-1]]).sum(axis=1))
    return chosen


def step_work(field: Field) -> int:
    return field.kernel.nnz + 8 * field.size


def _fate(end: np.ndarray, known: list[np.ndarray]) -> int | None:
    distances = [np.abs(cycle - end).sum(axis=1).min() for cycle in known]
    return int(np.argmin(distances)) if min(distances) < extrapolation.AT_REST else None


def _meet(cycle: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.abs(other - cycle[0]).sum(axis=1).min() < cycles.NEAR)
