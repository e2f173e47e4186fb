"""The one loop that scans, batches and shards every learner. It alone holds the true model."""

from importlib import import_module
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lipjax.bandit import Bandit
from lipjax.engines import devices, starts
from lipjax.learning.interface import Learner, Task, Transition
from lipjax.learning.settings import Settings
from lipjax.policies import Problem
from lipjax.sampling import moves, philox, select
from lipjax.sampling.fusion import stored

_INIT = 2**32 - 1  # as in `engines.driver`
_HOMES = {"relaxed": ("tabular", "relaxed"), "hard": ("tabular", "hard")}


class World(NamedTuple):
    moves: moves.Moves
    rewards: Array  # [row]


class Stretch(NamedTuple):
    """What a stretch of steps ends with, for each seed."""

    subsidy: Any
    index: Any  # [seed, flat state]
    reward: Any  # the mean per arm and step
    active_share: Any


def get(algorithm: str) -> Learner:
    """The learner of this name. Each is imported on demand, so only the DQN loads Flax."""
    module, name = _HOMES.get(algorithm, (algorithm, "learner"))
    return getattr(import_module(f"lipjax.learning.{module}"), name)


def task_of(learner: Learner, settings: Settings, bandit: Bandit, n_arms: int) -> Task:
    types, sizes = starts.arm_types(bandit, n_arms), np.diff(bandit.offsets)
    return Task(
        jnp.asarray(types, jnp.int32),
        jnp.asarray(bandit.type_of, jnp.int32),
        jnp.asarray(bandit.offsets, jnp.int32),
        jnp.asarray(np.arange(sizes.max()) < sizes[:, None]),
        jnp.asarray(bandit.type_counts(n_arms)),
        jnp.int64(bandit.n_active(n_arms)),
        learner.prepare(settings, bandit, types),
    )


def state_bytes(algorithm: str, settings: Settings, bandit: Bandit, n_arms: int) -> int:
    """About how much one seed's learner holds, with its arms."""
    sizes, largest = np.diff(bandit.offsets), int(np.diff(bandit.offsets).max())
    slots = int(sizes @ bandit.type_counts(n_arms) if settings.tables == "arm" else sizes.sum())
    widths = np.array([largest + 1, *settings.hidden, 2])
    own = {
        "whittle": 16 * (slots + 2 * n_arms) * (largest + 1),
        "model": 64 * len(sizes) * largest**2,
        "dqn": 25 * settings.buffer_size + 12 * int(widths[1:] @ widths[:-1]),
    }
    return 32 * n_arms + own.get(algorithm, 32 * slots)


def check_fits(algorithm: str, settings: Settings, bandit: Bandit, n_arms: int, seeds: int) -> int:
    """Refuse a run that would not fit in memory, and otherwise give the bytes that it needs."""
    each = state_bytes(algorithm, settings, bandit, n_arms)
    what = f"learning by {algorithm!r} at N = {n_arms:,} with {seeds} seeds"
    footprint = devices.Footprint(4 * each, 3 * seeds * each)
    if settings.tables == "arm":
        footprint = footprint._replace(way_out="Use tables 'type'")
    devices.check_fits(what, footprint)
    return _batching(each, seeds).bytes(footprint)


def _batching(each: int, seeds: int) -> devices.Batching:
    """Float sums can round differently in batches of different sizes, and learning amplifies
    that. So on a CPU the size depends on the cell alone, not on the seeds or the devices."""
    footprint, size = devices.Footprint(4 * each, 3 * seeds * each), 4 if each < 2**16 else 1
    fitting = devices.batching(seeds, footprint, size)
    return fitting._replace(size=size) if devices.on_cpu() else fitting


def _start(static: tuple[Learner, Settings], task: Task, streams: Array) -> Any:
    learner, settings = static
    return jax.vmap(lambda stream: learner.init(settings, task, philox.bits(stream, _INIT)))(
        streams
    )


def _advance(static: tuple[Learner, Settings], shared: Any, batch: Any) -> Any:
    (learner, settings), (task, world, first, last) = static, shared

    def one_seed(origin: Array, states: Array, memory: Any) -> Any:
        def step(time: Array, carry: Any) -> Any:
            states, memory, reward, n_active = carry
            stream = stored(philox.bits(origin, time))
            acting, learning = (philox.branch(stream, part << 24) for part in (1, 2))
            active = stored(learner.act(settings, task, acting, time, memory, states))
            rows = 2 * states + active
            rewards = stored(select.lookup(world.rewards, rows))
            moved = stored(moves.move(world.moves, stream, rows, states))
            seen = Transition(states, active, rewards, moved)
            memory = learner.update(settings, task, learning, time, memory, seen)
            return moved, memory, reward + rewards.mean(), n_active + select.count_of(active)

        carry = states, memory, jnp.float64(0), jnp.int64(0)
        states, memory, reward, n_active = lax.fori_loop(first, last, step, carry)
        means = reward / (last - first), n_active / (last - first) / len(states)
        return states, memory, Stretch(*learner.estimate(settings, task, memory), *means)

    if len(batch[0]) == 1:  # without a batch axis, gathers and scatters need no second index
        return jax.tree.map(lambda x: x[None], one_seed(*jax.tree.map(lambda x: x[0], batch)))
    return jax.vmap(one_seed)(*batch)


class Training:
    """Independent seeds of one learner, from uniformly random states."""

    def __init__(
        self, algorithm: str, settings: Settings, problem: Problem, streams: np.ndarray
    ) -> None:
        bandit, n_arms = problem.bandit, problem.n_arms
        self.static, self.streams, self.time = (get(algorithm), settings), streams, 0
        with jax.enable_x64():
            self.task = task_of(*self.static, bandit, n_arms)
            self.world = World(moves.build(bandit.kernel), jnp.asarray(bandit.rewards.ravel()))
        self.batch = _batching(state_bytes(algorithm, settings, bandit, n_arms), len(streams))
        self.states = starts.draw_states(
            bandit, n_arms, starts.law(problem.relaxation, "uniform"), streams
        )
        self.memory = devices.map_replicates(_start, self.static, self.task, streams, *self.batch)

    def advance(self, steps: int) -> Stretch:
        shared = self.task, self.world, np.int64(self.time), np.int64(self.time + steps)
        own = self.streams, self.states, self.memory
        result = devices.map_replicates(_advance, self.static, shared, own, *self.batch)
        self.states, self.memory, stretch = result
        self.time += steps
        return stretch

    def snapshot(self) -> list[np.ndarray]:
        return jax.tree.leaves((np.int64(self.time), self.states, self.memory))

    def restore(self, arrays: list[np.ndarray]) -> None:
        structure = jax.tree.structure((0, 0, self.memory))
        time, self.states, self.memory = jax.tree.unflatten(structure, arrays)
        self.time = int(time)
