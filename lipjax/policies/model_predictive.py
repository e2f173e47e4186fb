"""LP-update (Gast and Narasimha, "Model predictive control is almost optimal for restless
bandits").

At each step, plan the next `horizon` steps of the mean field from the current counts, and round
the plan's first action to whole arms. The plan minimises the loss against the relaxed optimum,
which is the same as maximising the reward with the relaxation's bias as terminal value. It also
pays for ending away from μ*. Without that, a short plan does not see an unstable μ* slip away, and
the gap levels off.

Under a horizon or a discount each step has its own losses, and the relaxed plan stands for μ*. By
default the plan then runs to the end of a finite horizon (Gast, Gaujal and Yan, arXiv:2106.10067).

This is the one policy that leaves the device: HiGHS solves the plan on the host.
"""

import hashlib
import importlib
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lipjax import rows
from lipjax.bandit import require_long_run
from lipjax.errors import LipjaxError, checked_integer
from lipjax.policies import counts_to_arms
from lipjax.policies.interface import Policy, Problem
from lipjax.policies.lp_planner import KEPT_STEPS, Planner
from lipjax.sampling import callbacks

HORIZON = 10
MAX_VARIABLES = 200_000


class LpUpdateParams(NamedTuple):
    plan: Array  # uint32: names the host's `Planner`, then the step. So the kernels hold no model
    states: Array  # [flat state], or with costs [flat state, action], for its shape


_planners: dict[bytes, Callable[[int], Planner]] = {}  # by step


def plan_on_host(plan: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Counts travel as pairs of uint32: a callback's thread may not have 64-bit types enabled."""
    own = np.asarray(plan).reshape(-1, plan.shape[-1])[0]
    planner = _planners[own[:-1].tobytes()](int(own[-1]))
    each = np.asarray(counts).reshape(-1, 2 * planner.size)
    active = []
    for row in each:
        callbacks.stop_if_interrupted()
        active.append(planner.allocate(row.tobytes()))
    return np.array(active).view(np.uint32).reshape(*counts.shape[:-2], *active[0].shape, 2)


def allocate(params: LpUpdateParams, key: Array, counts: Array) -> Array:
    halves = jax.lax.bitcast_convert_type(counts, jnp.uint32)
    shape = jax.ShapeDtypeStruct((*params.states.shape, 2), halves.dtype)
    active = jax.pure_callback(
        plan_on_host, shape, params.plan, halves, vmap_method="broadcast_all"
    )
    return jax.lax.bitcast_convert_type(active, jnp.int64)


def _n_states(params: LpUpdateParams) -> int:
    return len(params.states)


step = partial(counts_to_arms.step, allocate, _n_states)


def _at_step(params: LpUpdateParams, time: Array) -> LpUpdateParams:
    return params._replace(plan=params.plan.at[-1].set(time.astype(jnp.uint32)))


def _prepare_for_the_long_run(horizon: int, problem: Problem) -> LpUpdateParams:
    require_long_run(problem.bandit, "lp-update without the step's number")
    return _prepare(horizon, problem)


def _prepare(horizon: int | None, problem: Problem) -> LpUpdateParams:
    size, criterion = problem.bandit.n_states, problem.bandit.criterion
    horizon = horizon or criterion.horizon or HORIZON
    if not criterion.long_run:
        horizon = min(horizon, criterion.n_steps)
    if (variables := rows.count(size, problem.bandit.n_actions) * horizon) > MAX_VARIABLES:
        raise LipjaxError(
            f"lp-update would solve for {variables:,} variables at every step, and "
            f"its limit is {MAX_VARIABLES:,}. Use 'ftva' or 'id', or a shorter horizon"
        )
    # A planner first runs in one of XLA's callback threads, where loading HiGHS can deadlock.
    importlib.import_module("highspy")
    text = f"{problem.bandit.digest}/{problem.n_arms}/{horizon}"
    plan = hashlib.sha256(text.encode()).digest()[:16]
    if plan not in _planners:
        for older in _planners.values():
            older.cache_clear()  # type: ignore[attr-defined]
        _planners[plan] = lru_cache(KEPT_STEPS)(partial(Planner, problem, horizon))
    states = jnp.zeros(problem.bandit.allowed.shape if problem.bandit.has_costs else size, bool)
    return LpUpdateParams(jnp.asarray(np.frombuffer(plan + bytes(4), np.uint32)), states)


def planning(steps: int | None, name: str = "lp-update") -> Policy:
    """With no number of `steps`, a plan runs to the bandit's horizon, or else for `HORIZON`."""
    shared = Policy(name, partial(_prepare, steps), step, allocate=allocate, step_cost=15_000)
    over_time = shared._replace(at_step=_at_step, deterministic=True)
    prepare = partial(_prepare_for_the_long_run, steps or HORIZON)
    with_costs = shared._replace(prepare=prepare, over_time=over_time, deterministic=True)
    return shared._replace(prepare=prepare, over_time=over_time, with_costs=with_costs)


def lp_update(horizon: int = HORIZON, name: str = "lp-update") -> Policy:
    """LP-update with a plan of `horizon` steps."""
    return planning(checked_integer("the horizon", horizon, 1, 10_000), name)
