"""The steps that several learners have in common: exploring, and moving the subsidy."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from lipjax.learning.interface import Task
from lipjax.learning.settings import Settings
from lipjax.sampling import philox, select
from lipjax.sampling.fusion import barrier

_SAMPLED_ARMS = 256  # whose rewards set the scale
_SPECK = 1e-30  # in units of reward: far below any real difference, and still a float32
_LARGEST_SCALE = 5  # times the rewards' spread: the most that |λ| adds to the scale of its step


def epsilon_greedy(stream: Array, epsilon: ArrayLike, index: Array) -> Array:
    """Each arm acts if its index is positive, or with probability ε at random. So does one whose
    index is 0."""
    draws = philox.words(stream, len(index))
    exploring = draws >> 1 < jnp.round(epsilon * 2.0**31).astype(jnp.uint32)
    return barrier(jnp.where(exploring | (index == 0), draws & 1 == 1, index > 0))


def epsilon_top(stream: Array, epsilon: ArrayLike, index: Array, n_active: Array) -> Array:
    """Exactly M arms: those of highest index, or with probability ε any M."""
    exploring = philox.uniform(philox.branch(stream, 1), 0) < epsilon
    return select.top(stream, jnp.where(exploring, 0, index), n_active)


class SubsidyState(NamedTuple):
    """The subsidy, and the running moments of the rewards that give it a scale."""

    subsidy: Array
    mean: Array
    variance: Array

    @classmethod
    def start(cls) -> "SubsidyState":
        return cls(jnp.float64(0), jnp.float64(0), jnp.float64(0))

    def observe(self, time: Array, rewards: Array) -> "SubsidyState":
        """Recent steps weigh more, so the moments forget how the arms started. They only set a
        scale, so a sample of the arms will do."""
        weight = 2 / (time + 2.0)
        rewards = rewards[:_SAMPLED_ARMS]
        mean = self.mean + weight * (rewards.mean() - self.mean)
        variance = self.variance + weight * (((rewards - mean) ** 2).mean() - self.variance)
        return SubsidyState(self.subsidy, mean, variance)

    @property
    def unit(self) -> Array:
        """The rewards' spread. While they have all been equal it is a speck: enough to steer by,
        and nothing beside the first real difference."""
        return jnp.sqrt(self.variance) + _SPECK

    def step(self, settings: Settings, task: Task, time: Array, wanted: Array) -> "SubsidyState":
        """Too many arms wanting to act raise the subsidy for resting.

        While exploration alone overspends the budget no subsidy can meet it, so the normalised
        step waits. Its scale grows with |λ|, since λ* can be several times the rewards' spread.
        """
        excess = (select.count_of(wanted) - task.n_active).astype(jnp.float64)
        if settings.normalise_step:
            budget, spread = task.n_active / len(wanted), jnp.sqrt(self.variance)
            explored = settings.epsilon(time) / 2  # the share of arms forced to each action
            room = jnp.maximum(1 - explored / jnp.minimum(budget, 1 - budget), 0)
            scale = spread + jnp.minimum(jnp.abs(self.subsidy), _LARGEST_SCALE * spread)
            excess *= room * scale / len(wanted)
        return self._replace(subsidy=self.subsidy + settings.subsidy_step(time) * excess)


def novelty(settings: Settings, visits: Array) -> Array:
    """The bonus for an entry with so few visits, in units of the rewards' spread.

    It flows back through Q like a reward, and so leads the arms to states many steps away.
    """
    return settings.bonus * lax.rsqrt(1 + visits.astype(jnp.float32))


def earned(
    settings: Settings,
    task: Task,
    dual: SubsidyState,
    subsidy: Array,
    rewards: Array,
    active: Array,
) -> Array:
    """r + (1 − u)·λ, less its rough mean if targets are normalised."""
    total = rewards + jnp.where(active, 0, subsidy)
    if settings.normalise_targets:
        return total - dual.mean - subsidy * (1 - task.n_active / len(task.types))
    return total
