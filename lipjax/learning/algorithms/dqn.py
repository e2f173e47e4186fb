"""Algorithm 3: a deep Q-network with the RVI offset f(Q), and the subsidy on a slow timescale.

The network maps a state's features, with its type as one more input, to both Q-values. States
without features are one-hot. Networks are float32, and all else float64.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from lipjax.learning.common_steps import SubsidyState, earned, epsilon_greedy, novelty
from lipjax.learning.interface import LearnedIndex, Learner, Outline, Task, Transition
from lipjax.learning.settings import Settings
from lipjax.sampling import philox
from lipjax.sampling.select import add_up

_IMAGINED_VISITS = 1e-9  # to each entry, so that f(Q) exists before a type's first real one
_STEPS_SPANNED = 20  # by the buffer, at least


class Network(nn.Module):
    hidden: tuple[int, ...]

    @nn.compact
    def __call__(self, inputs: Array) -> Array:
        for width in self.hidden:
            inputs = nn.relu(nn.Dense(width)(inputs))
        return nn.Dense(2)(inputs)


class DqnState(NamedTuple):
    weights: optax.Params
    optimiser: optax.OptState
    # States are finitely many, so the target network is kept as its outputs: max Q − f(Q).
    target: Array  # [flat state]
    buffer: Transition  # each [buffer_size]
    subsidies: Array  # [buffer_size]: λ at the time
    visits: Array  # [flat state, action]
    dual: SubsidyState


class Replaying(Protocol):
    """What this memory has in common with that of `dqn_features`."""

    @property
    def buffer(self) -> Transition: ...

    @property
    def subsidies(self) -> Array: ...

    @property
    def dual(self) -> SubsidyState: ...


Trained = TypeVar("Trained", bound=Replaying)


class Examples(NamedTuple):
    inputs: Array  # [example, feature]
    active: Array
    target: Array  # for the Q-value of that action


def prepare(settings: Settings, outline: Outline) -> Array:
    """The inputs, [flat state, feature]."""
    given = zip(outline.sizes, outline.features, strict=True)
    own = [np.eye(size) if features is None else features for size, features in given]
    width = max(part.shape[1] for part in own)
    padded = np.vstack([np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in own])
    inputs = np.column_stack([padded, outline.type_of])
    if settings.normalise_targets:
        # Logarithms spread out the low end of a long range, where an age or a queue mostly is.
        ranks = [np.unique(column, return_inverse=True)[1] for column in padded.T]
        inputs = np.column_stack([inputs, *(np.log1p(rank) for rank in ranks if rank.max() > 1)])
        spread = np.ptp(inputs, axis=0)
        inputs = 4 * (inputs - inputs.mean(axis=0)) / np.where(spread > 0, spread, 1)
    return jnp.asarray(inputs, jnp.float32)


def q_values(settings: Settings, weights: optax.Params, inputs: Array) -> Array:
    return jnp.asarray(Network(settings.hidden).apply(weights, inputs))


def unit(settings: Settings, dual: SubsidyState) -> Array:
    """The reward that one unit of the network's output stands for."""
    usable = (dual.variance > 0) & settings.normalise_targets
    return jnp.where(usable, jnp.sqrt(dual.variance), 1)


def _target(settings: Settings, task: Task[Array], weights: optax.Params, visits: Array) -> Array:
    """max Q − f(Q), where f(Q) is the mean over a type's entries.

    With normalised targets they weigh by their visits. The network only extrapolates to states
    that no arm reaches, and a plain mean would carry its drift there into every target.
    """
    q = q_values(settings, weights, task.known)
    weight = visits + _IMAGINED_VISITS if settings.normalise_targets else jnp.ones(visits.shape)
    total = add_up((weight * q).sum(axis=1), task.type_of, len(task.counts))
    mass = add_up(weight.sum(axis=1), task.type_of, len(task.counts))
    return q.max(axis=1) - (total / mass)[task.type_of].astype(jnp.float32)


def init(settings: Settings, task: Task[Array], stream: Array) -> DqnState:
    weights = Network(settings.hidden).init(philox.as_key(stream), task.known[:1])
    size, visits = settings.buffer_size, jnp.zeros((len(task.known), 2), jnp.int64)
    nowhere = jnp.zeros(size, jnp.int32)
    return DqnState(
        weights=weights,
        optimiser=optax.scale_by_adam().init(weights),
        target=_target(settings, task, weights, visits),
        buffer=Transition(nowhere, jnp.zeros(size, bool), jnp.zeros(size), nowhere),
        subsidies=jnp.zeros(size),
        visits=visits,
        dual=SubsidyState.start(),
    )


def act(
    settings: Settings,
    task: Task[Array],
    stream: Array,
    time: Array,
    memory: DqnState,
    states: Array,
) -> Array:
    if len(states) < len(task.known):
        q = q_values(settings, memory.weights, task.known[states])
    else:
        q = q_values(settings, memory.weights, task.known)[states]
    return epsilon_greedy(stream, settings.epsilon(time), q[:, 1] - q[:, 0])


def train(
    settings: Settings, task: Task[Array], time: Array, memory: DqnState, chosen: Array
) -> DqnState:
    """One Adam step on the squared error of these entries of the buffer."""
    batch = jax.tree.map(lambda column: column[chosen], memory.buffer)
    target = scaled_rewards(settings, task, memory.dual, memory.subsidies[chosen], batch)
    target += memory.target[batch.moved]
    target += novelty(settings, memory.visits[batch.states, batch.active.astype(jnp.int32)])
    examples = Examples(task.known[batch.states], batch.active, target)
    weights, optimiser = descend(settings, time, memory.weights, memory.optimiser, examples)
    return memory._replace(weights=weights, optimiser=optimiser)


def scaled_rewards(
    settings: Settings, task: Task, dual: SubsidyState, subsidies: Array, batch: Transition
) -> Array:
    """What a batch earned, in the network's units. `subsidies` are λ at the time."""
    subsidy = dual.subsidy if settings.normalise_targets else subsidies
    rewards = earned(settings, task, dual, subsidy, batch.rewards, batch.active)
    return (rewards / unit(settings, dual)).astype(jnp.float32)


def descend(
    settings: Settings,
    time: Array,
    weights: optax.Params,
    optimiser: optax.OptState,
    examples: Examples,
) -> tuple[optax.Params, optax.OptState]:
    def loss(weights: optax.Params) -> Array:
        q = q_values(settings, weights, examples.inputs)
        return jnp.mean((jnp.where(examples.active, q[:, 1], q[:, 0]) - examples.target) ** 2)

    steps, optimiser = optax.scale_by_adam().update(jax.grad(loss)(weights), optimiser)
    steps = optax.tree.scale(-jnp.float32(settings.learning_rate(time)), steps)
    return optax.apply_updates(weights, steps), optimiser


def _kept(settings: Settings, n_arms: int) -> int:
    """Of very many arms only some are stored in a step, so that the buffer spans several."""
    return min(n_arms, max(settings.buffer_size // _STEPS_SPANNED, 1))


def to_store(settings: Settings, n_arms: int, time: Array) -> tuple[Array, Array]:
    """The arms whose transitions are stored in this step, and their places in the buffer."""
    kept = _kept(settings, n_arms)
    order = time * kept + jnp.arange(kept)
    return order % n_arms, order % settings.buffer_size


def to_replay(settings: Settings, n_arms: int, stream: Array, time: Array) -> Array:
    """A batch of places, from the part of the buffer that is filled after this step."""
    filled = jnp.minimum((time + 1) * _kept(settings, n_arms), settings.buffer_size)
    draws = philox.uniform(stream, jnp.arange(settings.batch_size))
    return (draws * filled).astype(jnp.int32)


def remembered(
    settings: Settings, time: Array, memory: Replaying, step: Transition
) -> tuple[Transition, Array]:
    """The buffer and its subsidies, with this step in them."""
    arms, slots = to_store(settings, len(step.states), time)
    buffer = jax.tree.map(lambda old, new: old.at[slots].set(new[arms]), memory.buffer, step)
    return buffer, memory.subsidies.at[slots].set(memory.dual.subsidy)


def replayed(
    train: Callable[[Settings, Task, Array, Trained, Array], Trained],
    settings: Settings,
    task: Task,
    stream: Array,
    time: Array,
    memory: Trained,
) -> Trained:
    """The memory after this step's batches of training."""
    n_arms = len(task.types)

    def one_batch(turn: Array, memory: Trained) -> Trained:
        chosen = to_replay(settings, n_arms, philox.branch(stream, turn), time)
        return train(settings, task, time, memory, chosen)

    return lax.fori_loop(0, n_arms if settings.train_per_arm else 1, one_batch, memory)


def update(
    settings: Settings,
    task: Task[Array],
    stream: Array,
    time: Array,
    memory: DqnState,
    step: Transition,
) -> DqnState:
    arms, _ = to_store(settings, len(step.states), time)
    buffer, subsidies = remembered(settings, time, memory, step)
    memory = memory._replace(
        buffer=buffer,
        subsidies=subsidies,
        visits=memory.visits.at[step.states[arms], step.active[arms].astype(jnp.int32)].add(1),
        dual=memory.dual.observe(time, step.rewards),
    )
    memory = replayed(train, settings, task, stream, time, memory)
    due = (time + 1) % settings.target_every == 0
    target = lax.cond(
        due, lambda: _target(settings, task, memory.weights, memory.visits), lambda: memory.target
    )
    return memory._replace(target=target, dual=memory.dual.step(settings, task, time, step.active))


def estimate(settings: Settings, task: Task[Array], memory: DqnState) -> LearnedIndex:
    q = q_values(settings, memory.weights, task.known).astype(jnp.float64)
    return LearnedIndex(memory.dual.subsidy, (q[:, 1] - q[:, 0]) * unit(settings, memory.dual))


learner = Learner(prepare, init, act, update, estimate)
