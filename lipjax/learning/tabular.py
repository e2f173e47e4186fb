"""Algorithms 1 and 2: RVI Q-learning on a fast timescale, and the subsidy on a slow one.

`relaxed` lets every arm act ε-greedily, so the budget holds only on average. `hard` activates
exactly M arms, and moves λ by the *virtual* actions that `relaxed` would have taken.
"""

from functools import partial
from typing import Any, NamedTuple

from jax import Array

from lipjax.learning import columns, tables
from lipjax.learning.interface import Learner, Task, Transition
from lipjax.learning.settings import Settings
from lipjax.learning.shared import Dual, earned, epsilon_greedy, epsilon_top
from lipjax.sampling.fusion import stored


class Memory(NamedTuple):
    tables: tables.Tables
    dual: Dual


def _kind(settings: Settings, task: Task) -> Any:
    return columns if columns.suits(settings, task) else tables


def init(settings: Settings, task: Task, stream: Array) -> Memory:
    return Memory(_kind(settings, task).init(settings, task), Dual.start())


def _index(settings: Settings, task: Task, memory: Memory, states: Array) -> Array:
    passive, active = _kind(settings, task).q_values(task, memory.tables, states)
    return stored(active - passive)


def act_relaxed(
    settings: Settings, task: Task, stream: Array, time: Array, memory: Memory, states: Array
) -> Array:
    return epsilon_greedy(stream, settings.epsilon(time), _index(settings, task, memory, states))


def act_hard(
    settings: Settings, task: Task, stream: Array, time: Array, memory: Memory, states: Array
) -> Array:
    return epsilon_top(
        stream, settings.epsilon(time), _index(settings, task, memory, states), task.n_active
    )


def update(
    settings: Settings,
    task: Task,
    stream: Array,
    time: Array,
    memory: Memory,
    step: Transition,
    virtual: bool,
) -> Memory:
    wanted = (
        act_relaxed(settings, task, stream, time, memory, step.states) if virtual else step.active
    )
    dual = memory.dual.observe(time, step.rewards)
    rewards = earned(settings, task, dual, dual.subsidy, step.rewards, step.active)
    learned = _kind(settings, task).update(settings, task, memory.tables, step, rewards, dual.unit)
    return Memory(learned, dual.step(settings, task, time, wanted))


def estimate(settings: Settings, task: Task, memory: Memory) -> tuple[Array, Array]:
    q = memory.tables.q
    if columns.suits(settings, task):
        q = columns.end_to_end(task, q)
    return memory.dual.subsidy, tables.mean_by_state(task, q[1::2] - q[0::2])


relaxed = Learner(tables.layout, init, act_relaxed, partial(update, virtual=False), estimate)
hard = Learner(tables.layout, init, act_hard, partial(update, virtual=True), estimate)
