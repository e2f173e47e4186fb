"""The mean-field map μ → μP(μ) of a priority policy on the host, with its linear pieces.

μ runs over flat states and sums to each type's share. Levels above the *split* level are active,
those below it are passive, and the split level is active with the probability that fills the
budget. Under a budget of at most M, the split "level" `n_eligible` means that budget is left over.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from lipjax import rows
from lipjax.bandit import Bandit
from lipjax.solve.priority_orders import Order

EDGE = 1e-10  # of all arms: a point this close to the border of a piece is on it
TRACE = 1e-300  # a mass that changes no sum, and keeps an empty level from dividing by zero
_DENSE_STEP = 64  # states up to which a dense product is quicker than a sparse one


class Field:
    """Types with no share are left out: `kept` says which flat states remain.

    Fields of the same map are equal, so that the cells of a sweep can share what is found of it.
    """

    is_ranked = True  # by one order of the states, which proofs and exact cycles rest on

    def __init__(self, bandit: Bandit, order: Order) -> None:
        self._bandit = bandit
        self.kept = kept = bandit.shares[bandit.type_of] > 0
        self.budget, self.shares = bandit.budget, bandit.shares[bandit.shares > 0]
        self.type_of = np.unique(bandit.type_of[kept], return_inverse=True)[1]
        self.firsts = np.flatnonzero(np.diff(self.type_of, prepend=-1))
        used, self.levels = np.unique(order.levels[kept], return_inverse=True)
        self.n_eligible = int(np.count_nonzero(used < order.n_eligible))
        self.n_actions, self.kept_rows = bandit.n_actions, kept.repeat(bandit.n_actions)
        self.kernel = bandit.kernel if kept.all() else bandit.kernel[self.kept_rows][:, kept]
        self.rewards, self.size = bandit.rewards[kept], len(self.levels)
        forward = self.kernel.T
        self.forward = forward.toarray() if self.size <= _DENSE_STEP else forward.tocsr()

    @cached_property
    def _identity(self) -> tuple[str, bytes, int]:
        return self._bandit.digest, self.levels.tobytes(), self.n_eligible

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Field) and self._identity == other._identity

    def expand(self, mu: np.ndarray) -> np.ndarray:
        """[..., flat state of the bandit]."""
        full = np.zeros((*mu.shape[:-1], len(self.kept)))
        full[..., self.kept] = mu
        return full

    def normalised(self, weights: np.ndarray) -> np.ndarray:
        """Weights [..., state], scaled so that each type has its share."""
        totals = np.add.reduceat(weights, self.firsts, axis=-1)
        return weights * (self.shares / totals)[..., self.type_of]

    def running(self, mu: np.ndarray) -> np.ndarray:
        """[eligible level]: the mass at or above it, less the budget."""
        return np.bincount(self.levels, mu)[: self.n_eligible].cumsum() - self.budget

    def split(self, mu: np.ndarray) -> tuple[int, float]:
        """The split level, and its probability of acting."""
        over = self.running(mu)
        level = int(np.count_nonzero(over <= 0))
        if level == self.n_eligible:
            return level, 0.0
        return level, float(1 - over[level] / mu[self.levels == level].sum())

    def touching(self, mu: np.ndarray) -> range:
        """The split levels of the pieces that meet at μ: several where it is degenerate."""
        over = self.running(mu)
        return range(np.count_nonzero(over < -EDGE), np.count_nonzero(over <= EDGE) + 1)

    def is_inside(self, mu: np.ndarray, distance: float) -> bool:
        """Whether μ is further than this from the borders of its piece."""
        return bool(np.abs(self.running(mu)).min(initial=1) > distance)

    def acting(self, level: int, probability: float) -> np.ndarray:
        """[state]: the probability of acting."""
        return np.where(self.levels == level, probability, self.levels < level)

    def visits(self, mu: np.ndarray, acting: np.ndarray | None = None) -> np.ndarray:
        """[row]: the mass that takes each action in each state."""
        active = mu * (self.acting(*self.split(mu)) if acting is None else acting)
        return rows.join(mu - active, active)

    def step(self, mu: np.ndarray) -> np.ndarray:
        return self.forward @ self.visits(mu)

    def reward(self, mu: np.ndarray) -> float:
        return float(self.visits(mu) @ self.rewards.ravel())

    def orbit(self, mu: np.ndarray, steps: int) -> np.ndarray:
        """[steps + 1, state], from μ itself on."""
        points = [mu]
        for _ in range(steps):
            points.append(self.step(points[-1]))
        return np.array(points)

    def members(self, level: int) -> np.ndarray:
        """The states of a split level. Leftover budget has none."""
        return np.flatnonzero((self.levels == level) & (level < self.n_eligible))

    def mix(self, mu: np.ndarray, level: int) -> np.ndarray:
        """[state]: how the mass of a split level is spread over its states."""
        weights, members = np.zeros(self.size), self.members(level)
        weights[members] = np.maximum(mu[members], 0) + TRACE
        return weights / (weights.sum() or 1)

    @cached_property
    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """P0 and P1 − P0, dense."""
        dense = self.kernel.toarray()
        return dense[rows.PASSIVE], dense[rows.ACTIVE] - dense[rows.PASSIVE]

    @cached_property
    def conserved(self) -> np.ndarray:
        """Taking this from a Jacobian turns the type masses' eigenvalues of 1 into 0."""
        same = self.type_of[:, None] == self.type_of
        return same / same.sum(axis=1)

    def piece(self, acting: np.ndarray, mix: np.ndarray) -> np.ndarray:
        """The Jacobian K, as in δ → δK. Mass added to an acting state displaces active mass of
        the split level, in the proportions `mix`."""
        passive, change = self.matrices
        return passive + acting[:, None] * (change - mix @ change)

    def linearised(self, mu: np.ndarray, level: int) -> tuple[np.ndarray, np.ndarray]:
        """The arguments of `piece` at μ, in the piece where `level` is split."""
        own, probability = self.split(mu)
        if level >= self.n_eligible:
            probability = 0.0
        elif level != own:
            probability = 1.0 if level < own else 0.0
        return self.acting(level, probability), self.mix(mu, level)

    def jacobian(self, mu: np.ndarray) -> np.ndarray:
        return self.piece(*self.linearised(mu, self.split(mu)[0]))

    def chain(self, acting: np.ndarray) -> sparse.csr_array:
        """One arm's transition matrix when it acts with these probabilities."""
        on, off = sparse.diags_array(acting), sparse.diags_array(1 - acting)
        return (off @ self.kernel[rows.PASSIVE] + on @ self.kernel[rows.ACTIVE]).tocsr()
