"""Follow the Virtual Advice (Hong, Xie, Chen and Wang, arXiv:2306.00196).

Each arm has a virtual twin that follows the relaxed optimal policy, free of the budget. Real
actions copy the virtual ones as far as the budget allows. Arms that are in their twin's state are
overruled last, and otherwise the highest ids go first. An arm that matches its twin in state and
action moves with it. Twins start from the relaxed optimum's stationary law.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from lipjax import rows
from lipjax.bandit import require_long_run, require_two_actions
from lipjax.policies import id_policy, relaxed
from lipjax.policies.interface import Policy, Problem
from lipjax.sampling import moves, philox, select


class FtvaParams(NamedTuple):
    advice: id_policy.IdParams
    moves: moves.Moves
    stationary: moves.Moves  # one row for each type
    type_of: Array  # [flat state]


class Twins(NamedTuple):
    states: Array
    active: Array


def prepare(problem: Problem) -> FtvaParams:
    require_two_actions(problem.bandit, "the policy 'ftva'")
    bandit, size = require_long_run(problem.bandit, "the policy 'ftva'"), problem.bandit.n_states
    absent = bandit.shares[bandit.type_of] == 0
    law = problem.relaxation.flat_occupation.sum(axis=1) + absent
    law /= np.bincount(bandit.type_of, law)[bandit.type_of]
    stationary = sparse.csr_array((law, (bandit.type_of, np.arange(size))))
    type_of = jnp.asarray(bandit.type_of, jnp.int32)
    return FtvaParams(
        id_policy.prepare(problem), moves.build(bandit.kernel), moves.build(stationary), type_of
    )


def _advised(params: FtvaParams, stream: Array, states: Array) -> Twins:
    return Twins(states, relaxed.draw(params.advice.chances, philox.branch(stream, 1), states))


def init(params: FtvaParams, key: Array, states: Array) -> Twins:
    stream = philox.as_stream(key)
    twins = moves.move(params.stationary, stream, params.type_of[states], states)
    return _advised(params, stream, twins)


def step(params: FtvaParams, key: Array, twins: Twins, states: Array) -> tuple[Twins, Array]:
    excess = select.count_of(twins.active) - params.advice.n_active
    too_many = (excess > 0) | params.advice.at_most
    room = jnp.where(too_many, params.advice.n_active, len(states) - params.advice.n_active)
    asking = twins.active == too_many
    agreeing = asking & (states == twins.states)
    left = room - select.count_of(agreeing)
    contested = jnp.where(left >= 0, asking & ~agreeing, agreeing)
    granted = (agreeing & (left >= 0)) | select.first(contested, jnp.where(left >= 0, left, room))
    return twins, granted == too_many


def observe(
    params: FtvaParams, key: Array, twins: Twins, states: Array, active: Array, moved: Array
) -> Twins:
    stream = philox.as_stream(key)
    alone = moves.move(params.moves, stream, rows.of(twins.states, twins.active), twins.states)
    together = (states == twins.states) & (active == twins.active)
    return _advised(params, stream, jnp.where(together, moved, alone))


policy = Policy("ftva", prepare, step, init, observe)
