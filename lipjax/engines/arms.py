"""The `arms` engine: every arm is simulated. It runs any policy, at a cost proportional to N."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lipjax.policies import ranking
from lipjax.policies.interface import Memory, Params, Policy, Problem
from lipjax.sampling import moves, philox, select
from lipjax.sampling.fusion import stored


class Model(NamedTuple):
    moves: moves.Moves
    policy: Params


class State(NamedTuple):
    states: Array  # int32 [arm], in flat states
    memory: Memory


def prepare(policy: Policy, problem: Problem) -> Model:
    return Model(moves.build(problem.bandit.kernel), policy.prepare(problem))


def init(policy: Policy, model: Model, key: Array, states: Array) -> State:
    return State(states, policy.init(model.policy, key, states))


def step(policy: Policy, model: Model, key: Array, state: State) -> tuple[State, Array]:
    """The next state, and the row (2·state + action) that each arm was in."""
    stream = philox.as_stream(key)
    keys = [philox.as_key(philox.branch(stream, part << 16)) for part in (1, 2)]
    memory, active = policy.step(model.policy, keys[0], state.memory, state.states)
    active = active.astype(bool)
    rows = stored(2 * state.states + active)
    moved = moves.move(model.moves, stream, rows, state.states)
    memory = policy.observe(model.policy, keys[1], memory, state.states, active, moved)
    return State(moved, memory), rows


def counted_step(policy: Policy, model: Model, key: Array, state: State) -> tuple[State, Array]:
    """`step` for runs that record only the number of arms in each row, which it returns.

    Under a priority order without ties, the arms of the split level share one state and are
    interchangeable. Taking the first of them leaves the law of the counts unchanged.
    """
    order = model.policy
    if policy.order is None or order.has_ties:
        state, rows = step(policy, model, key, state)
        return state, select.histogram(rows, model.moves.n_rows)
    counts = select.histogram(state.states, len(order.levels))
    level, left = ranking.boundary(order, counts)
    levels = stored(select.lookup(order.levels, state.states))
    active = (levels < level) | select.first(levels == level, left)
    moved = moves.move(model.moves, philox.as_stream(key), 2 * state.states + active, state.states)
    acting = ranking.allocate(order, key, counts)
    return State(moved, state.memory), jnp.stack([counts - acting, acting], axis=1).ravel()
