"""LIP under a horizon or a discount, where the index changes from step to step.

Positive indices are served first. Each state of index 0 then gets the ⌊N·y_t(x,1)⌋ arms that the
relaxed plan y has there. What is left goes to the other arms of those states, and then to negative
indices. Equal indices go in the order of the plan's active shares, and then of the states.

So at each step the arms queue in *groups*: one for each state, and a second where the index is 0.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lipjax.policies import counts_to_arms
from lipjax.policies.interface import Policy, Problem
from lipjax.sampling import select
from lipjax.sampling.fusion import barrier
from lipjax.sampling.select import per_slot
from lipjax.solve import priority_orders
from lipjax.solve.relaxation import staged

_NEVER = 2**31 - 1  # the place of a group that is not worth a slot


class Queue(NamedTuple):
    """A group holds those of a state's arms whose number is from `low` up to `high`."""

    states: Array  # [group], in the order of service
    low: Array  # [group]
    high: Array  # [group]
    quota: Array  # [flat state]: the most arms in its first group
    first: Array  # [flat state]: the place of that group
    second: Array  # [flat state]: and of the other


class TimeVaryingParams(NamedTuple):
    queue: Queue  # with a leading axis of steps, until `at_step` picks one
    n_active: Array


def prepare(problem: Problem) -> TimeVaryingParams:
    relaxation, n_arms = staged(problem.relaxation), problem.n_arms
    index, size = relaxation.step_index, problem.bandit.n_states
    planned, tied = relaxation.plan[..., 1], index == 0
    quota = np.where(tied, priority_orders.quotas(planned, n_arms), n_arms)
    eligible = np.ones(index.shape, bool)
    if problem.bandit.at_most:
        eligible = priority_orders.worth_a_slot(index, relaxation.subsidies[:, None])

    # Axis 1 now runs over all first groups, and then all second ones.
    served = np.hstack([eligible | tied, eligible & tied])
    is_second = np.broadcast_to(np.arange(2 * size) >= size, served.shape)
    order = np.lexsort([-np.tile(planned, 2), is_second, -np.tile(index, 2), ~served])
    places = np.where(served, order.argsort(axis=1), _NEVER)
    order = order[:, : size + tied.sum(axis=1).max()]
    low = np.where(served & is_second, np.tile(quota, 2), 0)
    high = np.where(served, np.where(is_second, n_arms, np.tile(quota, 2)), 0)
    number = jnp.int32 if n_arms < 2**31 else jnp.int64
    queue = Queue(
        states=jnp.asarray(order % size, jnp.int32),
        low=jnp.asarray(np.take_along_axis(low, order, axis=1), number),
        high=jnp.asarray(np.take_along_axis(high, order, axis=1), number),
        quota=jnp.asarray(quota, number),
        first=jnp.asarray(places[:, :size], jnp.int32),
        second=jnp.asarray(places[:, size:], jnp.int32),
    )
    return TimeVaryingParams(queue, jnp.asarray(problem.n_active, number))


def at_step(params: TimeVaryingParams, time: Array) -> TimeVaryingParams:
    return params._replace(queue=barrier(jax.tree.map(lambda part: part[time], params.queue)))


def allocate(params: TimeVaryingParams, key: Array, counts: Array) -> Array:
    """The active counts. Trailing axes of `counts` run over replicates."""
    queue = params.queue
    low, high, quota, first, second = (per_slot(part, counts) for part in queue[1:])
    groups = jnp.clip(select.gather(counts, queue.states), low, high) - low
    last, left = select.spend(groups, params.n_active.astype(groups.dtype))

    def granted(place: Array, arms: Array) -> Array:
        return jnp.where(place < last, arms, jnp.where(place == last, left, 0))

    ahead = jnp.minimum(counts, quota)
    return granted(first, ahead) + granted(second, counts - ahead)


def _n_states(params: TimeVaryingParams) -> int:
    return len(params.queue.quota)


policy = Policy(
    "lip",
    prepare,
    partial(counts_to_arms.step, allocate, _n_states),
    allocate=allocate,
    step_cost=1.0,
    at_step=at_step,
    deterministic=True,
    stacked=True,
)
