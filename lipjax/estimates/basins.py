"""Replicates that start from each attractor of the mean field, and whether they forget which.

Passages between attractors take a time that is exponential in N. Replicates from one start can
then agree with each other, and all miss the long run.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lipjax import rows
from lipjax.engines import initial_states, losses
from lipjax.engines.kernels import counts
from lipjax.engines.runtime.driver import SimulationRun
from lipjax.estimates import intervals
from lipjax.meanfield.attractors import contraction, cycles, orbits
from lipjax.meanfield.attractors.verdict import UNSTABLE, field_of
from lipjax.meanfield.dynamics import convergence, kernel, stability
from lipjax.meanfield.dynamics.field import Field
from lipjax.policies import Policy, Problem, named
from lipjax.sampling.philox import replicate_streams
from lipjax.solve import Relaxation

MOST = 4  # attractors that replicates start from
_SMALL = 32  # states up to which a whole batch of starts is tried
_MANY_STARTS = 200
_WORK = 4e9  # of the search, as `orbits.WORK` counts it
_TRANSIENT = 50  # relaxation times, or times the number of states, that an approach may take
_SAME_GAP = 1e-6  # of the largest gap
_HELD = 0.25  # of the distance to the next attractor: an average that is nearer is held by its own
_DISAGREEMENT = 0.005  # the level of the test. A false alarm costs less here than a false ±
_TRIAL_SIZES = [n * 2**doublings for doublings in range(8) for n in (50, 75)]  # of N, for passages
_MOSTLY = 0.75  # of the replicates
_UNANIMOUS = 4  # sizes in a row, a factor of 3, at which one basin takes every replicate
_TRIAL_SEEDS = 32
_TRIAL_STEPS = 8000
_TRIAL_WORK = 5e9  # nanoseconds for one N, by the cost model


class Basins(NamedTuple):
    """Two or more attractors, the best first."""

    laws: np.ndarray  # [basin, flat state]: a point of each, summing to 1 within each type
    centres: np.ndarray  # [basin, flat state]: the mean shares of all arms along each
    gaps: np.ndarray  # [basin]
    slowest: float  # the longest of their relaxation times

    def origins(self, seeds: int) -> np.ndarray:
        """[replicate]: the basin that each starts in."""
        return np.arange(seeds) % len(self.gaps)

    def holding(self, visits: np.ndarray) -> np.ndarray:
        """[...]: the basin that held each stretch of visits [..., row], or −1 for none."""
        n_actions = visits.shape[-1] // self.centres.shape[1]
        law = rows.by_state(visits / visits.sum(axis=-1, keepdims=True), n_actions)
        distances = np.stack([np.abs(law - centre).sum(axis=-1) for centre in self.centres], -1)
        nearest, second = np.moveaxis(np.sort(distances)[..., :2], -1, 0)
        return np.where(nearest < _HELD * (nearest + second), distances.argmin(axis=-1), -1)

    def differ(self, basins: np.ndarray) -> bool:
        """Whether any two of these basins have different gaps in the limit."""
        gaps = self.gaps[basins[basins >= 0]]
        return bool(len(gaps) and np.ptp(gaps) > _SAME_GAP * self.gaps.max())

    @property
    def unequal(self) -> bool:
        return self.differ(np.arange(len(self.gaps)))

    def remembered(self, visits: np.ndarray, gaps: np.ndarray) -> bool:
        """Whether the start still shows in visits [half, replicate, row] or gaps [replicate]."""
        if self.differ(self.holding(visits)):
            return True
        return intervals.groups_disagree(gaps, self.origins(len(gaps)), _DISAGREEMENT)


class _Found(NamedTuple):
    attractors: list[np.ndarray]  # each an orbit [step, state]
    slowest: float  # the longest of their relaxation times
    converged: bool  # every start reached the fixed point


def converges(policy: Policy, relaxation: Relaxation) -> bool:
    """Whether a short search leaves it likely that a priority policy has a global attractor."""
    return _searched(field_of(relaxation, policy), relaxation).converged


def find(policy: Policy, relaxation: Relaxation, most: int = MOST) -> Basins | None:
    """The attractors that a short search finds, or None if there is just one.

    Of more than `most`, the best and the worst are kept, and others evenly between them.
    """
    if policy.order is None and policy.allocator is None:
        return None
    field = field_of(relaxation, policy)
    attractors, slowest, _ = _searched(field, relaxation)
    if len(attractors) < 2:
        return None
    gaps = np.array([convergence.gap_along(field, relaxation, orbit) for orbit in attractors])
    scale = max(losses.price_scale(relaxation), gaps.max())
    gaps[gaps < cycles.SAME * scale] = 0  # the points are known no better
    ranks = np.linspace(0, len(gaps) - 1, min(most, len(gaps))).round().astype(int)
    kept = np.argsort(gaps, kind="stable")[ranks]
    points = [field.expand(np.maximum(attractors[j][0], 0)) for j in kept]
    laws = [initial_states.within_types(relaxation.bandit, point) for point in points]
    centres = [field.expand(attractors[j].mean(axis=0)) for j in kept]
    return Basins(np.array(laws), np.array(centres), gaps[kept], slowest)


def _searched(field: Field, relaxation: Relaxation) -> _Found:
    """Most N of a sweep have the same map, and share one search."""
    return _search(field, relaxation.flat_occupation.sum(axis=1)[field.kept].tobytes())


@lru_cache(maxsize=8)
def _search(field: Field, optimum: bytes) -> _Found:
    fixed = stability.fixed_point(field, np.frombuffer(optimum))
    radius = np.nan if fixed is None else stability.spectral_radius(field, fixed)
    if fixed is not None and radius < 1 and contraction.prove(field, fixed):
        return _Found([fixed[None]], 0.0, converged=True)
    if field.size > stability.DENSE:  # no second attractor could be confirmed
        return _Found([], 0.0, converged=bool(radius < 1))
    count = _MANY_STARTS if field.size <= _SMALL else kernel.FEW_STARTS * 3 // 4
    survey = orbits.survey(field, orbits.starting_points(field, count, 0), fixed, radius, _WORK)
    found = list(survey.cycles)
    if fixed is not None and radius > UNSTABLE and len(field.touching(fixed)) == 1:
        found = found[1:]
    slowest = max((stability.relaxation_time(field, cycle) for cycle in found), default=0.0)
    astray = np.flatnonzero(survey.fates < 0)
    if len(astray):
        end, steps = survey.ends[astray[0]], survey.arrivals[astray[0]]
        period = cycles.recurrence(field, end)
        if (period or 0) > 1 or steps > _TRANSIENT * max(slowest, field.size):
            found.append(convergence.stretch_from(field, end, period))
    return _Found(found, slowest, fixed is not None and bool((survey.fates == 0).all()))


def deepest(policy: Policy, relaxation: Relaxation, basins: Basins) -> int | None:
    """The basin that holds the long run as N grows, if passages at small N single one out.

    Its weight against any other grows exponentially with N. So there is a range of N over which
    most replicates pass into it and stay, and past which none of its own ever leaves it.
    """
    policy, bandit = named.for_model(policy, relaxation.bandit), relaxation.bandit
    origins, winner = basins.origins(_TRIAL_SEEDS), None
    ends: list[np.ndarray] = []
    for n_arms in _TRIAL_SIZES:
        if not bandit.has_costs and bandit.budget > 1 - 1 / n_arms:  # every arm would be active
            continue
        problem = Problem.of(bandit, n_arms)
        if _TRIAL_SEEDS * _TRIAL_STEPS * counts.engine.step_cost(policy, problem) > _TRIAL_WORK:
            return None
        streams = replicate_streams(0, f"basins/{n_arms}", _TRIAL_SEEDS)
        run = SimulationRun(policy, problem, counts.engine, streams, basins.laws[origins])
        run.advance(_TRIAL_STEPS)
        held = basins.holding(run.advance(_TRIAL_STEPS // 8).visits)
        if winner is not None and not np.isin(held[origins == winner], [winner, -1]).all():
            winner = None
        fullest = int(np.bincount(held[held >= 0], minlength=1).argmax())
        keeps_its_own = np.isin(held[origins == fullest], [fullest, -1]).all()
        if keeps_its_own and np.mean(held == fullest) >= _MOSTLY:
            winner = fullest
        ends.append(held)
        unanimous = len(ends) >= _UNANIMOUS and (np.array(ends[-_UNANIMOUS:]) == winner).all()
        if unanimous or (held == origins).all():
            return winner
    return None
