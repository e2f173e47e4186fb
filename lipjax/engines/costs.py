"""What each engine costs, and which to use.

Times are rough nanoseconds on one CPU core. They are constants, not measurements, so the same
request makes the same choices and gives the same numbers on every machine.
"""

import numpy as np

from lipjax.bandit import Bandit
from lipjax.engines import devices, exact
from lipjax.errors import LipjaxError
from lipjax.policies import Policy, Problem, planning
from lipjax.sampling.flows import distinct_rows
from lipjax.sampling.moves import FEW_STATES
from lipjax.solve import orders

ENGINES = ("auto", "arms", "counts", "exact")
MAX_SIMULATED_ARMS = 2**30
_START_UP = 3e9  # compiling and running the shortest useful simulation


def step_costs(policy: Policy, problem: Problem) -> dict[str, float]:
    """The cost of one step of one replicate, on each simulating engine that can run the policy."""
    bandit, n_arms, size = problem.bandit, problem.n_arms, problem.bandit.n_states
    tied, per_arm, planned = 0, 6, 0
    if policy.order is not None:
        order = orders.order_of(policy, problem.relaxation)
        tied = int(np.bincount(order.levels).max()) if order.has_ties else 0
        per_arm = 10 if tied else 2 if size <= FEW_STATES else 6
    elif policy.allocate is planning.allocate:
        per_arm, planned = 200, 30_000 * size
    costs = {"arms": 500.0 + planned + per_arm * n_arms + 15 * size}
    if policy.allocate is not None:
        kernel = bandit.kernel
        own = distinct_rows(kernel) == np.arange(2 * size) if size < 10_000 else slice(None)
        splits = int((np.diff(kernel.indptr)[own] - 1).sum())
        per_split = 20 if n_arms < 2**15 and splits < 1000 else 70
        ties = 2000 + 200 * size if tied else 0
        costs["counts"] = 50.0 + planned + per_split * splits + 10 * size + ties
    return costs


def choose(policy: Policy, problem: Problem) -> str:
    """The cheapest engine that can run this cell."""
    if policy.order is not None:
        has_ties = orders.order_of(policy, problem.relaxation).has_ties
        if exact.cost(problem.bandit, problem.n_arms, has_ties) < _START_UP:
            return "exact"
    return simulator(policy, problem)


def simulator(policy: Policy, problem: Problem) -> str:
    """The cheaper of the simulating engines."""
    costs = step_costs(policy, problem)
    return min(costs, key=costs.__getitem__)


def working_bytes(engine: str, bandit: Bandit, n_arms: int) -> int:
    """The memory that one replicate needs while it steps."""
    return 64 * bandit.n_states + (64 * bandit.kernel.nnz if engine == "counts" else 48 * n_arms)


def kept_bytes(engine: str, bandit: Bandit, n_arms: int, seeds: int) -> int:
    """The host memory that all replicates hold between steps, copies included."""
    return seeds * (96 * bandit.n_states + (0 if engine == "counts" else 24 * n_arms))


def check_simulation(engine: str, policy: Policy, bandit: Bandit, n_arms: int, seeds: int) -> int:
    """Refuse a simulation that cannot run, and otherwise give the bytes that it needs."""
    if engine == "counts" and policy.allocate is None:
        raise LipjaxError(
            f"policy {policy.name!r} tells arms apart, so the counts engine cannot run it. "
            f"Use the engine 'arms'"
        )
    by_counts = engine == "arms" and policy.allocate is not None
    way_out = "Use the engine 'counts'" if by_counts else "Use fewer seeds or a smaller N"
    what = f"policy {policy.name!r} at N = {n_arms:,} with {seeds} seeds on the {engine} engine"
    working, kept = working_bytes(engine, bandit, n_arms), kept_bytes(engine, bandit, n_arms, seeds)
    devices.check_fits(what, working, kept, way_out)
    if engine == "arms" and n_arms > MAX_SIMULATED_ARMS:
        raise LipjaxError(f"{what}: its limit is {MAX_SIMULATED_ARMS:,} arms. {way_out}")
    return working + kept
