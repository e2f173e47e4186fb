"""Learn the model: count transitions, solve the relaxation again at growing intervals, and act on
its index under the hard budget, with exploration.

Unlike Algorithm 2, its λ does not depend on which states the hard budget happens to favour. Every
row gets a sliver of a uniform transition, so each policy has one closed class and plain policy
iteration applies. Types are padded to one size with states that nothing leads to.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lipjax.bandit import Bandit
from lipjax.learning.interface import Learner, Task, Transition
from lipjax.learning.settings import Settings
from lipjax.learning.shared import epsilon_top
from lipjax.sampling.fusion import solve_each

PRIOR = 1e-3  # imagined visits to each row
GROWTH = 1.25  # of the time between solves
SOLVES = np.unique(np.floor(GROWTH ** np.arange(97)))  # after these many steps


class Memory(NamedTuple):
    counts: Array  # [type, state, action, next]
    rewards: Array  # [type, state, action]: sums
    subsidy: Array
    learned: Array  # the index, [flat state]


def prepare(settings: Settings, bandit: Bandit, types: np.ndarray) -> None:
    return None


def init(settings: Settings, task: Task, stream: Array) -> Memory:
    types, size = task.valid.shape
    zeros = jnp.zeros((types, size, 2, size)), jnp.zeros((types, size, 2))
    return Memory(*zeros, jnp.float64(0), jnp.zeros(len(task.type_of)))


def act(
    settings: Settings, task: Task, stream: Array, time: Array, memory: Memory, states: Array
) -> Array:
    return epsilon_top(stream, settings.epsilon(time), memory.learned[states], task.n_active)


def update(
    settings: Settings, task: Task, stream: Array, time: Array, memory: Memory, step: Transition
) -> Memory:
    first = task.offsets[task.types]
    row = task.types, step.states - first, step.active.astype(jnp.int32)
    counts = memory.counts.at[(*row, step.moved - first)].add(1)
    rewards = memory.rewards.at[row].add(step.rewards)
    subsidy, index = lax.cond(
        (time + 1 == SOLVES).any(),
        lambda: solve(task, counts, rewards),
        lambda: (memory.subsidy, memory.learned),
    )
    return Memory(counts, rewards, subsidy, index)


def solve(task: Task, counts: Array, reward_sums: Array) -> tuple[Array, Array]:
    """λ* and the index of the estimated model, by the method of `solve.dual`."""
    visits, size = counts.sum(axis=3), counts.shape[1]
    uniform = (task.valid / task.valid.sum(axis=1, keepdims=True))[:, None, None]
    p = (counts + PRIOR * uniform) / (visits + PRIOR)[..., None]
    centre = reward_sums.sum(axis=(1, 2)) / jnp.maximum(visits.sum(axis=(1, 2)), 1)
    r = jnp.where(visits > 0, reward_sums / jnp.maximum(visits, 1) - centre[:, None, None], 0)
    shares, resting = task.counts / len(task.types), 1 - task.n_active / len(task.types)
    tiny = 1e-9 * jnp.abs(r).max()

    def evaluate(active: Array) -> tuple[Array, Array]:
        """The dual's line under a policy, and the advantage of acting, as pairs in (1, λ)."""
        chain = jnp.where(active[..., None], p[:, :, 1], p[:, :, 0])
        earned = jnp.stack([jnp.where(active, r[..., 1], r[..., 0]), ~active], axis=-1)
        values = solve_each(jnp.eye(size) - chain + jnp.eye(size)[0], earned)
        now = jnp.stack([r[..., 1] - r[..., 0], -jnp.ones(active.shape)], axis=-1)
        line = shares @ values[:, 0] - jnp.array([0, resting])
        return line, now + (p[:, :, 1] - p[:, :, 0]) @ values

    def improve(search: Any) -> Any:
        """One step of policy iteration. Once that has settled, a cut and a new subsidy."""
        low, high, active, _, _, _, turn = search
        subsidy = (low[0] - high[0]) / (high[1] - low[1])
        line, pairs = evaluate(active)
        index = pairs[..., 0] + subsidy * pairs[..., 1]
        better = jnp.where(jnp.abs(index) > tiny, index > 0, active)
        settled = (better == active).all()
        done = settled & ((line - low) @ jnp.array([1, subsidy]) <= tiny)
        low = jnp.where(settled & (line[1] <= 0), line, low)
        high = jnp.where(settled & (line[1] > 0), line, high)
        return low, high, better, subsidy, index, done, turn + 1

    on = jnp.ones(task.valid.shape, bool)
    unknown = jnp.float64(0), jnp.zeros(on.shape), jnp.array(False), jnp.int32(0)
    search = evaluate(on)[0], evaluate(~on)[0], on, *unknown
    *_, subsidy, index, _, _ = lax.while_loop(lambda s: ~s[5] & (s[6] < 300), improve, search)
    local = jnp.arange(len(task.type_of)) - task.offsets[task.type_of]
    return subsidy, index[task.type_of, local]


def estimate(settings: Settings, task: Task, memory: Memory) -> tuple[Array, Array]:
    return memory.subsidy, memory.learned


learner = Learner(prepare, init, act, update, estimate)
