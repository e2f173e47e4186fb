"""N arms under a priority order, as arrays that stack: one batch serves many N and many models.

A *cut* c lies between the levels c − 1 and c, and S_c is the share of all arms above it. Cuts past
the last eligible level repeat that level's.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lipjax.bandit import Bandit
from lipjax.solve import Relaxation
from lipjax.solve.priority_orders import Order

_MOST_STATES = 8000  # of a stack with several systems. Larger ones fall out of the cache


class System(NamedTuple):
    """Over the states of the types that have arms. A move is a pair that either action can make."""

    n_arms: float
    budget: float
    slot_loss: float
    n_eligible: int
    shares: np.ndarray  # [state]: that of its type
    first: np.ndarray  # [state]: whether it is the first of its type
    levels: np.ndarray  # [state]
    gamma: np.ndarray  # [state]: the Lagrangian index
    start: np.ndarray  # [state]: shares of all arms, at or near the fixed point
    sources: np.ndarray  # [move], ascending. Staying put is always listed
    targets: np.ndarray  # [move]
    passive: np.ndarray  # [move]: its probability
    change: np.ndarray  # [move]: what acting adds to that

    def resized(self, n_arms: float, budget: float, shares: np.ndarray) -> "System":
        """With the same order and index. `shares` [state] must all be positive."""
        start = self.start * (shares / self.shares)
        return self._replace(n_arms=n_arms, budget=budget, shares=shares, start=start)


def system_of(relaxation: Relaxation, order: Order, start: np.ndarray, n_arms: float) -> System:
    """`start` [flat state] is scaled so that each type has its share."""
    bandit = relaxation.bandit
    kept = bandit.shares[bandit.type_of] > 0
    types = bandit.type_of[kept]
    shares, start = bandit.shares[types], start[kept]
    used, levels = np.unique(order.levels[kept], return_inverse=True)
    return System(
        n_arms,
        bandit.budget,
        relaxation.subsidy if bandit.at_most else 0.0,
        int(np.count_nonzero(used < order.n_eligible)),
        shares,
        np.append(True, types[1:] != types[:-1]),
        levels,
        relaxation.flat_index[kept],
        start * shares / np.bincount(types, start)[types],
        *_moves(bandit, kept.cumsum() - 1),
    )


def _moves(bandit: Bandit, number: np.ndarray) -> tuple[np.ndarray, ...]:
    """`number` [flat state] is a state's place among those that are kept."""
    parts = []
    for block in bandit.blocks:
        present = bandit.shares[block.types] > 0
        transitions, states = block.transitions[present], number[block.flat[present]]
        k, x, y = np.nonzero(transitions.any(axis=2) | np.eye(states.shape[1], dtype=bool))
        passive, active = transitions[k, x, 0, y], transitions[k, x, 1, y]
        parts.append((states[k, x], states[k, y], passive, active - passive))
    joined = [np.concatenate(part) for part in zip(*parts, strict=True)]
    ascending = np.argsort(joined[0], kind="stable")
    return tuple(part[ascending] for part in joined)


class SystemStack:
    """Systems of one shape. It has the fields of a `System`, each with a first axis [system]."""

    def __init__(self, fields: Sequence[np.ndarray]) -> None:
        self._fields = fields
        self.n_arms, self.budget, self.slot_loss, self.n_eligible = fields[:4]
        self.shares, self.first, self.levels, self.gamma, self.start = fields[4:9]
        self.sources, self.targets, self.passive, self.change = fields[9:]
        self.count, self.size = self.shares.shape
        self._offsets = self.size * np.arange(self.count)[:, None]

    def take(self, which: np.ndarray) -> "SystemStack":
        """The systems at these ascending positions."""
        if len(which) == self.count:
            return self
        return SystemStack([field[which] for field in self._fields])

    @cached_property
    def _pattern(self) -> tuple[np.ndarray, np.ndarray]:
        ends = np.bincount((self.sources + self._offsets).ravel()).cumsum()
        columns = (self.targets + self._offsets).ravel()
        return columns.astype(np.int32), np.append(0, ends).astype(np.int32)

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        """All systems' values [system, move], as one block diagonal matrix."""
        return sparse.csr_array((values.ravel(), *self._pattern), (self.count * self.size,) * 2)

    def chances(self, acting: np.ndarray) -> np.ndarray:
        """[system, move], for arms that act with these probabilities [system, state]."""
        return self.passive + at(acting, self.sources) * self.change

    @cached_property
    def _type_sums(self) -> tuple[sparse.csr_array, np.ndarray]:
        total = self.first.size
        edges = np.append(np.flatnonzero(self.first), total)
        return sparse.csr_array((np.ones(total), np.arange(total), edges)), np.diff(edges)

    def type_totals(self, values: np.ndarray) -> np.ndarray:
        """Values [system, state, ...], each replaced by the sum over its type."""
        sums, sizes = self._type_sums
        totals = sums @ values.reshape(self.first.size, -1)
        return np.repeat(totals, sizes, axis=0).reshape(values.shape)

    def centred(self, mean: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Values [system, state, column], less their type's average under `mean`."""
        return values - self.type_totals((mean / self.shares)[..., None] * values)

    def level_totals(self, values: np.ndarray) -> np.ndarray:
        """[system, level]: sums of values [system, state]. There are as many levels as states."""
        places = (self.levels + self._offsets).ravel()
        return np.bincount(places, values.ravel(), values.size).reshape(values.shape)

    @cached_property
    def eligible(self) -> np.ndarray:
        """[system, level]."""
        return np.arange(self.size) < self.n_eligible[:, None]

    def cuts(self, mean: np.ndarray) -> np.ndarray:
        """[system, cut]: S."""
        above = np.zeros((self.count, self.size + 1))
        np.cumsum(self.level_totals(mean) * self.eligible, axis=1, out=above[:, 1:])
        return above

    def split_level(self, mean: np.ndarray) -> np.ndarray:
        """[system]: the level in which the budget runs out, or `n_eligible` if it does not."""
        served = (self.cuts(mean)[:, 1:] <= self.budget[:, None]).sum(axis=1)
        return np.minimum(served, self.n_eligible)


def stacks(systems: Sequence[System]) -> Iterator[tuple[list[int], SystemStack]]:
    """The systems in stacks of one shape, each with their positions in `systems`."""
    shapes = defaultdict(list)
    for place, system in enumerate(systems):
        shapes[len(system.shares), len(system.sources)].append(place)
    for (size, _), places in shapes.items():
        most = max(_MOST_STATES // size, 1)
        for begin in range(0, len(places), most):
            own = places[begin : begin + most]
            fields = zip(*(systems[place] for place in own), strict=True)
            yield own, SystemStack([np.array(field) for field in fields])


def at(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Each system's values [system, any] at its own places [system, place]."""
    return values.ravel()[places + values.shape[1] * np.arange(len(values))[:, None]]


def times(matrix: sparse.sparray, values: np.ndarray) -> np.ndarray:
    """A block diagonal matrix times values [system, state, ...]."""
    return (matrix @ values.reshape(matrix.shape[1], -1)).reshape(values.shape)
