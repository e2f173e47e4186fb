"""The ID policy (Hong, Xie, Chen and Wang, arXiv:2402.05689).

Each arm draws its action from the relaxed optimal policy, and the arms with the highest ids are
overruled to meet the budget. An arm's id is its position. With costs, the longest run of first ids
that fits every budget keeps its actions, and the rest take action 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lipjax.bandit import require_long_run, require_two_actions
from lipjax.policies import relaxed
from lipjax.policies.interface import Memory, Policy, Problem
from lipjax.sampling import moves, philox, select


class IdParams(NamedTuple):
    chances: Array  # [flat state]
    n_active: Array
    at_most: Array


def prepare(problem: Problem) -> IdParams:
    require_long_run(problem.bandit, "the policy 'id'")
    require_two_actions(problem.bandit, "this form of 'id' (see `policies.get(name, bandit)`)")
    at_most = jnp.asarray(problem.bandit.at_most)
    return IdParams(relaxed.chances(problem.relaxation), jnp.int32(problem.n_active), at_most)


def step(params: IdParams, key: Array, memory: Memory, states: Array) -> tuple[Memory, Array]:
    wanted = relaxed.draw(params.chances, philox.as_stream(key), states)
    too_many = (select.count_of(wanted) > params.n_active) | params.at_most
    room = jnp.where(too_many, params.n_active, len(states) - params.n_active)
    # The action that is asked for too often goes to the first arms that ask, and the other to all.
    return memory, select.first(wanted == too_many, room) == too_many


class IdWithCosts(NamedTuple):
    chances: Array  # [action − 1, flat state]: of that action or a later one
    costs: Array  # [resource, flat state, action]
    capacity: Array  # [resource]


def _prepare_with_costs(problem: Problem) -> IdWithCosts:
    bandit = require_long_run(problem.bandit, "the policy 'id'")
    each = np.asarray(relaxed.RelaxedActions.of(problem.relaxation).chances)
    later = each.T[::-1].cumsum(axis=0)[::-1]
    parts = moves.chance(later[1:] / later[0]), bandit.costs, bandit.capacity(problem.n_arms)
    return IdWithCosts._make(map(jnp.asarray, parts))


def _step_with_costs(
    params: IdWithCosts, key: Array, memory: Memory, states: Array
) -> tuple[Memory, Array]:
    stream = philox.as_stream(key)
    wanted = sum(relaxed.draw(own, stream, states).astype(jnp.int32) for own in params.chances)
    costs = params.costs[:, states, wanted].T
    fits = (select.sums_before(costs) + costs <= params.capacity).all(axis=1)
    return memory, jnp.where(fits, wanted, 0)


policy = Policy("id", prepare, step, with_costs=Policy("id", _prepare_with_costs, _step_with_costs))
