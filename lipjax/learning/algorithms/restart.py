"""Algorithm 4: the restart model's closed form, with the subsidy estimated online.

It knows each type's w, and its p unless `estimate_p` is set. Then p is the share of probes that
succeeded, over the type's arms or for each arm on its own, as `tables` says.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lipjax.learning.common_steps import SubsidyState, epsilon_greedy
from lipjax.learning.interface import LearnedIndex, Learner, Outline, Task, Transition
from lipjax.learning.qtables import indexed_tables
from lipjax.learning.settings import Settings
from lipjax.models import restart_form
from lipjax.sampling.select import add_up


class Known(NamedTuple):
    layout: indexed_tables.SlotLayout
    p: Array | None  # [table]
    w: Array


class RestartState(NamedTuple):
    dual: SubsidyState
    probes: Array  # [table]
    successes: Array


def prepare(settings: Settings, outline: Outline) -> Known:
    assert outline.restart is not None
    p, w = outline.restart
    if settings.tables == "arm":
        p, w = p[outline.types], w[outline.types]
    told = None if settings.estimate_p else jnp.asarray(p)
    return Known(indexed_tables.layout(settings, outline), told, jnp.asarray(w))


def init(settings: Settings, task: Task[Known], stream: Array) -> RestartState:
    one = jnp.ones_like(task.known.w)  # one imagined success keeps the estimate above 0
    return RestartState(SubsidyState.start(), one, one)


def _p(task: Task[Known], memory: RestartState) -> Array:
    return memory.successes / memory.probes if task.known.p is None else task.known.p


def _age(task: Task[Known], states: Array) -> Array:
    return task.local(states) + 1


def act(
    settings: Settings,
    task: Task[Known],
    stream: Array,
    time: Array,
    memory: RestartState,
    states: Array,
) -> Array:
    threshold = restart_form.threshold(_p(task, memory), task.known.w, memory.dual.subsidy)
    due = _age(task, states) - threshold[task.known.layout.owner] + 0.5  # has the index's sign
    return epsilon_greedy(stream, settings.epsilon(time), due)


def update(
    settings: Settings,
    task: Task[Known],
    stream: Array,
    time: Array,
    memory: RestartState,
    step: Transition,
) -> RestartState:
    dual = memory.dual.observe(time, step.rewards).step(settings, task, time, step.active)
    if not settings.estimate_p:
        return memory._replace(dual=dual)
    probes = memory.probes + _count(task.known.layout, step.active)
    successes = memory.successes + _count(task.known.layout, _age(task, step.moved) == 1)
    return RestartState(dual, probes, successes)


def _count(layout: indexed_tables.SlotLayout, happened: Array) -> Array:
    """[table]: to how many of its arms."""
    return add_up(happened.astype(jnp.float64), layout.owner, len(layout.sizes))


def estimate(settings: Settings, task: Task[Known], memory: RestartState) -> LearnedIndex:
    layout, subsidy = task.known.layout, memory.dual.subsidy
    p, w = _p(task, memory)[layout.tables], task.known.w[layout.tables]
    index = restart_form.index(p, w, subsidy, _age(task, layout.states))
    return LearnedIndex(subsidy, indexed_tables.mean_by_state(layout, len(task.type_of), index))


learner = Learner(prepare, init, act, update, estimate)
