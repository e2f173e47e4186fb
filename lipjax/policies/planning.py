"""LP-update (Gast and Narasimha, "Model predictive control is almost optimal for restless
bandits").

At each step, plan the next `horizon` steps of the mean field from the current counts, and round
the plan's first action to whole arms. The plan minimises the loss against the relaxed optimum,
which is the same as maximising the reward with the relaxation's bias as terminal value. It also
pays for ending away from μ*. Without that, a short plan does not see an unstable μ* slip away, and
the gap levels off.

This is the one policy that leaves the device: HiGHS solves the plan on the host.
"""

import hashlib
import threading
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from lipjax.errors import LipjaxError, whole
from lipjax.policies.interface import Memory, Policy, Problem
from lipjax.sampling import philox, select

HORIZON = 10
MAX_VARIABLES = 200_000
_PULL = 0.5  # the price of mass that ends away from μ*, against the largest loss of a step


class Params(NamedTuple):
    plan: Array  # uint32: names the host's `Planner`, so that the kernels hold no model
    states: Array  # [flat state], for its length


class Planner:
    """The linear programme over the shares y[t, state, action], kept alive between steps."""

    def __init__(self, problem: Problem, horizon: int) -> None:
        import highspy

        bandit, index = problem.bandit, problem.relaxation.flat_index
        self.n_active, self.at_most, self.size = problem.n_active, bandit.at_most, bandit.n_states
        steps, earlier = sparse.eye_array(horizon), sparse.eye_array(horizon, k=-1)
        present = sparse.kron(sparse.eye_array(self.size), np.ones((1, 2)))
        flow = sparse.kron(steps, present) - sparse.kron(earlier, bandit.kernel.T)
        spent = sparse.kron(steps, np.tile([[0.0, 1.0]], self.size))
        # One more variable for each state: the mass by which the plan ends above μ*.
        ending = sparse.kron(sparse.eye_array(1, horizon, k=horizon - 1), bandit.kernel.T)
        parts = [[flow, None], [spent, None], [ending, -sparse.eye_array(self.size)]]
        matrix, target = (
            sparse.block_array(parts).tocsr(),
            problem.relaxation.flat_occupation.sum(axis=1),
        )
        loss = np.maximum(np.outer(index, [1, -1]), 0)
        loss[:, 1] -= problem.relaxation.subsidy * self.at_most
        upper = np.append(np.zeros(flow.shape[0]), np.full(horizon, bandit.budget))
        lower = np.append(np.zeros(flow.shape[0]), upper[-horizon:] * (not self.at_most))
        lower, upper = np.append(lower, np.full(self.size, -np.inf)), np.append(upper, target)
        count = matrix.shape[1]
        highs: Any = highspy.Highs()
        self._highs = highs
        for option, value in ("output_flag", False), ("presolve", "off"), ("solver", "simplex"):
            highs.setOptionValue(option, value)
        highs.addVars(count, np.zeros(count), np.full(count, np.inf))
        cost = np.tile(loss.ravel() / (np.abs(loss).max() or 1), horizon)
        highs.changeColsCost(count, np.arange(count), np.append(cost, np.full(self.size, _PULL)))
        highs.addRows(
            len(lower), lower, upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        )
        self._optimal = highspy.HighsModelStatus.kOptimal
        self._first_action(target)
        self._basis, self._lock = highs.getBasis(), threading.Lock()
        self.allocate = lru_cache(maxsize=2_000_000 // (self.size + 10))(self._allocate)

    def _first_action(self, law: np.ndarray) -> np.ndarray:
        self._highs.changeRowsBounds(self.size, np.arange(self.size), law, law)
        self._highs.run()
        if self._highs.getModelStatus() != self._optimal:
            raise LipjaxError(f"lp-update: HiGHS ended with {self._highs.getModelStatus().name}")
        return np.array(self._highs.getSolution().col_value[1 : 2 * self.size : 2])

    def _allocate(self, packed: bytes) -> np.ndarray:
        counts = np.frombuffer(packed, np.int64)
        with self._lock:
            # Every solve starts from the basis at μ*. From the last one, the choice among equally
            # good plans would depend on which replicate came before.
            self._highs.clearSolver()
            self._highs.setBasis(self._basis)
            planned = self._first_action(counts / counts.sum()) * counts.sum()
        planned = np.clip(planned, 0, counts)
        total = min(round(planned.sum()), self.n_active) if self.at_most else self.n_active
        active = np.floor(planned).astype(np.int64)
        while missing := total - active.sum():  # by largest remainder
            direction = np.sign(missing)
            able = np.flatnonzero(active < counts if missing > 0 else active > 0)
            nearest = np.argsort(direction * (active - planned)[able], kind="stable")
            active[able[nearest[: abs(missing)]]] += direction
        return active


_planners: dict[bytes, Planner] = {}


def _on_host(plan: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Counts travel as pairs of uint32: a callback's thread may not have 64-bit types enabled."""
    planner = _planners[np.asarray(plan).reshape(-1, 4)[0].tobytes()]
    rows = np.asarray(counts).reshape(-1, 2 * planner.size)
    active = np.array([planner.allocate(row.tobytes()) for row in rows])
    return active.view(np.uint32).reshape(counts.shape)


def allocate(params: Params, key: Array, counts: Array) -> Array:
    halves = jax.lax.bitcast_convert_type(counts, jnp.uint32)
    shape = jax.ShapeDtypeStruct(halves.shape, halves.dtype)
    active = jax.pure_callback(_on_host, shape, params.plan, halves, vmap_method="broadcast_all")
    return jax.lax.bitcast_convert_type(active, jnp.int64)


def step(params: Params, key: Array, memory: Memory, states: Array) -> tuple[Memory, Array]:
    counts = select.histogram(states, len(params.states)).astype(jnp.int64)
    # A sort is fine here: the linear programme costs far more, and sweeps use `allocate`.
    order = jnp.lexsort([philox.words(philox.as_stream(key), len(states)), states])
    last = (counts.cumsum() - counts + allocate(params, key, counts))[states[order]]
    return memory, jnp.zeros(len(states), bool).at[order].set(jnp.arange(len(states)) < last)


def _prepare(horizon: int, problem: Problem) -> Params:
    size = problem.bandit.n_states
    if 2 * size * horizon > MAX_VARIABLES:
        raise LipjaxError(
            f"lp-update would solve for {2 * size * horizon:,} variables at every step, and "
            f"its limit is {MAX_VARIABLES:,}. Use 'ftva' or 'id', or a shorter horizon"
        )
    text = f"{problem.bandit.digest}/{problem.n_arms}/{horizon}"
    plan = hashlib.sha256(text.encode()).digest()[:16]
    if plan not in _planners:
        for older in _planners.values():
            older.allocate.cache_clear()
        _planners[plan] = Planner(problem, horizon)
    return Params(jnp.asarray(np.frombuffer(plan, np.uint32)), jnp.zeros(size, bool))


def lp_update(horizon: int = HORIZON, name: str = "lp-update") -> Policy:
    """LP-update with a plan of `horizon` steps."""
    horizon = whole("the horizon", horizon, 1, 10_000)

    return Policy(name, partial(_prepare, horizon), step, allocate=allocate, step_cost=30_000)
