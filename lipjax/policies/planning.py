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
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lipjax import rows
from lipjax.errors import LipjaxError, whole
from lipjax.policies.interface import Memory, Policy, Problem
from lipjax.policies.programme import Planner
from lipjax.sampling import philox, select

HORIZON = 10
MAX_VARIABLES = 200_000


class Params(NamedTuple):
    plan: Array  # uint32: names the host's `Planner`, so that the kernels hold no model
    states: Array  # [flat state], for its length


_planners: dict[bytes, Planner] = {}


def _on_host(plan: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Counts travel as pairs of uint32: a callback's thread may not have 64-bit types enabled."""
    planner = _planners[np.asarray(plan).reshape(-1, 4)[0].tobytes()]
    each = np.asarray(counts).reshape(-1, 2 * planner.size)
    active = np.array([planner.allocate(own.tobytes()) for own in each])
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
    if (variables := rows.count(size) * horizon) > MAX_VARIABLES:
        raise LipjaxError(
            f"lp-update would solve for {variables:,} variables at every step, and "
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

    return Policy(name, partial(_prepare, horizon), step, allocate=allocate, step_cost=15_000)
