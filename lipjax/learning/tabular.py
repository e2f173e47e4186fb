"""Algorithms 1 and 2: RVI Q-learning on a fast timescale, and the subsidy on a slow one.

`relaxed` lets every arm act ε-greedily, so the budget holds only on average. `hard` activates
exactly M arms, and moves λ by the *virtual* actions that `relaxed` would have taken.
"""

from typing import NamedTuple

from jax import Array

from lipjax import rows
from lipjax.learning import columns, tables
from lipjax.learning.interface import Estimate, Learner, Task, Transition
from lipjax.learning.settings import Settings
from lipjax.learning.shared import Dual, earned, epsilon_greedy, epsilon_top
from lipjax.learning.tables import Layout


class Memory(NamedTuple):
    tables: tables.Tables
    dual: Dual


def storage(settings: Settings, task: Task[Layout]) -> tables.Storage:
    return columns.STORAGE if columns.suits(settings, task) else tables.STORAGE


def init(settings: Settings, task: Task[Layout], stream: Array) -> Memory:
    return Memory(storage(settings, task).init(settings, task), Dual.start())


def _index(settings: Settings, task: Task[Layout], memory: Memory, states: Array) -> Array:
    return storage(settings, task).q_values(task, memory.tables, states).advantage()


def act_relaxed(
    settings: Settings,
    task: Task[Layout],
    stream: Array,
    time: Array,
    memory: Memory,
    states: Array,
) -> Array:
    return epsilon_greedy(stream, settings.epsilon(time), _index(settings, task, memory, states))


def act_hard(
    settings: Settings,
    task: Task[Layout],
    stream: Array,
    time: Array,
    memory: Memory,
    states: Array,
) -> Array:
    index = _index(settings, task, memory, states)
    return epsilon_top(stream, settings.epsilon(time), index, task.n_active)


def _learn(
    settings: Settings,
    task: Task[Layout],
    time: Array,
    memory: Memory,
    step: Transition,
    wanted: Array,
) -> Memory:
    """Q learns from the step, and λ from how many arms `wanted` to act."""
    dual = memory.dual.observe(time, step.rewards)
    rewards = earned(settings, task, dual, dual.subsidy, step.rewards, step.active)
    q = storage(settings, task).update(settings, task, memory.tables, step, rewards, dual.unit)
    return Memory(q, dual.step(settings, task, time, wanted))


def update_relaxed(
    settings: Settings,
    task: Task[Layout],
    stream: Array,
    time: Array,
    memory: Memory,
    step: Transition,
) -> Memory:
    return _learn(settings, task, time, memory, step, step.active)


def update_hard(
    settings: Settings,
    task: Task[Layout],
    stream: Array,
    time: Array,
    memory: Memory,
    step: Transition,
) -> Memory:
    virtual = act_relaxed(settings, task, stream, time, memory, step.states)
    return _learn(settings, task, time, memory, step, virtual)


def estimate(settings: Settings, task: Task[Layout], memory: Memory) -> Estimate:
    q = storage(settings, task).end_to_end(task, memory.tables.q)
    index = tables.mean_by_state(task.known, len(task.type_of), q[rows.ACTIVE] - q[rows.PASSIVE])
    return Estimate(memory.dual.subsidy, index)


relaxed = Learner(tables.layout, init, act_relaxed, update_relaxed, estimate)
hard = Learner(tables.layout, init, act_hard, update_hard, estimate)
