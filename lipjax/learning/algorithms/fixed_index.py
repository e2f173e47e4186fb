"""Top M on an index that no longer changes, as a learner, so that the same loop can try it."""

from collections.abc import Callable
from functools import cache

import jax.numpy as jnp
from jax import Array

from lipjax.learning.interface import LearnedIndex, Learner, Task
from lipjax.learning.settings import Settings
from lipjax.sampling import select


@cache
def top_on(index: Callable[..., Array]) -> Learner:
    """`index(settings, task, memory, states)` is [arm]. It takes over a run: see `Run.switch`."""

    def act(
        settings: Settings, task: Task, stream: Array, time: Array, memory: object, states: Array
    ) -> Array:
        return select.top(stream, index(settings, task, memory, states), task.n_active)

    return Learner(
        prepare=lambda settings, outline: None,
        init=lambda settings, task, stream: None,
        act=act,
        update=lambda settings, task, stream, time, memory, step: memory,
        estimate=lambda settings, task, memory: LearnedIndex(jnp.float64(jnp.nan), jnp.zeros(0)),
    )


def by_state(settings: Settings, task: Task, index: Array, states: Array) -> Array:
    return index[states]
