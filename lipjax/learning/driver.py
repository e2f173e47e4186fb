"""Training runs: the loop's body for every learner. It alone holds the true model."""

from importlib import import_module
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lipjax import rows
from lipjax.engines import initial_states
from lipjax.engines.runtime.loop import INIT, Advance, Body, Loop, Replicates, Run, Stretch
from lipjax.learning import costs
from lipjax.learning.interface import LearnedIndex, Learner, Outline, Task, Transition
from lipjax.learning.settings import Settings
from lipjax.models.builtin import restart_parameters
from lipjax.policies import Problem
from lipjax.sampling import moves, philox, select
from lipjax.sampling.fusion import barrier

_ACTING, _LEARNING = 1 << 24, 2 << 24  # branches of a step's stream, which itself moves the arms
_HOMES = {
    "relaxed": ("rvi_q_learning", "relaxed"),
    "hard": ("rvi_q_learning", "hard"),
    "model": ("model_based", "learner"),
}

Values = Array | np.ndarray  # JAX's inside a kernel, and NumPy's between calls


def get(algorithm: str) -> Learner:
    """The learner of this name. Each is imported on demand, so only the DQN loads Flax."""
    module, name = _HOMES.get(algorithm, (algorithm, "learner"))
    return getattr(import_module(f"lipjax.learning.algorithms.{module}"), name)


class LearnerKernel(NamedTuple):
    """A learner and its settings, without their data."""

    learner: Learner
    settings: Settings

    def init(self, task: Task, origin: Array) -> object:
        return self.learner.init(self.settings, task, philox.bits(origin, INIT))

    def act(self, task: Task, stream: Array, time: Array, memory: object, states: Array) -> Array:
        own = philox.branch(stream, _ACTING)
        return barrier(self.learner.act(self.settings, task, own, time, memory, states))

    def update(
        self, task: Task, stream: Array, time: Array, memory: object, step: Transition
    ) -> object:
        own = philox.branch(stream, _LEARNING)
        return self.learner.update(self.settings, task, own, time, memory, step)

    def estimate(self, task: Task, memory: object) -> LearnedIndex:
        return self.learner.estimate(self.settings, task, memory)


def stream_at(origin: Array, time: Array) -> Array:
    """The random numbers of one seed's step."""
    return barrier(philox.bits(origin, time))


class World(Protocol):
    """Where transitions come from. It is a pytree."""

    def step(self, stream: Array, states: Array, active: Array) -> Transition: ...

    def check(self, rewards: np.ndarray, time: int) -> None:
        """On the host: raise if the mean rewards [seed] of the last stretch show a fault."""


class Matrices(NamedTuple):
    """The world of a `Bandit`."""

    moves: moves.Moves
    rewards: Array  # [row]

    def step(self, stream: Array, states: Array, active: Array) -> Transition:
        visited = rows.of(states, active)
        rewards = barrier(select.lookup(self.rewards, visited))
        moved = barrier(moves.move(self.moves, stream, visited, states))
        return Transition(states, active, rewards, moved)

    def check(self, rewards: np.ndarray, time: int) -> None:
        """A bandit was checked when it was made."""


class TrainingSetting(NamedTuple):
    """What all seeds share."""

    task: Task
    world: World


class TrainingState(NamedTuple):
    states: Values  # [seed, arm, ...]
    memory: object  # the learner's own pytree, likewise by seed


class _TrainingCarry(NamedTuple):
    states: Array
    memory: object
    reward: Array  # the sum over steps of the mean over arms
    n_active: Array  # the sum over steps


class TrainingStretch(NamedTuple):
    """What a stretch of steps ends with. Each is [seed, ...]."""

    subsidy: Values
    indices: Values  # [seed, flat state]
    reward: Values  # the mean per arm and step
    active_share: Values


def _initial_memory(kernel: LearnerKernel, task: Task, batch: Replicates) -> object:
    return jax.vmap(lambda origin: kernel.init(task, origin))(batch.streams)


def _training(kernel: LearnerKernel, stretch: Stretch, seed: Replicates) -> Body:
    """Act, move and learn, for one seed."""
    task, world = stretch.shared

    def step(time: Array, carry: _TrainingCarry) -> tuple[_TrainingCarry, None]:
        stream = stream_at(jnp.asarray(seed.streams), time)
        active = kernel.act(task, stream, time, carry.memory, carry.states)
        seen = world.step(stream, carry.states, active)
        memory = kernel.update(task, stream, time, carry.memory, seen)
        reward = carry.reward + seen.rewards.mean()
        n_active = carry.n_active + select.count_of(active)
        return _TrainingCarry(seen.moved, memory, reward, n_active), None

    def finish(end: _TrainingCarry, _: None) -> Advance:
        subsidy, indices = kernel.estimate(task, end.memory)
        steps = jnp.subtract(stretch.last, stretch.first)
        active_share = end.n_active / steps / len(task.types)
        result = TrainingStretch(subsidy, indices, end.reward / steps, active_share)
        return Advance(TrainingState(end.states, end.memory), result)

    start = _TrainingCarry(seed.state.states, seed.state.memory, jnp.float64(0), jnp.int64(0))
    return Body(start, step, finish)


class TrainingRun(Run[TrainingStretch]):
    """Independent seeds of one learner, from the given `states` [seed, arm, ...]."""

    def __init__(
        self,
        kernel: LearnerKernel,
        outline: Outline,
        world: World,
        cost: costs.Cost,
        streams: np.ndarray,
        states: np.ndarray,
    ) -> None:
        self.kernel, self.world = kernel, world
        # With a traced number of steps, a GPU would wait on the host at each of them.
        loop = Loop(_training, kernel, length=1, per_replicate=True)
        with jax.enable_x64(), cost.placed():
            self.task = kernel.learner.task(kernel.settings, outline)
        setting, seeds = TrainingSetting(self.task, world), Replicates(streams, ())
        super().__init__(loop, setting, seeds, cost.batching(), cost.seeds * cost.step)
        self.state = TrainingState(states, self.map(_initial_memory, kernel, self.task))

    def switch(self, learner: Learner, memory: object) -> None:
        """Hand the arms, as they are, to another learner with this memory [seed, ...]."""
        self.kernel = self.kernel._replace(learner=learner)
        self.loop = self.loop._replace(kernel=self.kernel)
        self.state = self.state._replace(memory=memory)

    def accept(self, steps: int, advance: Advance) -> TrainingStretch:
        self.world.check(advance.result.reward, self.time + steps)
        return super().accept(steps, advance)


class Training(TrainingRun):
    """A run on a bandit, from uniformly random states."""

    def __init__(
        self, algorithm: str, settings: Settings, problem: Problem, streams: np.ndarray
    ) -> None:
        bandit, n_arms = problem.bandit, problem.n_arms
        outline = Outline(
            sizes=np.diff(bandit.offsets),
            types=initial_states.arm_types(bandit, n_arms),
            n_active=problem.n_active,
            features=tuple(arm.features for arm in bandit.arms),
            restart=restart_parameters(bandit) if algorithm == "restart" else None,
        )
        counts = bandit.type_counts(n_arms)
        cost = costs.of(algorithm, settings, outline.sizes, counts, len(streams))
        with jax.enable_x64(), cost.placed():
            world = Matrices(moves.build(bandit.kernel), jnp.asarray(bandit.rewards.ravel()))
        law = initial_states.law(problem.relaxation, "uniform")
        states = initial_states.draw_states(bandit, n_arms, law, streams)
        super().__init__(
            LearnerKernel(get(algorithm), settings), outline, world, cost, streams, states
        )
