"""Q-learning for the Whittle index (Avrachenkov and Borkar, arXiv:2004.14427).

Each reference state k has a Q-table and a subsidy λ_k of its own. Every transition updates all the
tables, and on the slow timescale λ_k moves along Q_k(k,1) − Q_k(k,0). The arms with the highest
λ_x for their state x are active. So it takes S times the memory and time of learning LIP.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lipjax import rows
from lipjax.learning.common_steps import SubsidyState, earned, epsilon_top
from lipjax.learning.interface import LearnedIndex, Learner, Task, Transition
from lipjax.learning.qtables import indexed_tables
from lipjax.learning.qtables.indexed_tables import SlotLayout
from lipjax.learning.settings import Settings
from lipjax.sampling.select import gather


class WhittleState(NamedTuple):
    tables: indexed_tables.QTables  # with a trailing axis of reference states
    subsidies: Array  # [table, reference state]
    sightings: Array  # likewise: the steps in which the state was seen, which clock its subsidy
    moments: SubsidyState


def init(settings: Settings, task: Task[SlotLayout], stream: Array) -> WhittleState:
    empty = indexed_tables.init(settings, task, task.valid.shape[1])
    shape = empty.offset.shape
    return WhittleState(empty, jnp.zeros(shape), jnp.zeros(shape, jnp.int64), SubsidyState.start())


def act(
    settings: Settings,
    task: Task[SlotLayout],
    stream: Array,
    time: Array,
    memory: WhittleState,
    states: Array,
) -> Array:
    index = memory.subsidies[task.known.owner, task.local(states)]
    return epsilon_top(stream, settings.epsilon(time), index, task.n_active)


def update(
    settings: Settings,
    task: Task[SlotLayout],
    stream: Array,
    time: Array,
    memory: WhittleState,
    step: Transition,
) -> WhittleState:
    moments = memory.moments.observe(time, step.rewards)
    own = gather(memory.subsidies, task.known.owner)
    rewards = earned(settings, task, moments, own, step.rewards[:, None], step.active[:, None])
    learned = indexed_tables.update(settings, task, memory.tables, step, rewards, moments.unit)
    # λ_k moves only when state k was just seen. Otherwise its advantage is stale, and the subsidy
    # of a rare state would run away on it.
    sightings = memory.sightings.at[task.known.owner, task.local(step.states)].add(1)
    fresh = sightings > memory.sightings
    advantage = _advantage(task.known, learned.q)
    subsidies = memory.subsidies + settings.subsidy_step(memory.sightings) * advantage * fresh
    subsidies = _hopeful(subsidies, seen=sightings > 0)
    return WhittleState(learned, subsidies, memory.sightings + fresh, moments)


def _advantage(known: SlotLayout, q: Array) -> Array:
    """[table, reference state k]: Q_k(k,1) − Q_k(k,0)."""
    sizes, k = known.sizes[:, None], jnp.arange(q.shape[1])
    # A type's padding stands in for its last state, and is never seen.
    slot = sizes.cumsum(axis=0) - sizes + jnp.minimum(k, sizes - 1)
    return q[rows.of(slot, 1), k] - q[rows.of(slot, 0), k]


def _hopeful(subsidies: Array, seen: Array) -> Array:
    """A state never seen takes its table's highest subsidy. At 0 it might always be passed over."""
    highest = subsidies.max(axis=1, where=seen, initial=-jnp.inf, keepdims=True)
    return jnp.where(seen, subsidies, jnp.where(jnp.isinf(highest), 0, highest))


def estimate(settings: Settings, task: Task[SlotLayout], memory: WhittleState) -> LearnedIndex:
    """There is no one subsidy."""
    by_slot = memory.subsidies[task.known.tables, task.local(task.known.states)]
    index = indexed_tables.mean_by_state(task.known, len(task.type_of), by_slot)
    return LearnedIndex(jnp.float64(jnp.nan), index)


learner = Learner(indexed_tables.layout, init, act, update, estimate)
