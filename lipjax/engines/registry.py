"""The engines by name, and which of them `auto` takes."""

from lipjax.engines import arms, counts, exact
from lipjax.engines.interface import Engine, Simulator, Solver
from lipjax.policies import Policy, Problem

_ALL: tuple[Engine, ...] = (
    arms.engine,
    counts.engine,
    exact.engine,
)
ENGINES = {engine.name: engine for engine in _ALL}
SIMULATORS = {engine.name: engine for engine in _ALL if isinstance(engine, Simulator)}
AUTO = "auto"
START_UP = 3e9  # nanoseconds to compile and run the shortest useful simulation


def choose(policy: Policy | None, problem: Problem) -> Engine:
    """A solver if it is quicker than starting a simulation, and otherwise a simulator."""
    solvers = [engine for engine in _ALL if isinstance(engine, Solver)]
    if policy is None:
        return solvers[0]
    quickest = min(solvers, key=lambda engine: engine.cost(policy, problem))
    return quickest if quickest.cost(policy, problem) < START_UP else simulator(policy, problem)


def simulator(policy: Policy, problem: Problem) -> Simulator:
    """The simulator with the cheapest step."""
    return min(SIMULATORS.values(), key=lambda engine: engine.step_cost(policy, problem))
