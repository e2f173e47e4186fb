"""The ID policy (Hong, Xie, Chen and Wang, arXiv:2402.05689).

Each arm draws its action from the relaxed optimal policy, and the arms with the highest ids are
overruled to meet the budget. An arm's id is its position.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lipjax.bandit import require_long_run
from lipjax.policies import relaxed
from lipjax.policies.interface import Memory, Policy, Problem
from lipjax.sampling import philox, select


class IdParams(NamedTuple):
    chances: Array  # [flat state]
    n_active: Array
    at_most: Array


def prepare(problem: Problem) -> IdParams:
    require_long_run(problem.bandit, "the policy 'id'")
    at_most = jnp.asarray(problem.bandit.at_most)
    return IdParams(relaxed.chances(problem.relaxation), jnp.int32(problem.n_active), at_most)


def step(params: IdParams, key: Array, memory: Memory, states: Array) -> tuple[Memory, Array]:
    wanted = relaxed.draw(params.chances, philox.as_stream(key), states)
    too_many = (select.count_of(wanted) > params.n_active) | params.at_most
    room = jnp.where(too_many, params.n_active, len(states) - params.n_active)
    # The action that is asked for too often goes to the first arms that ask, and the other to all.
    return memory, select.first(wanted == too_many, room) == too_many


policy = Policy("id", prepare, step)
