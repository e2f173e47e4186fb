"""The one interface that every learner has, and what a learner is allowed to see."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from lipjax.bandit import Bandit
from lipjax.learning.settings import Settings

Memory = Any


class Task(NamedTuple):
    """The shape of the problem. It holds no transition probability and no reward."""

    types: Array  # int32 [arm]
    type_of: Array  # int32 [flat state]
    offsets: Array  # int32 [type + 1]: where each type's flat states begin
    valid: Array  # bool [type, state of the largest type]: whether this type has that state
    counts: Array  # [type]: arms
    n_active: Array
    known: Any  # what `Learner.prepare` gave


class Transition(NamedTuple):
    """One step of all arms. Each is [arm]."""

    states: Array
    active: Array
    rewards: Array
    moved: Array


class Learner(NamedTuple):
    """Pure functions that JAX can trace, but for `prepare`. `time` counts steps from 0.

    prepare(settings, bandit, types) -> task.known           on the host
    init(settings, task, stream) -> memory
    act(settings, task, stream, time, memory, states) -> active
    update(settings, task, stream, time, memory, transition) -> memory
    estimate(settings, task, memory) -> subsidy, index [flat state]
    """

    prepare: Callable[[Settings, Bandit, Any], Any]
    init: Callable[[Settings, Task, Array], Memory]
    act: Callable[[Settings, Task, Array, Array, Memory, Array], Array]
    update: Callable[[Settings, Task, Array, Array, Memory, Transition], Memory]
    estimate: Callable[[Settings, Task, Memory], tuple[Array, Array]]
