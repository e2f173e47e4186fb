"""The relaxed optimal policy for one arm, which FTVA and the ID policy follow where they can."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lipjax.sampling import moves, philox, select
from lipjax.solve import Relaxation


def probabilities(relaxation: Relaxation) -> np.ndarray:
    """[flat state]: the probability of acting. The index decides in states never visited."""
    occupation, index = relaxation.flat_occupation, relaxation.flat_index
    mass = occupation.sum(axis=1)
    split = np.divide(occupation[:, 1], mass, out=np.full(len(mass), 0.5), where=mass > 0)
    return np.where(index == 0, split, index > 0)


class RelaxedActions(NamedTuple):
    """The same for any number of actions. In states never visited the best are equally likely."""

    chances: Array  # [flat state, action]

    @classmethod
    def of(cls, relaxation: Relaxation) -> "RelaxedActions":
        """In a NumPy array."""
        advantage = relaxation.flat_advantage
        best = advantage == advantage.max(axis=1, keepdims=True)
        used = relaxation.flat_occupation * best
        weights = np.where(used.any(axis=1, keepdims=True), used, best)
        return cls(weights / weights.sum(axis=1, keepdims=True))

    def shares(self, mu: Array) -> Array:
        return self.chances[..., None] * mu[:, None]


def chances(relaxation: Relaxation) -> Array:
    return jnp.asarray(moves.chance(probabilities(relaxation)))


def draw(chances: Array, stream: Array, states: Array) -> Array:
    """bool [arm]: an action for each arm."""
    return philox.words(stream, len(states)) >> 1 < select.lookup(chances, states)
