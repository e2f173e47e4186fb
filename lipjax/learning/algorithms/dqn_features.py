"""Algorithm 3 on states that are vectors of features, of which no table could be kept.

It differs from `dqn` where that lists the states: the target network is a copy of the weights, f(Q)
is a mean over transitions drawn from the buffer, and there is no bonus for rare states.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from lipjax.learning.algorithms import dqn
from lipjax.learning.common_steps import SubsidyState, epsilon_greedy
from lipjax.learning.interface import LearnedIndex, Learner, Outline, Task, Transition
from lipjax.learning.networks import Layer
from lipjax.learning.settings import Settings
from lipjax.sampling import philox

_OFFSET_BATCHES = 4  # from which f(Q) is estimated
_OFFSET_BRANCH = 1 << 31  # of a step's stream, past those of the batches that train


class Scaling(NamedTuple):
    """The network's inputs are (state − centre)/spread."""

    centre: Array  # [feature]
    spread: Array
    example: Array  # a state


class Target(NamedTuple):
    weights: optax.Params
    offset: Array  # f(Q)


class FeatureDqnState(NamedTuple):
    weights: optax.Params
    optimiser: optax.OptState
    target: Target
    buffer: Transition  # each [buffer_size, ...]
    subsidies: Array  # [buffer_size]: λ at the time
    dual: SubsidyState


def prepare(settings: Settings, outline: Outline) -> Scaling:
    assert outline.sample is not None
    features = outline.sample.reshape(len(outline.sample), -1).astype(float)
    centre, spread = np.zeros(features.shape[1]), np.ones(features.shape[1])
    if settings.normalise_targets:
        centre = features.mean(axis=0)
        spread = np.where(np.ptp(features, axis=0) > 0, features.std(axis=0), 1)
    return Scaling(jnp.asarray(centre), jnp.asarray(spread), jnp.asarray(outline.sample[0]))


def _inputs(task: Task[Scaling], states: Array) -> Array:
    features = states.reshape(len(states), -1)
    return ((features - task.known.centre) / task.known.spread).astype(jnp.float32)


def init(settings: Settings, task: Task[Scaling], stream: Array) -> FeatureDqnState:
    example, size = task.known.example, settings.buffer_size
    weights = dqn.Network(settings.hidden).init(philox.as_key(stream), _inputs(task, example[None]))
    nowhere = jnp.zeros((size, *example.shape), example.dtype)
    return FeatureDqnState(
        weights=weights,
        optimiser=optax.scale_by_adam().init(weights),
        target=Target(weights, jnp.zeros((), jnp.float32)),
        buffer=Transition(nowhere, jnp.zeros(size, bool), jnp.zeros(size), nowhere),
        subsidies=jnp.zeros(size),
        dual=SubsidyState.start(),
    )


def advantage(
    settings: Settings, task: Task[Scaling], weights: optax.Params, states: Array
) -> Array:
    """[arm]: the index, in the network's units."""
    q = dqn.q_values(settings, weights, _inputs(task, states))
    return q[:, 1] - q[:, 0]


def act(
    settings: Settings,
    task: Task[Scaling],
    stream: Array,
    time: Array,
    memory: FeatureDqnState,
    states: Array,
) -> Array:
    index = advantage(settings, task, memory.weights, states)
    return epsilon_greedy(stream, settings.epsilon(time), index)


def train(
    settings: Settings, task: Task[Scaling], time: Array, memory: FeatureDqnState, chosen: Array
) -> FeatureDqnState:
    """One Adam step on the squared error of these entries of the buffer."""
    batch = jax.tree.map(lambda column: column[chosen], memory.buffer)
    ahead = dqn.q_values(settings, memory.target.weights, _inputs(task, batch.moved))
    target = dqn.scaled_rewards(settings, task, memory.dual, memory.subsidies[chosen], batch)
    target += ahead.max(axis=1) - memory.target.offset
    examples = dqn.Examples(_inputs(task, batch.states), batch.active, target)
    weights, optimiser = dqn.descend(settings, time, memory.weights, memory.optimiser, examples)
    return memory._replace(weights=weights, optimiser=optimiser)


def _copied(
    settings: Settings, task: Task[Scaling], stream: Array, time: Array, memory: FeatureDqnState
) -> Target:
    streams = philox.branch(stream, _OFFSET_BRANCH + jnp.arange(_OFFSET_BATCHES))
    chosen = jax.vmap(lambda own: dqn.to_replay(settings, len(task.types), own, time))(streams)
    states, active = memory.buffer.states[chosen.ravel()], memory.buffer.active[chosen.ravel()]
    q = dqn.q_values(settings, memory.weights, _inputs(task, states))
    return Target(memory.weights, jnp.where(active, q[:, 1], q[:, 0]).mean())


def update(
    settings: Settings,
    task: Task[Scaling],
    stream: Array,
    time: Array,
    memory: FeatureDqnState,
    step: Transition,
) -> FeatureDqnState:
    buffer, subsidies = dqn.remembered(settings, time, memory, step)
    dual = memory.dual.observe(time, step.rewards)
    memory = memory._replace(buffer=buffer, subsidies=subsidies, dual=dual)
    memory = dqn.replayed(train, settings, task, stream, time, memory)
    due = (time + 1) % settings.target_every == 0
    target = lax.cond(
        due, lambda: _copied(settings, task, stream, time, memory), lambda: memory.target
    )
    return memory._replace(target=target, dual=dual.step(settings, task, time, step.active))


def estimate(settings: Settings, task: Task[Scaling], memory: FeatureDqnState) -> LearnedIndex:
    """There is no list of states to give the index of: see `layers`."""
    return LearnedIndex(memory.dual.subsidy, jnp.zeros(0))


def layers(settings: Settings, known: Scaling, memories: FeatureDqnState) -> list[Layer]:
    """Each seed's network, with the scaling of its inputs and outputs folded in."""
    named = {
        jax.tree_util.keystr(path, simple=True, separator="/"): np.asarray(leaf, float)
        for path, leaf in jax.tree.leaves_with_path(memories.weights)
    }
    found = [
        Layer(named[f"params/Dense_{j}/kernel"], named[f"params/Dense_{j}/bias"][:, None])
        for j in range(len(settings.hidden) + 1)
    ]
    matrix = found[0].matrix / np.asarray(known.spread)[:, None]
    found[0] = Layer(matrix, found[0].bias - np.asarray(known.centre)[None] @ matrix)
    with jax.enable_x64():
        unit = np.asarray(dqn.unit(settings, memories.dual))[:, None, None]
    found[-1] = Layer._make(unit * np.diff(part) for part in found[-1])
    return found


learner = Learner(prepare, init, act, update, estimate)
