"""The mean-field map of a model with costs, where a policy shares each state's mass among actions.

The shares come from the policy's own kernel, and the Jacobian from its derivative. A *piece* of the
map is a set of points at which the same (state, action) pairs are in use.
"""

from functools import cached_property, partial

import jax
import numpy as np
from jax import Array

from lipjax.bandit import Bandit
from lipjax.meanfield.dynamics.field import Field
from lipjax.policies.interface import Divisible
from lipjax.sampling import fusion
from lipjax.solve.priority_orders import Order

_TRACE = 1e-100  # a mass that puts every state in play, and whose square is still a normal float
_IN_USE = 1e-13  # of a state's mass: a smaller share of it is only rounding
_NUDGE = 1e-9  # of all arms: pieces that are this near a point meet there
_NUDGES = 8  # of each kind
_REACH = 100  # a random nudge must be this many times a distance, to cross a border that near


@partial(fusion.jit, static_argnums=0)
def _shares(_: None, rule: Divisible, mu: Array) -> Array:
    return rule.shares(mu)


@partial(fusion.jit, static_argnums=0)
def _derivatives(_: None, rule: Divisible, mu: Array, directions: Array) -> Array:
    """[direction, flat state, action]."""
    linear = jax.linearize(lambda own: rule.shares(own[:, None])[..., 0], mu)[1]
    return jax.vmap(linear)(directions)


class AllocationField(Field):
    """It has no priority levels. Its pieces are numbered as they are met."""

    is_ranked = False

    def __init__(self, bandit: Bandit, rule: Divisible) -> None:
        nothing = np.zeros(bandit.n_states, int)
        super().__init__(bandit, Order(nothing, nothing, 0))
        with jax.enable_x64():
            self.rule: Divisible = jax.device_put(rule)
        self.bandit = bandit
        self._pieces: list[bytes] = []

    @cached_property
    def _identity(self) -> tuple[str, bytes, int]:
        tables = (np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(self.rule))
        return self.bandit.digest, b"".join(tables), -1

    def visits_of(self, points: np.ndarray) -> np.ndarray:
        """[point, row], for points [point, state]."""
        with jax.enable_x64():
            shares = np.asarray(_shares(None, self.rule, self.expand(points).T))
        return shares[self.kept].reshape(-1, len(points)).T

    def visits(self, mu: np.ndarray, acting: np.ndarray | None = None) -> np.ndarray:
        return self.visits_of(mu[None])[0]

    def image(self, mu: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        """δK [deviation, state], for the Jacobian K at μ."""
        with jax.enable_x64():
            point, directions = self.expand(np.maximum(mu, _TRACE)), self.expand(deviations)
            changes = np.asarray(_derivatives(None, self.rule, point, directions))
        return np.asarray(changes[:, self.kept].reshape(len(deviations), -1) @ self.kernel)

    def jacobian(self, mu: np.ndarray) -> np.ndarray:
        return self.image(mu, np.eye(self.size))

    def _pieces_at(self, points: np.ndarray) -> list[int]:
        points = np.maximum(points, _TRACE)
        in_use = self.visits_of(points) > _IN_USE * points.repeat(self.n_actions, axis=1)
        names = [own.tobytes() for own in in_use]
        self._pieces += [name for name in dict.fromkeys(names) if name not in self._pieces]
        return [self._pieces.index(name) for name in names]

    def around(self, mu: np.ndarray, size: float = _NUDGE) -> list[np.ndarray]:
        """A point in each piece that a nudge of μ reaches: towards any state, or as noise would."""
        rng = np.random.default_rng(0)
        targets = self.normalised(rng.exponential(size=(_NUDGES, self.size)) ** 4)
        noise = size * mu * rng.standard_normal((_NUDGES, self.size))
        points = self.normalised(mu + np.vstack([size * (targets - mu), noise, -noise]))
        return list(dict(zip(self._pieces_at(points), points, strict=True)).values())

    def split(self, mu: np.ndarray) -> tuple[int, float]:
        return self._pieces_at(mu[None])[0], np.nan

    def touching(self, mu: np.ndarray) -> range:
        return range(len(self.around(mu)))

    def is_inside(self, mu: np.ndarray, distance: float) -> bool:
        return len(self.around(mu, max(_REACH * distance, _NUDGE))) == 1

    def members(self, level: int) -> np.ndarray:
        """The states that a piece splits, if it splits so many that it is not affine."""
        in_use = np.frombuffer(self._pieces[level], bool).reshape(self.size, -1)
        split = np.flatnonzero(in_use.sum(axis=1) > 1)
        return split if len(split) > len(self.bandit.budgets) else split[:0]
