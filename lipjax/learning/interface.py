"""The one interface that every learner has, and what a learner is allowed to see."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from lipjax.bandit import Arm, Bandit
from lipjax.learning.settings import Settings

LARGEST_REWARD = 1e30  # arms are ranked in float32, and an index can be many times a reward

Known = TypeVar("Known")  # what a learner works out once, before its first step
Memory = TypeVar("Memory")  # what it carries from step to step


def active_of(budget: float, n_arms: int) -> int:
    """M, checked and rounded as for any bandit."""
    any_arm = Arm(np.ones((1, 2, 1)), np.zeros((1, 2)))
    return Bandit(any_arm, budget).n_active(n_arms)


class Outline(NamedTuple):
    """What a learner is told of its problem, on the host."""

    sizes: np.ndarray  # [type]: states
    types: np.ndarray  # [arm]
    n_active: int
    features: tuple[np.ndarray | None, ...] = ()  # for each type, [state, feature]
    restart: tuple[np.ndarray, np.ndarray] | None = None  # p and w [type], for `restart` alone
    sample: np.ndarray | None = None  # [example, ...]: states, where they are vectors of features

    @property
    def offsets(self) -> np.ndarray:
        """[type + 1]: where each type's flat states begin."""
        return np.append(0, self.sizes.cumsum())

    @property
    def type_of(self) -> np.ndarray:
        """[flat state]."""
        return np.arange(len(self.sizes)).repeat(self.sizes)


class Task(NamedTuple, Generic[Known]):
    """The shape of the problem. It holds no transition probability and no reward."""

    types: Array  # int32 [arm]
    type_of: Array  # int32 [flat state]
    offsets: Array  # int32 [type + 1]: where each type's flat states begin
    valid: Array  # bool [type, state of the largest type]: whether this type has that state
    counts: Array  # [type]: arms
    n_active: Array
    known: Known

    def local(self, states: Array) -> Array:
        """Flat states, numbered within their types."""
        return states - self.offsets[self.type_of[states]]


class Transition(NamedTuple):
    """One step of all arms. Each is [arm]."""

    states: Array
    active: Array
    rewards: Array
    moved: Array


class LearnedIndex(NamedTuple):
    subsidy: Array  # NaN for a learner that has none
    indices: Array  # [flat state]


class Learner(NamedTuple, Generic[Known, Memory]):
    """Pure functions that JAX can trace, but for `prepare`. `time` counts steps from 0.

    prepare(settings, outline) -> task.known           on the host
    init(settings, task, stream) -> memory
    act(settings, task, stream, time, memory, states) -> active
    update(settings, task, stream, time, memory, transition) -> memory
    estimate(settings, task, memory) -> Estimate
    """

    prepare: Callable[[Settings, Outline], Known]
    init: Callable[[Settings, Task[Known], Array], Memory]
    act: Callable[[Settings, Task[Known], Array, Array, Memory, Array], Array]
    update: Callable[[Settings, Task[Known], Array, Array, Memory, Transition], Memory]
    estimate: Callable[[Settings, Task[Known], Memory], LearnedIndex]

    def task(self, settings: Settings, outline: Outline) -> Task[Known]:
        """It needs 64-bit types."""
        return Task(
            types=jnp.asarray(outline.types, jnp.int32),
            type_of=jnp.asarray(outline.type_of, jnp.int32),
            offsets=jnp.asarray(outline.offsets, jnp.int32),
            valid=jnp.asarray(np.arange(outline.sizes.max()) < outline.sizes[:, None]),
            counts=jnp.asarray(np.bincount(outline.types, minlength=len(outline.sizes))),
            n_active=jnp.int64(outline.n_active),
            known=self.prepare(settings, outline),
        )
