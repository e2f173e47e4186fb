"""How long to run when the user does not say: from the model's mixing time and the step's cost."""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from lipjax.engines import initial_states
from lipjax.engines.interface import Simulator
from lipjax.engines.runtime.driver import MAX_STEPS
from lipjax.meanfield.attractors.verdict import field_of
from lipjax.meanfield.dynamics import convergence, stability
from lipjax.meanfield.dynamics.allocation_field import AllocationField
from lipjax.meanfield.dynamics.field import Field
from lipjax.policies import Policy, Problem, relaxed
from lipjax.solve import priority_orders

EFFORT = 4e9  # nanoseconds of one core for a cell, by the cost model
CAP = 1.2e11  # and for one that runs to a tolerance
_PAUSE = 4e8  # and between two pauses
_MOST_BURN_IN = CAP / 4  # and for outlasting a slow start
_ALWAYS_AFFORDED = 20_480  # steps of burn-in, as long as an orbit of the mean field is followed
FEWEST_STEPS = 100
_USUAL_STEPS = 100_000  # the most that are counted by default, unless the chain is slow
_RELAXATIONS = 1000  # and then as many relaxation times
_E_FOLDS = 2  # of the slowest mode in a mixing time. The variance of the counts fades twice as fast
_MOST_VISITS = 2**60  # N × steps, which the replicates count in int64
_SETTLED = 1e-3  # in L1: the mean field has settled, unless the noise of N arms is finer
_WITHIN_NOISE = 0.1  # of that noise, 1/√N


class Mixing(NamedTuple):
    """How long the mean field takes to forget a start, in steps."""

    settled: int  # as seen along its orbits, which are followed for a limited time
    slowest: float  # the relaxation time, 1/|log(spectral radius)|
    needed: float  # for the slowest mode to fade from the start
    at_rest: bool  # the orbits ended in a point, and not on a cycle


class Lengths(NamedTuple):
    """In steps of each replicate."""

    window: int  # the mixing time
    burn_in: int
    steps: int
    most: int
    chunk: int  # between pauses
    mixing: Mixing


@lru_cache(maxsize=16)
def mixing(policy: Policy, problem: Problem, start: str, slowest: float = 0.0) -> Mixing:
    """The mean field settles to well within the noise of N arms, from the start and from a
    disturbed μ*. Policies without an order are judged by the relaxed policy.

    An orbit can move too slowly to be seen moving, so the spectrum is asked too. `slowest` is the
    relaxation time of any other attractor that the run visits.
    """
    relaxation = problem.relaxation
    tolerance = min(_SETTLED, _WITHIN_NOISE / math.sqrt(problem.n_arms))
    acting = None
    if policy.order is not None or policy.allocator is not None:
        field = field_of(relaxation, policy)
    elif problem.bandit.has_costs:
        field = AllocationField(problem.bandit, relaxed.RelaxedActions.of(relaxation))
    else:
        field = Field(problem.bandit, priority_orders.lagrangian(relaxation))
        acting = relaxed.probabilities(relaxation)[field.kept]
    optimum = relaxation.flat_occupation.sum(axis=1)[field.kept]
    step = partial(_follow, field, acting)
    laws = [
        field.normalised(initial_states.law(relaxation, name)[field.kept])
        for name in dict.fromkeys([start, "stationary"])
    ]
    origins = (convergence.nudged(field, law, convergence.DISTURBANCE) for law in laws)
    ends = [convergence.settle(field, step, mu, tolerance) for mu in origins]
    if acting is None:
        fixed = stability.fixed_point(field, optimum)
        centre = ends[0].point if fixed is None else fixed
        slowest = max(slowest, stability.relaxation_time(field, centre[None]))
    else:
        centre = optimum
        slowest = max(slowest, stability.relaxation_time_alone(field, acting))
    distance = max(np.abs(laws[0] - centre).sum(), tolerance)
    needed = slowest * max(_E_FOLDS, math.log(distance / tolerance))
    at_rest = all(np.abs(step(end.point) - end.point).sum() < tolerance for end in ends)
    return Mixing(max(end.steps for end in ends), slowest, needed, at_rest)


def mixing_time(policy: Policy, problem: Problem, start: str) -> int:
    """Steps in which a start is forgotten, never fewer than the spectral radius implies."""
    found = mixing(policy, problem, start, 0.0)
    return max(found.settled, math.ceil(min(found.needed, MAX_STEPS)))


def _follow(field: Field, acting: np.ndarray | None, mu: np.ndarray) -> np.ndarray:
    return field.forward @ field.visits(mu, acting)


def defaults(
    policy: Policy,
    problem: Problem,
    engine: Simulator,
    start: str,
    seeds: int,
    slowest: float = 0.0,
) -> Lengths:
    """A start that takes more than the work allowed to fade gets a short run, and a warning."""
    found = mixing(policy, problem, start, slowest)
    cost = seeds * engine.step_cost(policy, problem)
    longest = min(MAX_STEPS // 4, _MOST_VISITS // problem.n_arms)
    affordable = max(min(_MOST_BURN_IN / cost, longest // 4), _ALWAYS_AFFORDED)
    window, burn_in, useful = found.settled, found.settled, float(_USUAL_STEPS)
    if found.needed <= affordable:
        window = max(window, math.ceil(_E_FOLDS * found.slowest))
        burn_in = max(window, math.ceil(found.needed))
        useful = max(useful, min(_RELAXATIONS * found.slowest, longest / 4))
    if policy.order is None and policy.allocator is None:
        # FTVA's twins and the ID policy's focus set settle more slowly.
        burn_in = max(burn_in, 4 * window, 200)
    steps = max(_rounded(min(EFFORT / cost, useful)), window, FEWEST_STEPS)
    most = min(max(_rounded(CAP / cost), 4 * steps), longest)
    return Lengths(window, burn_in, steps, most, max(int(_PAUSE / cost), 8), found)


def _rounded(count: float) -> int:
    return int(float(f"{count:.1g}"))
