"""Algorithm 3: a deep Q-network with the RVI offset f(Q), and the subsidy on a slow timescale.

The network maps a state's features, with its type as one more input, to both Q-values. States
without features are one-hot. Networks are float32, and all else float64.
"""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from lipjax.bandit import Bandit
from lipjax.learning.interface import Learner, Task, Transition
from lipjax.learning.settings import Settings
from lipjax.learning.shared import Dual, earned, epsilon_greedy, novelty
from lipjax.sampling import philox
from lipjax.sampling.select import add_up


class Network(nn.Module):
    hidden: tuple[int, ...]

    @nn.compact
    def __call__(self, inputs: Array) -> Array:
        for width in self.hidden:
            inputs = nn.relu(nn.Dense(width)(inputs))
        return nn.Dense(2)(inputs)


class Memory(NamedTuple):
    weights: Any
    optimiser: Any
    # States are finitely many, so the target network is kept as its outputs: max Q − f(Q).
    target: Array  # [flat state]
    buffer: Transition  # each [buffer_size]
    subsidies: Array  # [buffer_size]: λ at the time
    visits: Array  # [flat state, action]
    dual: Dual


def prepare(settings: Settings, bandit: Bandit, types: np.ndarray) -> Array:
    """The inputs, [flat state, feature]."""
    own = [np.eye(arm.n_states) if arm.features is None else arm.features for arm in bandit.arms]
    width = max(part.shape[1] for part in own)
    padded = np.vstack([np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in own])
    inputs = np.column_stack([padded, bandit.type_of])
    if settings.normalise_targets:
        # Logarithms spread out the low end of a long range, where an age or a queue mostly is.
        ranks = [np.unique(column, return_inverse=True)[1] for column in padded.T]
        inputs = np.column_stack([inputs, *(np.log1p(rank) for rank in ranks if rank.max() > 1)])
        spread = np.ptp(inputs, axis=0)
        inputs = 4 * (inputs - inputs.mean(axis=0)) / np.where(spread > 0, spread, 1)
    return jnp.asarray(inputs, jnp.float32)


def q_values(settings: Settings, weights: Any, inputs: Array) -> Array:
    return jnp.asarray(Network(settings.hidden).apply(weights, inputs))


def _unit(settings: Settings, dual: Dual) -> Array:
    """The reward that one unit of the network's output stands for."""
    usable = (dual.variance > 0) & settings.normalise_targets
    return jnp.where(usable, jnp.sqrt(dual.variance), 1)


def _target(settings: Settings, task: Task, weights: Any, visits: Array) -> Array:
    """max Q − f(Q), where f(Q) is the mean over a type's entries.

    With normalised targets they weigh by their visits. The network only extrapolates to states
    that no arm reaches, and a plain mean would carry its drift there into every target.
    """
    q = q_values(settings, weights, task.known)
    weight = visits + 1e-9 if settings.normalise_targets else jnp.ones(visits.shape)
    total, mass = (
        add_up(part.sum(axis=1), task.type_of, len(task.counts)) for part in (weight * q, weight)
    )
    return q.max(axis=1) - (total / mass)[task.type_of].astype(jnp.float32)


def init(settings: Settings, task: Task, stream: Array) -> Memory:
    weights = Network(settings.hidden).init(philox.as_key(stream), task.known[:1])
    kinds = jnp.int32, bool, jnp.float64, jnp.int32
    buffer = Transition(*(jnp.zeros(settings.buffer_size, kind) for kind in kinds))
    subsidies, visits = jnp.zeros(settings.buffer_size), jnp.zeros((len(task.known), 2), jnp.int64)
    optimiser = optax.scale_by_adam().init(weights)
    target = _target(settings, task, weights, visits)
    return Memory(weights, optimiser, target, buffer, subsidies, visits, Dual.start())


def act(
    settings: Settings, task: Task, stream: Array, time: Array, memory: Memory, states: Array
) -> Array:
    if len(states) < len(task.known):
        q = q_values(settings, memory.weights, task.known[states])
    else:
        q = q_values(settings, memory.weights, task.known)[states]
    return epsilon_greedy(stream, settings.epsilon(time), q[:, 1] - q[:, 0])


def train(settings: Settings, task: Task, time: Array, memory: Memory, chosen: Array) -> Memory:
    """One Adam step on the squared error of these entries of the buffer."""
    batch, dual = jax.tree.map(lambda column: column[chosen], memory.buffer), memory.dual
    subsidy = dual.subsidy if settings.normalise_targets else memory.subsidies[chosen]
    rewards = earned(settings, task, dual, subsidy, batch.rewards, batch.active)
    target = (rewards / _unit(settings, dual)).astype(jnp.float32) + memory.target[batch.moved]
    target += novelty(settings, memory.visits[batch.states, batch.active.astype(jnp.int32)])

    def loss(weights: Any) -> Array:
        q = q_values(settings, weights, task.known[batch.states])
        return jnp.mean((jnp.where(batch.active, q[:, 1], q[:, 0]) - target) ** 2)

    steps, optimiser = optax.scale_by_adam().update(
        jax.grad(loss)(memory.weights), memory.optimiser
    )
    steps = optax.tree.scale(-jnp.float32(settings.learning_rate(time)), steps)
    return memory._replace(weights=optax.apply_updates(memory.weights, steps), optimiser=optimiser)


def update(
    settings: Settings, task: Task, stream: Array, time: Array, memory: Memory, step: Transition
) -> Memory:
    # Of very many arms only some are stored, so that the buffer spans at least 20 steps.
    n_arms, size = len(step.states), settings.buffer_size
    kept = min(n_arms, max(size // 20, 1))
    order = time * kept + jnp.arange(kept)
    arms, slots = order % n_arms, order % size
    memory = memory._replace(
        buffer=jax.tree.map(lambda old, new: old.at[slots].set(new[arms]), memory.buffer, step),
        subsidies=memory.subsidies.at[slots].set(memory.dual.subsidy),
        visits=memory.visits.at[step.states[arms], step.active[arms].astype(jnp.int32)].add(1),
        dual=memory.dual.observe(time, step.rewards),
    )

    def one_batch(turn: Array, memory: Memory) -> Memory:
        draws = philox.uniform(philox.branch(stream, turn), jnp.arange(settings.batch_size))
        chosen = (draws * jnp.minimum((time + 1) * kept, size)).astype(jnp.int32)
        return train(settings, task, time, memory, chosen)

    memory = lax.fori_loop(0, n_arms if settings.train_per_arm else 1, one_batch, memory)
    due = (time + 1) % settings.target_every == 0
    target = lax.cond(
        due, lambda: _target(settings, task, memory.weights, memory.visits), lambda: memory.target
    )
    return memory._replace(target=target, dual=memory.dual.step(settings, task, time, step.active))


def estimate(settings: Settings, task: Task, memory: Memory) -> tuple[Array, Array]:
    q = q_values(settings, memory.weights, task.known).astype(jnp.float64)
    return memory.dual.subsidy, (q[:, 1] - q[:, 0]) * _unit(settings, memory.dual)


learner = Learner(prepare, init, act, update, estimate)
