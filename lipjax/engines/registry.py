"""The engines by name, and which of them `auto` takes."""

import math

from lipjax.engines import losses
from lipjax.engines.exact import long_run
from lipjax.engines.interface import Engine, Sampler, Simulator, Solver
from lipjax.engines.kernels import arms, counts
from lipjax.policies import Policy, Problem

TILTED = Sampler("tilted")
_ALL: tuple[Engine, ...] = (
    arms.engine,
    counts.engine,
    long_run.engine,
    TILTED,
)
ENGINES = {engine.name: engine for engine in _ALL}
SIMULATORS = {engine.name: engine for engine in _ALL if isinstance(engine, Simulator)}
RESOLUTIONS = {arms.engine.name: 2.0**-31}  # of probabilities, where it is coarser than float64
AUTO = "auto"
FORECAST = "forecast"  # it steps nothing, so `auto` never takes it. Sweeps get it from `meanfield`
START_UP = 3e9  # nanoseconds to compile and run the shortest useful simulation


def choose(policy: Policy | None, problem: Problem) -> Simulator | Solver:
    """A solver if it is quicker than starting a simulation, and otherwise a simulator.

    A sweep may still put `TILTED` in a simulator's place, once it knows the law of the gap.
    """
    solvers = [engine for engine in _ALL if isinstance(engine, Solver)]
    if policy is None:
        return solvers[0]
    quickest = min(solvers, key=lambda engine: engine.cost(policy, problem))
    return quickest if quickest.cost(policy, problem) < START_UP else simulator(policy, problem)


def simulator(policy: Policy, problem: Problem) -> Simulator:
    """The simulator with the cheapest step, among those that resolve the model's rare moves."""
    costs = {name: engine.step_cost(policy, problem) for name, engine in SIMULATORS.items()}
    able = sorted((name for name in costs if math.isfinite(costs[name])), key=costs.__getitem__)
    fine = (name for name in able if not _too_coarse(name, problem))
    return SIMULATORS[next(fine, able[0])]


def _too_coarse(name: str, problem: Problem) -> bool:
    shares = problem.relaxation.flat_occupation.ravel()
    return name in RESOLUTIONS and losses.rounding_bias(problem, RESOLUTIONS[name], shares) > 0
