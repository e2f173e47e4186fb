"""From the counts of states to groups of arms with one menu each, and back.

In the long run, states with the same menu are one group, and its actions are dealt uniformly. In an
episode the relaxed plan breaks ties: a state that it splits has a group for each planned action.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import gammaln

from lipjax.policies.interface import Outcomes, Problem
from lipjax.sampling import philox, select
from lipjax.sampling.binomial import hypergeometric
from lipjax.solve import allocation
from lipjax.solve.relaxation import staged
from lipjax.solve.upgrades import Menu, alike


class TiedStates(NamedTuple):
    """Counts are [flat state, replicate], and amounts [group, action, replicate]."""

    group_of: Array  # [flat state]
    groups: Array  # [group], for its length
    tied: Array  # [tie]: the groups of several states that have a choice
    members: Array  # [place, tie]: their states, and then the number of states

    @classmethod
    def of(cls, menu: Menu) -> tuple[Menu, "TiedStates"]:
        """In NumPy arrays."""
        kinds, group_of = alike(menu)
        sizes = np.bincount(group_of)
        tied = np.flatnonzero((sizes > 1) & np.isfinite(kinds.values[:, 1:]).any(axis=1))
        places = np.arange(sizes[tied].max(initial=0))[:, None]
        listed = np.append(np.argsort(group_of, kind="stable"), len(group_of))
        members = listed[
            np.where(places < sizes[tied], (sizes.cumsum() - sizes)[tied] + places, -1)
        ]
        return kinds, cls._make(map(np.int32, (group_of, np.arange(len(sizes)), tied, members)))

    def gathered(self, counts: Array) -> Array:
        return select.add_up(counts, jnp.asarray(self.group_of), len(self.groups))

    def shared(self, counts: Array, amounts: Array) -> Array:
        """For arms that can be split: in proportion."""
        totals = self.gathered(counts)[:, None]
        return counts[:, None] * (amounts / jnp.where(totals > 0, totals, 1))[self.group_of]

    def dealt(self, streams: Array, counts: Array, amounts: Array) -> Array:
        sure = jnp.minimum(select.gather(amounts, self.group_of), counts[:, None])
        if not len(self.tied):
            return sure
        own = counts.at[self.members].get(mode="fill", fill_value=0)
        wanted = select.gather(amounts, self.tied)

        def deal(rest: Array, action: Array) -> tuple[Array, Array]:
            each = philox.bits(streams, (self.tied * amounts.shape[1] + action)[:, None])
            taking = hypergeometric(each, rest, wanted[:, action])
            return rest - taking, taking

        def drawn() -> Array:
            rest, taking = lax.scan(deal, own, jnp.arange(1, amounts.shape[1]))
            return jnp.moveaxis(jnp.concatenate([rest[None], taking]), 0, 2)

        # Nothing is left to chance in a group that takes one action, or has arms in one state.
        plain = jnp.minimum(wanted, own[:, :, None])
        found = lax.cond((plain.sum(axis=2) == own).all(), lambda: plain, drawn)
        return sure.at[self.members].set(found, mode="drop")

    def outcomes(self, counts: np.ndarray, amounts: np.ndarray) -> Outcomes:
        """The law of `dealt`, for one replicate."""
        ways = np.minimum(amounts[self.group_of], counts[:, None])[None]
        open_ = np.flatnonzero(ways[0].sum(axis=1) != counts)
        ways[0, open_] = 0
        for state in open_:
            group = np.asarray(self.group_of) == self.group_of[state]
            rests = amounts[self.group_of[state]] - ways[:, group].sum(axis=1)
            hands = [allocation.splits(counts[state], rest) for rest in rests]
            ways = ways.repeat([len(own) for own in hands], axis=0)
            ways[:, state] = np.vstack(hands)
        log = -gammaln(ways + 1).sum(axis=(1, 2))
        weights = np.exp(log - log.max())
        return Outcomes(ways, weights / weights.sum())


class PlannedGroups(NamedTuple):
    """A group holds those of a state's arms whose number is from `low` up to `high`."""

    states: Array  # [group]
    low: Array
    high: Array

    def gathered(self, counts: Array) -> Array:
        low, high = (own[:, None].astype(counts.dtype) for own in (self.low, self.high))
        return jnp.clip(select.gather(counts, self.states), low, high) - low

    def dealt(self, streams: Array, counts: Array, amounts: Array) -> Array:
        return select.add_up(amounts, self.states, len(counts))


def by_step(problem: Problem) -> list[tuple[Menu, PlannedGroups]]:
    """LIP's groups at each step of an episode, with as many at every step."""
    relaxation, n_arms = staged(problem.relaxation), problem.n_arms
    steps = [allocation.planned(relaxation, n_arms, time) for time in range(len(relaxation.plan))]
    width = max(len(own.states) for own in steps)

    def padded(own: allocation.PlannedMenu) -> tuple[Menu, PlannedGroups]:
        kept = np.minimum(np.arange(width), len(own.states) - 1)
        high = np.where(np.arange(width) < len(own.states), own.high[kept], own.low[kept])
        groups = PlannedGroups._make([np.int32(own.states[kept]), own.low[kept], high])
        return own.menu.among(kept), groups

    return list(map(padded, steps))
