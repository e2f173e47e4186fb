"""Q-learning for the Whittle index (Avrachenkov and Borkar, arXiv:2004.14427).

Each reference state k has a Q-table and a subsidy λ_k of its own. Every transition updates all the
tables, and on the slow timescale λ_k moves along Q_k(k,1) − Q_k(k,0). The arms with the highest
λ_x for their state x are active. So it takes S times the memory and time of learning LIP.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lipjax.learning import tables
from lipjax.learning.interface import Learner, Task, Transition
from lipjax.learning.settings import Settings
from lipjax.learning.shared import Dual, earned, epsilon_top
from lipjax.sampling.select import gather


class Memory(NamedTuple):
    tables: tables.Tables  # with a trailing axis of reference states
    subsidies: Array  # [table, reference state]
    sightings: Array  # likewise: the steps in which the state was seen, which clock its subsidy
    moments: Dual


def _local(task: Task, states: Array) -> Array:
    return states - task.offsets[task.type_of[states]]


def init(settings: Settings, task: Task, stream: Array) -> Memory:
    empty = tables.init(settings, task, task.valid.shape[1])
    shape = empty.offset.shape
    return Memory(empty, jnp.zeros(shape), jnp.zeros(shape, jnp.int64), Dual.start())


def act(
    settings: Settings, task: Task, stream: Array, time: Array, memory: Memory, states: Array
) -> Array:
    index = memory.subsidies[task.known.owner, _local(task, states)]
    return epsilon_top(stream, settings.epsilon(time), index, task.n_active)


def update(
    settings: Settings, task: Task, stream: Array, time: Array, memory: Memory, step: Transition
) -> Memory:
    moments, subsidies = memory.moments.observe(time, step.rewards), memory.subsidies
    own = gather(subsidies, task.known.owner)
    rewards = earned(settings, task, moments, own, step.rewards[:, None], step.active[:, None])
    learned = tables.update(settings, task, memory.tables, step, rewards, moments.unit)
    sizes, k = task.known.sizes[:, None], jnp.arange(subsidies.shape[1])
    # The entries of a type's padding stand in for its last state, and are never seen.
    entry = 2 * (sizes.cumsum(axis=0) - sizes + jnp.minimum(k, sizes - 1))
    advantage = learned.q[entry + 1, k] - learned.q[entry, k]
    # λ_k moves only when state k was just seen. Otherwise its advantage is stale, and the subsidy
    # of a rare state would run away on it.
    sightings = memory.sightings.at[task.known.owner, _local(task, step.states)].add(1)
    fresh = sightings > memory.sightings
    moved = subsidies + settings.subsidy_step(memory.sightings) * advantage * fresh
    # A state never seen takes its table's highest subsidy. At 0 it could be passed over for good.
    highest = moved.max(axis=1, where=sightings > 0, initial=-jnp.inf, keepdims=True)
    moved = jnp.where(sightings > 0, moved, jnp.where(jnp.isinf(highest), 0, highest))
    return Memory(learned, moved, memory.sightings + fresh, moments)


def estimate(settings: Settings, task: Task, memory: Memory) -> tuple[Array, Array]:
    """There is no one subsidy."""
    index = memory.subsidies[task.known.tables, _local(task, task.known.states)]
    return jnp.float64(jnp.nan), tables.mean_by_state(task, index)


learner = Learner(tables.layout, init, act, update, estimate)
