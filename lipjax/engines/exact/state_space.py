"""All ways to place a population on the states, and the exact law of where it moves.

Every probability is a sum of products of positive numbers, so tiny ones keep their digits. That is
what resolves an exponentially small gap, or the balance between two distant attractors.
"""

from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from lipjax.bandit import Bandit
from lipjax.solve.allocation import splits

Sizes = tuple[int, ...]  # the number of arms of each type
_NEGLIGIBLE = 1e-150  # the product of two larger probabilities is never subnormal, which is slow


class Law(NamedTuple):
    """A law over the placements of a population, in the order of `Populations.placements`."""

    sizes: Sizes
    p: np.ndarray


class Populations:
    def __init__(self, bandit: Bandit) -> None:
        self.bandit = bandit
        # A placement's code is linear in its counts, so the code of a sum is the sum of the codes.
        self._weights = np.random.default_rng(0).integers(2**64, size=bandit.n_states, dtype="u8")
        self._on_a_line = len(bandit.arms) == 1 and bandit.n_states == 2
        self.placements = lru_cache(None)(self._placements)
        self._sums = lru_cache(2 if self._on_a_line else 2000)(self._sum_positions)
        self.moved = lru_cache(None)(self._moved)

    def _placements(self, sizes: Sizes) -> np.ndarray:
        """[placement, flat state]: counts."""
        result = np.zeros((1, 0), np.int64)
        for arm, size in zip(self.bandit.arms, sizes, strict=True):
            own = splits(size, np.full(arm.n_states, size))
            result = np.hstack([result.repeat(len(own), axis=0), np.tile(own, (len(result), 1))])
        return result

    def _sum_positions(self, first: Sizes, second: Sizes) -> tuple[Sizes, np.ndarray]:
        sizes = tuple(np.add(first, second).tolist())
        a, b, both = (
            self.placements(s).astype("u8") @ self._weights for s in (first, second, sizes)
        )
        assert len(np.unique(both)) == len(both)
        order = np.argsort(both)
        return sizes, order[both[order].searchsorted((a[:, None] + b).ravel())]

    def together(self, first: Sizes, second: Sizes, joint: np.ndarray) -> Law:
        """The law of the union of two populations, from their joint law."""
        sizes, positions = self._sums(first, second)
        return Law(sizes, np.bincount(positions, joint.ravel()))

    def add(self, first: Law, second: Law) -> Law:
        """The law of the union of two independent populations."""
        if self._on_a_line:
            sizes, p = Law((first.sizes[0] + second.sizes[0],), np.convolve(first.p, second.p))
        else:
            sizes, p = self.together(first.sizes, second.sizes, np.outer(first.p, second.p))
        return Law(sizes, np.where(p < _NEGLIGIBLE, 0, p))

    def scattered(self, k: int, count: int, law: np.ndarray) -> Law:
        """The multinomial law of `count` arms of type k, each placed by `law` [its state]."""
        sizes = tuple(count * (j == k) for j in range(len(self.bandit.arms)))
        counts = self.placements(sizes)[:, self.bandit.offsets[k] : self.bandit.offsets[k + 1]]
        p = np.exp((xlogy(counts, law) - gammaln(counts + 1)).sum(axis=1) + gammaln(count + 1))
        return Law(sizes, np.where(p < _NEGLIGIBLE, 0, p / p.sum()))

    def _moved(self, counts: tuple[int, ...], action: int) -> Law:
        """Where arms with these counts [flat state] are after all take `action`."""
        laws = []
        for x in np.flatnonzero(counts) if any(counts) else [0]:
            k = self.bandit.type_of[x]
            row = self.bandit.arms[k].transitions[x - self.bandit.offsets[k], action]
            laws.append(self.scattered(k, counts[x], row))
        return reduce(self.add, laws)

    def _moved_actively(self, by_action: list[list[int]]) -> Law:
        laws = (self.moved(tuple(own), action) for action, own in enumerate(by_action, 1))
        return reduce(self.add, laws)

    def next_law(self, ways: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The law of the next placement, after arms act as in `ways` [way, flat state, action]."""
        on = [self._moved_actively(way) for way in ways[:, :, 1:].swapaxes(1, 2).tolist()]
        off = [self.moved(tuple(passive), 0) for passive in ways[:, :, 0].tolist()]
        if len(on) == 1:
            return self.add(on[0], off[0]).p
        groups: dict[Sizes, list[int]] = {}
        for j, law in enumerate(on):
            groups.setdefault(law.sizes, []).append(j)
        parts = []
        for sizes, group in groups.items():
            first, second = (np.array([laws[j].p for j in group]) for laws in (on, off))
            first *= weights[group, None]
            joint = np.where(first < _NEGLIGIBLE, 0, first).T @ second
            parts.append(self.together(sizes, off[group[0]].sizes, joint).p)
        return np.sum(parts, axis=0)
