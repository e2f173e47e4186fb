"""How long to run when the user does not say: from the model's mixing time and the step's cost."""

from functools import partial
from typing import NamedTuple

import numpy as np

from lipjax.engines import starts
from lipjax.engines.driver import MAX_STEPS
from lipjax.engines.interface import Simulator
from lipjax.meanfield import settling
from lipjax.meanfield.field import Field
from lipjax.policies import Policy, Problem, relaxed
from lipjax.solve import orders

EFFORT = 4e9  # nanoseconds of one core for a cell, by the cost model
CAP = 1.2e11  # and for one that runs to a tolerance
_PAUSE = 4e8  # and between two pauses
_SETTLED = 1e-3  # in L1: the mean field has settled, unless the noise of N arms is finer
_WITHIN_NOISE = 0.1  # of that noise, 1/√N


class Lengths(NamedTuple):
    """In steps of each replicate."""

    window: int  # the mixing time
    burn_in: int
    steps: int
    most: int
    chunk: int  # between pauses


def mixing_time(policy: Policy, problem: Problem, start: str) -> int:
    """Steps until the mean field has settled, from the start and from a disturbed μ*, to well
    within the noise of N arms. Policies without an order are judged by the relaxed policy."""
    relaxation, tolerance = (
        problem.relaxation,
        min(_SETTLED, _WITHIN_NOISE / np.sqrt(problem.n_arms)),
    )
    if policy.order is not None:
        field = Field(problem.bandit, orders.order_of(policy, relaxation))
        step = field.step
    else:
        field = Field(problem.bandit, orders.lagrangian(relaxation))
        step = partial(_follow, field, relaxed.probabilities(relaxation)[field.kept])
    laws = (
        starts.law(relaxation, name)[field.kept] for name in dict.fromkeys([start, "stationary"])
    )
    origins = (settling.nudged(field, law, settling.DISTURBANCE) for law in laws)
    return max(settling.settle(field, step, mu, tolerance).steps for mu in origins)


def _follow(field: Field, acting: np.ndarray, mu: np.ndarray) -> np.ndarray:
    return field.forward @ field.visits(mu, acting)


def defaults(
    policy: Policy, problem: Problem, engine: Simulator, start: str, seeds: int
) -> Lengths:
    window = mixing_time(policy, problem, start)
    # FTVA's twins and the ID policy's focus set settle more slowly than one arm does.
    burn_in = window if policy.order is not None else max(4 * window, 200)
    cost = seeds * engine.step_cost(policy, problem)
    steps = max(_rounded(min(EFFORT / cost, 100_000)), window, 100)
    most = min(max(_rounded(CAP / cost), 4 * steps), MAX_STEPS // 4, 2**60 // problem.n_arms)
    return Lengths(window, burn_in, steps, most, max(int(_PAUSE / cost), 8))


def _rounded(count: float) -> int:
    return int(float(f"{count:.1g}"))
