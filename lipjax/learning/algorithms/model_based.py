"""Learn the model: count transitions, solve the relaxation again at growing intervals, and act on
its index under the hard budget, with exploration.

Unlike Algorithm 2, its λ does not depend on which states the hard budget happens to favour. Every
row gets a sliver of a uniform transition, so each policy has one closed class and plain policy
iteration applies. Types are padded to one size with states that nothing leads to.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lipjax.learning.common_steps import epsilon_top
from lipjax.learning.interface import LearnedIndex, Learner, Outline, Task, Transition
from lipjax.learning.settings import Settings
from lipjax.sampling.fusion import solve_each

PRIOR = 1e-3  # imagined visits to each row
GROWTH = 1.25  # of the time between solves
SOLVES = np.unique(np.floor(GROWTH ** np.arange(97)))  # after these many steps
_TIE = 1e-9  # of the largest centred reward: a smaller advantage or improvement counts as none
_MOST_TURNS = 300


class ModelBasedState(NamedTuple):
    counts: Array  # [type, state, action, next]
    rewards: Array  # [type, state, action]: sums
    subsidy: Array
    learned: Array  # the index, [flat state]


class _SubsidySearch(NamedTuple):
    """The search for λ*. A line is the dual under one policy, as its coefficients of (1, λ)."""

    falling: Array  # a line to the left of λ*
    rising: Array  # and one to its right
    active: Array  # bool [type, state]: the policy to try next
    subsidy: Array
    advantage: Array  # [type, state]
    done: Array
    turn: Array


def prepare(settings: Settings, outline: Outline) -> None:
    return None


def init(settings: Settings, task: Task[None], stream: Array) -> ModelBasedState:
    types, size = task.valid.shape
    return ModelBasedState(
        counts=jnp.zeros((types, size, 2, size)),
        rewards=jnp.zeros((types, size, 2)),
        subsidy=jnp.float64(0),
        learned=jnp.zeros(len(task.type_of)),
    )


def act(
    settings: Settings,
    task: Task[None],
    stream: Array,
    time: Array,
    memory: ModelBasedState,
    states: Array,
) -> Array:
    return epsilon_top(stream, settings.epsilon(time), memory.learned[states], task.n_active)


def update(
    settings: Settings,
    task: Task[None],
    stream: Array,
    time: Array,
    memory: ModelBasedState,
    step: Transition,
) -> ModelBasedState:
    first = task.offsets[task.types]
    visited = task.types, step.states - first, step.active.astype(jnp.int32)
    counts = memory.counts.at[(*visited, step.moved - first)].add(1)
    rewards = memory.rewards.at[visited].add(step.rewards)
    subsidy, index = lax.cond(
        (time + 1 == SOLVES).any(),
        lambda: solve(task, counts, rewards),
        lambda: estimate(settings, task, memory),
    )
    return ModelBasedState(counts, rewards, subsidy, index)


def fitted(task: Task[None], counts: Array, reward_sums: Array) -> tuple[Array, Array]:
    """The transitions [type, state, action, next], and the rewards less each type's mean."""
    visits = counts.sum(axis=3)
    uniform = (task.valid / task.valid.sum(axis=1, keepdims=True))[:, None, None]
    p = (counts + PRIOR * uniform) / (visits + PRIOR)[..., None]
    centre = reward_sums.sum(axis=(1, 2)) / jnp.maximum(visits.sum(axis=(1, 2)), 1)
    r = jnp.where(visits > 0, reward_sums / jnp.maximum(visits, 1) - centre[:, None, None], 0)
    return p, r


def solve(task: Task[None], counts: Array, reward_sums: Array) -> LearnedIndex:
    """λ* and the index of the estimated model, by the method of `solve.dual`."""
    p, r = fitted(task, counts, reward_sums)
    identity, tie = jnp.eye(counts.shape[1]), _TIE * jnp.abs(r).max()
    shares, resting = task.counts / len(task.types), 1 - task.n_active / len(task.types)

    def evaluate(active: Array) -> tuple[Array, Array]:
        """The dual's line under a policy, and the advantage of acting, as pairs in (1, λ)."""
        chain = jnp.where(active[..., None], p[:, :, 1], p[:, :, 0])
        earned = jnp.stack([jnp.where(active, r[..., 1], r[..., 0]), ~active], axis=-1)
        values = solve_each(identity - chain + identity[0], earned)
        now = jnp.stack([r[..., 1] - r[..., 0], -jnp.ones(active.shape)], axis=-1)
        line = shares @ values[:, 0] - jnp.array([0, resting])
        return line, now + (p[:, :, 1] - p[:, :, 0]) @ values

    def improve(search: _SubsidySearch) -> _SubsidySearch:
        """One step of policy iteration. Once that has settled, a cut and a new subsidy."""
        falling, rising = search.falling, search.rising
        subsidy = (falling[0] - rising[0]) / (rising[1] - falling[1])
        line, pairs = evaluate(search.active)
        advantage = pairs[..., 0] + subsidy * pairs[..., 1]
        better = jnp.where(jnp.abs(advantage) > tie, advantage > 0, search.active)
        settled = (better == search.active).all()
        return _SubsidySearch(
            falling=jnp.where(settled & (line[1] <= 0), line, falling),
            rising=jnp.where(settled & (line[1] > 0), line, rising),
            active=better,
            subsidy=subsidy,
            advantage=advantage,
            done=settled & ((line - falling) @ jnp.array([1, subsidy]) <= tie),
            turn=search.turn + 1,
        )

    always = jnp.ones(task.valid.shape, bool)
    start = _SubsidySearch(
        falling=evaluate(always)[0],
        rising=evaluate(~always)[0],
        active=always,
        subsidy=jnp.float64(0),
        advantage=jnp.zeros(always.shape),
        done=jnp.array(False),
        turn=jnp.int32(0),
    )
    found = lax.while_loop(lambda s: ~s.done & (s.turn < _MOST_TURNS), improve, start)
    local = jnp.arange(len(task.type_of)) - task.offsets[task.type_of]
    return LearnedIndex(found.subsidy, found.advantage[task.type_of, local])


def estimate(settings: Settings, task: Task[None], memory: ModelBasedState) -> LearnedIndex:
    return LearnedIndex(memory.subsidy, memory.learned)


learner = Learner(prepare, init, act, update, estimate)
