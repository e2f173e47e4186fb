"""The `counts` engine: the state is the number of arms in each flat state.

Its law is exactly that of the counts under the `arms` engine, and a step costs by the model's
non-zeros, whatever N is.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr

from lipjax import rows
from lipjax.bandit import Bandit
from lipjax.engines import initial_states
from lipjax.engines.interface import Footprint, Simulator, StepLayout, Visits, allocation_bytes
from lipjax.errors import LipjaxError
from lipjax.policies.interface import Params, Policy, Problem
from lipjax.sampling import flows, philox
from lipjax.sampling.fusion import barrier, vmap_or_loop
from lipjax.solve.priority_orders import order_of

_MANY_STATES = 10_000  # from which an estimate does not look for identical rows


class CountsModel(NamedTuple):
    flows: flows.Flows
    policy: Params


def prepare(policy: Policy, problem: Problem) -> CountsModel:
    """The data for `init` and `step`. It is made on the host, once for each N."""
    most = int(problem.bandit.type_counts(problem.n_arms).max())
    widths = np.diff(problem.bandit.kernel.indptr)
    if not problem.bandit.has_costs and (widths[rows.PASSIVE] == 1).all():  # only active arms draw
        most = min(most, problem.n_active)
    plan = flows.build(problem.bandit.kernel, most, _typical(policy, problem))
    return CountsModel(plan, policy.prepare(problem))


def _typical(policy: Policy, problem: Problem) -> np.ndarray:
    """[row]: a guess at its share, from μ* and a swing of 1/√N. Only speed rests on it."""
    mass = problem.relaxation.flat_occupation.sum(axis=1) + problem.n_arms**-2.0
    if policy.deterministic or problem.bandit.has_costs:  # those mostly follow the relaxed plan
        spread = (mass[:, None] * problem.bandit.allowed).ravel()
        return problem.relaxation.flat_occupation.ravel() + spread / problem.n_arms
    if policy.order is None:
        return rows.join(mass, mass)
    levels = order_of(policy, problem.relaxation).levels
    own = np.bincount(levels, mass)
    over = (own.cumsum() - problem.bandit.budget)[levels]  # with this level active too
    passive, active = (ndtr(x * problem.n_arms**0.5) for x in (over, own[levels] - over))
    return rows.join(mass * passive, mass * active)


def init(policy: Policy, model: CountsModel, key: Array, counts: Array) -> Array:
    """The first state, from `counts` [flat state], the number of arms in each."""
    return counts.astype(jnp.int64)


def step(policy: Policy, model: CountsModel, key: Array, counts: Array) -> tuple[Array, Array]:
    """The next counts [flat state], and the number of arms in each row (actions·state + action).

    One trailing axis of `counts` and `key` may run over replicates. That is faster than `vmap`.
    """
    moved, visits = _step(policy, model, key, counts.astype(jnp.int64))
    return moved, rows.join(*visits)


def _step(policy: Policy, model: CountsModel, key: Array, counts: Array) -> tuple[Array, Visits]:
    allocate, stream = policy.allocate, philox.as_stream(key)
    assert allocate is not None
    own_key = philox.as_key(philox.branch(stream, 1 << 16))
    if counts.ndim > 1 and not _is_stacked(policy):
        active = vmap_or_loop(partial(allocate, model.policy), own_key, counts.T)
        active = jnp.moveaxis(active, 0, -1)
    else:
        active = allocate(model.policy, own_key, counts)
    visits: Visits
    if active.ndim == counts.ndim:
        visits = counts - active, barrier(active.astype(counts.dtype))
    else:
        taking = barrier([active[:, u].astype(counts.dtype) for u in range(1, active.shape[1])])
        visits = counts - sum(taking), *taking
    with jax.debug_nans(False), jax.debug_infs(False):  # a sampler discards tries that have them
        return flows.flow(model.flows, stream, visits), visits


def _is_stacked(policy: Policy) -> bool:
    return policy.stacked or policy.order is not None


def _check(policy: Policy, problem: Problem) -> None:
    if policy.allocate is None:
        raise LipjaxError(
            f"policy {policy.name!r} tells arms apart, so the counts engine cannot run it. "
            f"Use the engine 'arms'"
        )


def _widths(bandit: Bandit) -> np.ndarray:
    """The non-zeros of each row that is drawn from. Identical rows are drawn from as one."""
    widths = np.diff(bandit.kernel.indptr)
    if bandit.n_states >= _MANY_STATES:
        return widths
    return widths[flows.distinct_rows(bandit.kernel) == np.arange(len(widths))]


def _step_cost(policy: Policy, problem: Problem) -> float:
    if policy.allocate is None:
        return math.inf
    size, splits = problem.bandit.n_states, int((_widths(problem.bandit) - 1).sum())
    per_split = 20 if problem.n_arms < 2**15 and splits < 1000 else 70
    tied = policy.order is not None and order_of(policy, problem.relaxation).has_ties
    ties = 2000 + 200 * size if tied else 0
    allocating = policy.allocator.step_cost(problem) if policy.allocator else 0
    return 50.0 + per_split * splits + (10 + policy.step_cost) * size + ties + allocating


def _footprint(policy: Policy, problem: Problem, seeds: int) -> Footprint:
    size, non_zeros = problem.bandit.n_states, int(_widths(problem.bandit).sum())
    working = 64 * size + 64 * non_zeros + allocation_bytes(problem.bandit)
    return Footprint(working, seeds * 48 * problem.bandit.n_actions * size)


def draw_narrow(bandit: Bandit, n_arms: int, law: np.ndarray, streams: np.ndarray) -> np.ndarray:
    """Counts in int32, which halves the memory that a step goes through."""
    return initial_states.draw_counts(bandit, n_arms, law, streams).astype(np.int32)


def _layout(policy: Policy, problem: Problem) -> StepLayout:
    narrow = _is_stacked(policy) and problem.n_arms < 2**31
    draw = draw_narrow if narrow else initial_states.draw_counts
    return StepLayout(prepare, draw, None, _step, replicates_last=True)


engine = Simulator("counts", _check, _step_cost, _footprint, _layout)
