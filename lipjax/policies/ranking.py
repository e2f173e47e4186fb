"""Priority policies: activate the M arms whose states rank highest, breaking ties uniformly.

States of equal score form a *level*, and level 0 ranks highest. With a budget of at most M, only
states that are worth a slot are *eligible*.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lipjax.bandit import Bandit
from lipjax.errors import LipjaxError
from lipjax.policies.interface import Memory, Policy, Problem
from lipjax.sampling import philox, select
from lipjax.sampling.binomial import hypergeometric, per_slot
from lipjax.sampling.fusion import stored
from lipjax.solve import Relaxation, whittle_index
from lipjax.solve.relaxation import TIE, merge_ties


class Order(NamedTuple):
    """A priority order on the host."""

    scores: np.ndarray  # [flat state]
    levels: np.ndarray  # [flat state]
    n_eligible: int  # levels

    @classmethod
    def of(cls, scores: np.ndarray, eligible: np.ndarray, at_most: bool) -> "Order":
        eligible = eligible | (not at_most)
        distinct = np.unique(-scores[eligible])
        levels = np.where(eligible, distinct.searchsorted(-scores), len(distinct))
        return cls(scores, levels, len(distinct))

    @property
    def has_ties(self) -> bool:
        """Whether an eligible level spans several states."""
        return bool(np.count_nonzero(self.levels < self.n_eligible) > self.n_eligible)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ranking:
    """A priority order and a budget, for the kernels."""

    levels: Array  # int32 [flat state]
    n_eligible: Array
    n_active: Array
    has_ties: bool = field(metadata={"static": True})


@lru_cache(maxsize=4)
def _remembered(rule: Callable[[Relaxation], Order], relaxation: Relaxation) -> Order:
    return rule(relaxation)


@dataclass(frozen=True)
class Ranker:
    """The `prepare` of a priority policy. Engines that need a priority order recognise it."""

    rule: Callable[[Relaxation], Order]

    def order(self, relaxation: Relaxation) -> Order:
        return _remembered(self.rule, relaxation)

    def __call__(self, problem: Problem) -> Ranking:
        order = self.order(problem.relaxation)
        levels, n_eligible = jnp.asarray(order.levels, jnp.int32), jnp.int32(order.n_eligible)
        return Ranking(levels, n_eligible, jnp.int64(problem.n_active), order.has_ties)


def boundary(ranking: Ranking, counts: Array) -> tuple[Array, Array]:
    """The level that is split, and how many of its arms are active, for counts [state, ...].

    It is the last level whose betters fit in the budget, found one bit at a time.
    """
    levels = per_slot(ranking.levels, counts)
    level, above = jnp.zeros(counts.shape[1:], jnp.int32), jnp.zeros(counts.shape[1:], counts.dtype)
    for bit in reversed(range(len(counts).bit_length())):
        trial = level + (1 << bit)
        total = jnp.where(levels < trial, counts, 0).sum(axis=0, dtype=counts.dtype)
        fits = (total <= ranking.n_active) & (trial <= ranking.n_eligible)
        level, above = stored((jnp.where(fits, trial, level), jnp.where(fits, total, above)))
    left = ranking.n_active.astype(counts.dtype) - above
    return level, jnp.where(level < ranking.n_eligible, left, 0)


def step(ranking: Ranking, key: Array, memory: Memory, states: Array) -> tuple[Memory, Array]:
    level, left = boundary(ranking, select.histogram(states, len(ranking.levels)))
    levels = stored(select.lookup(ranking.levels, states))
    return memory, (levels < level) | select.any_of(philox.as_stream(key), levels == level, left)


def allocate(ranking: Ranking, key: Array, counts: Array) -> Array:
    """The active counts. Trailing axes of `counts` and `key` run over replicates."""
    level, left = boundary(ranking, counts)
    levels = per_slot(ranking.levels, counts)
    tied = jnp.where(levels == level, counts, 0)
    if ranking.has_ties:
        chosen = hypergeometric(philox.as_stream(key), tied, left)
    else:
        chosen = jnp.minimum(tied, left)
    return jnp.where(levels < level, counts, chosen)


def ranked(name: str, order: Callable[[Relaxation], Order]) -> Policy:
    return Policy(name, Ranker(order), step, allocate=allocate)


def order_of(policy: Policy, relaxation: Relaxation, purpose: str) -> Order:
    """The order of a priority policy. `purpose` names what needs it, for the error."""
    if not isinstance(policy.prepare, Ranker):
        raise LipjaxError(f"{purpose} needs a priority policy, and {policy.name!r} is not one")
    return policy.prepare.order(relaxation)


def lagrangian(relaxation: Relaxation) -> Order:
    """An unused slot forgoes λ* and acting forgoes −index, so a slot is worth index + λ*."""
    index, subsidy = relaxation.flat_index, relaxation.subsidy
    return Order.of(index, index + subsidy > 10 * TIE * abs(subsidy), relaxation.bandit.at_most)


def whittle(relaxation: Relaxation) -> Order:
    bandit, indices = relaxation.bandit, []
    for arm, result in zip(bandit.arms, whittle_index(bandit), strict=True):
        if result.index is None:
            raise LipjaxError(
                f"arm {arm.name!r} is not indexable, so it has no Whittle index: "
                f"{result.witness}. The policy 'lip' needs no indexability"
            )
        indices.append(result.index)
    return _by_computed_scores(bandit, np.concatenate(indices))


def myopic(relaxation: Relaxation) -> Order:
    return _by_computed_scores(relaxation.bandit, np.diff(relaxation.bandit.rewards)[:, 0])


def indifferent(relaxation: Relaxation) -> Order:
    scores = np.zeros(relaxation.bandit.n_states)
    return Order.of(scores, scores == 0, relaxation.bandit.at_most)


def _by_computed_scores(bandit: Bandit, scores: np.ndarray) -> Order:
    tolerance = np.empty(bandit.n_states)
    for block in bandit.blocks:
        best = block.rewards.max(axis=2)
        spread = np.ptp(best, axis=1, keepdims=True) + np.ptp(block.rewards, axis=2)
        tolerance[block.flat] = TIE * spread + 4 * np.spacing(np.abs(best))
    with np.errstate(invalid="ignore"):  # infinite scores tie by being equal
        scores = merge_ties(scores, tolerance)
    return Order.of(scores, scores > 0, bandit.at_most)


def priority(
    scores: Any = None, *, order: Sequence[int] | None = None, name: str = "priority"
) -> Policy:
    """A priority policy, from `scores` or from an `order`.

    `scores` has one number for each state (flat, or one list for each type), and the highest go
    first. It may be a function of the `Relaxation` at each N. With a budget of at most M, only
    positive scores are activated. `order` lists all flat states, the first to be activated first.
    """
    if (scores is None) == (order is None):
        raise LipjaxError("give a priority policy either scores or an order")

    def ordered(relaxation: Relaxation) -> Order:
        size = relaxation.bandit.n_states
        if order is not None:
            if sorted(order) != list(range(size)):
                raise LipjaxError(f"policy {name!r}: list each state from 0 to {size - 1} once")
            flat = (size - np.argsort(order)).astype(float)
        else:
            given = scores(relaxation) if callable(scores) else scores
            try:
                flat = np.concatenate([np.ravel(part) for part in given]).astype(float)
            except (TypeError, ValueError):
                raise LipjaxError(f"policy {name!r}: scores must be numbers") from None
            if len(flat) != size or np.isnan(flat).any():
                raise LipjaxError(f"policy {name!r}: give {size} scores, none of them NaN")
        return Order.of(flat, flat > 0, relaxation.bandit.at_most)

    return ranked(name, ordered)
