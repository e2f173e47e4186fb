"""The `arms` engine: every arm is simulated. It runs any policy, at a cost proportional to N."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lipjax import rows
from lipjax.engines import initial_states
from lipjax.engines.interface import Footprint, Simulator, StepLayout, Visits, allocation_bytes
from lipjax.engines.kernels import arms_packed
from lipjax.errors import LipjaxError
from lipjax.policies import ranking
from lipjax.policies.interface import Memory, Params, Policy, Problem
from lipjax.sampling import moves, philox, select
from lipjax.sampling.fusion import barrier
from lipjax.solve.priority_orders import order_of

MAX_ARMS = 2**30


class ArmsModel(NamedTuple):
    moves: moves.Moves
    policy: Params
    actions: Array | None = None  # [action], for its length, if the model has costs


class State(NamedTuple):
    states: Array  # int32 [arm], in flat states
    memory: Memory


def prepare(policy: Policy, problem: Problem) -> ArmsModel:
    """The data for `init` and `step`. It is made on the host, once for each N."""
    actions = jnp.arange(problem.bandit.n_actions) if problem.bandit.has_costs else None
    return ArmsModel(moves.build(problem.bandit.kernel), policy.prepare(problem), actions)


def init(policy: Policy, model: ArmsModel, key: Array, states: Array) -> State:
    """The first state, from `states` [arm] in flat states. It holds the policy's memory too."""
    return State(states, policy.init(model.policy, key, states))


def step(policy: Policy, model: ArmsModel, key: Array, state: State) -> tuple[State, Array]:
    """The next state, and the row (actions·state + action) that each arm was in.

    An action that the model does not have gives the row after the last.
    """
    stream = philox.as_stream(key)
    keys = [philox.as_key(philox.branch(stream, part << 16)) for part in (1, 2)]
    memory, active = policy.step(model.policy, keys[0], state.memory, state.states)
    if model.actions is None:
        active = active.astype(bool)
        own = drawn_from = barrier(rows.of(state.states, active))
    else:
        exists = (active >= 0) & (active < len(model.actions))
        active = jnp.where(exists, active, 0).astype(jnp.int32)
        drawn_from = barrier(rows.of(state.states, active, len(model.actions)))
        own = jnp.where(exists, drawn_from, model.moves.n_rows)
    moved = moves.move(model.moves, stream, drawn_from, state.states)
    memory = policy.observe(model.policy, keys[1], memory, state.states, active, moved)
    return State(moved, memory), own


def counted_step(
    policy: Policy, model: ArmsModel, key: Array, state: State
) -> tuple[State, Visits]:
    """`step` for runs that record only the number of arms in each row, which it returns.

    Under a priority order without ties, the arms of the split level share one state and are
    interchangeable. Taking the first of them leaves the law of the counts unchanged.
    """
    order = model.policy
    if policy.order is None or order.ties is not None:
        state, own = step(policy, model, key, state)
        if model.actions is None:
            return state, rows.apart(select.histogram(own, model.moves.n_rows))
        visits = select.histogram(own, model.moves.n_rows + 1)[:-1]
        return state, rows.apart(visits, len(model.actions))
    counts = select.histogram(state.states, len(order.levels))
    level, left = ranking.boundary(order, counts)
    levels = barrier(select.lookup(order.levels, state.states))
    active = (levels < level) | select.first(levels == level, left)
    moved = moves.move(
        model.moves, philox.as_stream(key), rows.of(state.states, active), state.states
    )
    acting = ranking.allocate(order, key, counts)
    return State(moved, state.memory), rows.Pair(counts - acting, acting)


def _way_out(policy: Policy) -> str:
    return "Use the engine 'counts'" if policy.allocate else "Use fewer seeds or a smaller N"


def _check(policy: Policy, problem: Problem) -> None:
    if problem.n_arms > MAX_ARMS:
        raise LipjaxError(
            f"policy {policy.name!r} at N = {problem.n_arms:,}: the arms engine's limit is "
            f"{MAX_ARMS:,} arms. {_way_out(policy)}"
        )


def _step_cost(policy: Policy, problem: Problem) -> float:
    size = problem.bandit.n_states
    if policy.allocator is not None:
        return 500.0 + 200 * problem.n_arms + 15 * size + policy.allocator.step_cost(problem)
    if policy.order is None:
        per_arm = 200 if policy.step_cost else 6  # a policy that plans also sorts the arms
    elif order_of(policy, problem.relaxation).has_ties:
        per_arm = 10
    else:
        per_arm = 2 if size <= moves.FEW_STATES else 6
    return 500.0 + per_arm * problem.n_arms + (15 + policy.step_cost) * size


def _footprint(policy: Policy, problem: Problem, seeds: int) -> Footprint:
    size, n_arms = problem.bandit.n_states, problem.n_arms
    working = 64 * size + 48 * n_arms + allocation_bytes(problem.bandit)
    kept = seeds * (48 * problem.bandit.n_actions * size + 24 * n_arms)
    return Footprint(working, kept, _way_out(policy))


def _layout(policy: Policy, problem: Problem) -> StepLayout:
    if arms_packed.suits(policy, problem):
        return StepLayout(
            arms_packed.prepare,
            initial_states.draw_states,
            arms_packed.init,
            arms_packed.counted_step,
        )
    return StepLayout(prepare, initial_states.draw_states, init, counted_step)


_FOLLOWING = StepLayout(prepare, initial_states.draw_states, init, step, by_arm=True)
engine = Simulator("arms", _check, _step_cost, _footprint, _layout, _FOLLOWING)
