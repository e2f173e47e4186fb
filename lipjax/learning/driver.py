"""The one loop that scans, batches and shards every learner. It alone holds the true model."""

from importlib import import_module
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lipjax import rows
from lipjax.engines import initial_states
from lipjax.engines.runtime import devices
from lipjax.learning import costs
from lipjax.learning.interface import LearnedIndex, Learner, Outline, Task, Transition
from lipjax.learning.settings import Settings
from lipjax.models.builtin import restart_parameters
from lipjax.policies import Problem
from lipjax.sampling import moves, philox, select
from lipjax.sampling.fusion import barrier

_INIT = 2**32 - 1  # the position in a seed's stream that starts its learner; step t uses t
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
    """What is compiled. It holds no data, so cells of the same shape share one compilation."""

    learner: Learner
    settings: Settings

    def init(self, task: Task, origin: Array) -> object:
        return self.learner.init(self.settings, task, philox.bits(origin, _INIT))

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


class Loop(NamedTuple):
    """A kernel and a number of steps. With a traced number, a GPU would wait on the host at each
    step. So each number compiles once, and callers keep to one or two."""

    kernel: LearnerKernel
    steps: int


class Shared(NamedTuple):
    """What all seeds share in one call."""

    task: Task
    world: World
    first: np.int64  # the time of its first step
    last: np.int64  # and of the one after its last


class Seeds(NamedTuple):
    """Seeds between calls. Each field has a leading seed axis."""

    origins: Values  # their streams
    states: Values  # [seed, arm, ...]
    memory: object  # the learner's own pytree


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


def _start(kernel: LearnerKernel, task: Task, origins: Array) -> object:
    return jax.vmap(lambda origin: kernel.init(task, origin))(origins)


def _advance(loop: Loop, shared: Shared, seeds: Seeds) -> tuple[Seeds, TrainingStretch]:
    kernel, task = loop.kernel, shared.task

    def one_seed(seed: Seeds) -> tuple[Seeds, TrainingStretch]:
        def step(turn: Array, carry: _TrainingCarry) -> _TrainingCarry:
            time = turn + shared.first
            stream = stream_at(jnp.asarray(seed.origins), time)
            active = kernel.act(task, stream, time, carry.memory, carry.states)
            seen = shared.world.step(stream, carry.states, active)
            return _TrainingCarry(
                states=seen.moved,
                memory=kernel.update(task, stream, time, carry.memory, seen),
                reward=carry.reward + seen.rewards.mean(),
                n_active=carry.n_active + select.count_of(active),
            )

        start = _TrainingCarry(jnp.asarray(seed.states), seed.memory, jnp.float64(0), jnp.int64(0))
        end = lax.fori_loop(0, loop.steps, step, start)
        subsidy, indices = kernel.estimate(task, end.memory)
        steps = shared.last - shared.first
        active_share = end.n_active / steps / len(task.types)
        stretch = TrainingStretch(subsidy, indices, end.reward / steps, active_share)
        return Seeds(seed.origins, end.states, end.memory), stretch

    if len(seeds.origins) == 1:  # without a batch axis, gathers and scatters need no second index
        only = jax.tree.map(lambda x: x[0], seeds)
        return jax.tree.map(lambda x: x[None], one_seed(only))
    return jax.vmap(one_seed)(seeds)


class TrainingRun:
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
        self.kernel, self.world, self.cost = kernel, world, cost
        self.batching, self.time = cost.batching(), 0
        with jax.enable_x64(), cost.placed():
            self.task = kernel.learner.task(kernel.settings, outline)
            memory = devices.map_replicates(_start, kernel, self.task, streams, *self.batching)
        self.seeds = Seeds(streams, states, memory)

    def switch(self, learner: Learner, memory: object) -> None:
        """Hand the arms, as they are, to another learner with this memory [seed, ...]."""
        self.kernel = self.kernel._replace(learner=learner)
        self.seeds = self.seeds._replace(memory=memory)

    def advance(self, steps: int) -> TrainingStretch:
        loop = Loop(self.kernel, steps)
        shared = Shared(self.task, self.world, np.int64(self.time), np.int64(self.time + steps))
        with self.cost.placed():
            self.seeds, stretch = devices.map_replicates(
                _advance, loop, shared, self.seeds, *self.batching
            )
        self.time += steps
        self.world.check(stretch.reward, self.time)
        return stretch

    def snapshot(self) -> list[np.ndarray]:
        return jax.tree.leaves((np.int64(self.time), self.seeds.states, self.seeds.memory))

    def restore(self, arrays: list[np.ndarray]) -> None:
        structure = jax.tree.structure((0, 0, self.seeds.memory))
        time, states, memory = jax.tree.unflatten(structure, arrays)
        self.time, self.seeds = int(time), Seeds(self.seeds.origins, states, memory)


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
