"""Algorithms 1 and 2: RVI Q-learning on a fast timescale, and the subsidy on a slow one.

`relaxed` lets every arm act ε-greedily, so the budget holds only on average. `hard` activates
exactly M arms, and moves λ by the *virtual* actions that `relaxed` would have taken.
"""

from typing import NamedTuple

from jax import Array

from lipjax import rows
from lipjax.learning.common_steps import SubsidyState, earned, epsilon_greedy, epsilon_top
from lipjax.learning.interface import LearnedIndex, Learner, Task, Transition
from lipjax.learning.qtables import dense_tables, indexed_tables
from lipjax.learning.qtables.indexed_tables import SlotLayout
from lipjax.learning.settings import Settings


class RviState(NamedTuple):
    tables: indexed_tables.QTables
    dual: SubsidyState


def storage(settings: Settings, task: Task[SlotLayout]) -> indexed_tables.Storage:
    return dense_tables.STORAGE if dense_tables.suits(settings, task) else indexed_tables.STORAGE


def init(settings: Settings, task: Task[SlotLayout], stream: Array) -> RviState:
    return RviState(storage(settings, task).init(settings, task), SubsidyState.start())


def _index(settings: Settings, task: Task[SlotLayout], memory: RviState, states: Array) -> Array:
    return storage(settings, task).q_values(task, memory.tables, states).advantage()


def act_relaxed(
    settings: Settings,
    task: Task[SlotLayout],
    stream: Array,
    time: Array,
    memory: RviState,
    states: Array,
) -> Array:
    return epsilon_greedy(stream, settings.epsilon(time), _index(settings, task, memory, states))


def act_hard(
    settings: Settings,
    task: Task[SlotLayout],
    stream: Array,
    time: Array,
    memory: RviState,
    states: Array,
) -> Array:
    index = _index(settings, task, memory, states)
    return epsilon_top(stream, settings.epsilon(time), index, task.n_active)


def _learn(
    settings: Settings,
    task: Task[SlotLayout],
    time: Array,
    memory: RviState,
    step: Transition,
    wanted: Array,
) -> RviState:
    """Q learns from the step, and λ from how many arms `wanted` to act."""
    dual = memory.dual.observe(time, step.rewards)
    rewards = earned(settings, task, dual, dual.subsidy, step.rewards, step.active)
    q = storage(settings, task).update(settings, task, memory.tables, step, rewards, dual.unit)
    return RviState(q, dual.step(settings, task, time, wanted))


def update_relaxed(
    settings: Settings,
    task: Task[SlotLayout],
    stream: Array,
    time: Array,
    memory: RviState,
    step: Transition,
) -> RviState:
    return _learn(settings, task, time, memory, step, step.active)


def update_hard(
    settings: Settings,
    task: Task[SlotLayout],
    stream: Array,
    time: Array,
    memory: RviState,
    step: Transition,
) -> RviState:
    virtual = act_relaxed(settings, task, stream, time, memory, step.states)
    return _learn(settings, task, time, memory, step, virtual)


def estimate(settings: Settings, task: Task[SlotLayout], memory: RviState) -> LearnedIndex:
    q = storage(settings, task).end_to_end(task, memory.tables.q)
    index = indexed_tables.mean_by_state(
        task.known, len(task.type_of), q[rows.ACTIVE] - q[rows.PASSIVE]
    )
    return LearnedIndex(memory.dual.subsidy, index)


relaxed = Learner(indexed_tables.layout, init, act_relaxed, update_relaxed, estimate)
hard = Learner(indexed_tables.layout, init, act_hard, update_hard, estimate)
