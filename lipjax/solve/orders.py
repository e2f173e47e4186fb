"""Priority orders: which states are served first.

States of equal score form a *level*, and level 0 ranks highest. With a budget of at most M, only
states that are worth a slot are *eligible*.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from lipjax.bandit import Bandit
from lipjax.errors import LipjaxError, likewise
from lipjax.solve.relaxation import Relaxation
from lipjax.solve.scales import TIE, merge_ties, residues, tie_tolerance
from lipjax.solve.whittle import whittle_index

_WORTHLESS = 10 * TIE  # a slot worth less is not used, relative to the subsidy


class Order(NamedTuple):
    """A priority order, in NumPy."""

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


Rule = Callable[[Relaxation], Order]


class MayHaveOrder(Protocol):
    """What this layer knows of a policy."""

    @property
    def name(self) -> str: ...

    @property
    def order(self) -> Rule | None: ...


@lru_cache(maxsize=4)
def remembered(rule: Rule, relaxation: Relaxation) -> Order:
    """A cell asks for its order several times, and Whittle's is costly."""
    return rule(relaxation)


def order_of(policy: MayHaveOrder, relaxation: Relaxation, purpose: str = "this") -> Order:
    """The order of a priority policy. `purpose` names what needs it, for the error."""
    if policy.order is None:
        raise LipjaxError(f"{purpose} needs a priority policy, and {policy.name!r} is not one")
    return remembered(policy.order, relaxation)


def lagrangian(relaxation: Relaxation) -> Order:
    """An unused slot forgoes λ* and acting forgoes −index, so a slot is worth index + λ*."""
    index, subsidy = relaxation.flat_index, relaxation.subsidy
    eligible = index + subsidy > _WORTHLESS * abs(subsidy)
    return Order.of(index, eligible, relaxation.bandit.at_most)


def whittle(relaxation: Relaxation) -> Order:
    bandit = relaxation.bandit
    results = whittle_index(bandit)
    failing = [k for k, result in enumerate(results) if result.index is None]
    if failing:
        raise LipjaxError(
            f"arm {bandit.arms[failing[0]].name!r} is not indexable, so it has no Whittle index: "
            f"{results[failing[0]].witness}. The policy 'lip' needs no indexability"
            + likewise([bandit.arms[k].name for k in failing])
        )
    indices = [result.index for result in results if result.index is not None]
    return _by_computed_scores(bandit, np.concatenate(indices))


def myopic(relaxation: Relaxation) -> Order:
    return _by_computed_scores(relaxation.bandit, np.diff(relaxation.bandit.rewards)[:, 0])


def indifferent(relaxation: Relaxation) -> Order:
    scores = np.zeros(relaxation.bandit.n_states)
    return Order.of(scores, scores == 0, relaxation.bandit.at_most)


def _by_computed_scores(bandit: Bandit, scores: np.ndarray) -> Order:
    tolerance = np.empty(bandit.n_states)
    for block in bandit.blocks:
        tolerance[block.flat] = tie_tolerance(block.rewards, scores[block.flat])
        tolerance[block.flat] += residues(block.rewards)
    scores = merge_ties(scores, tolerance)
    return Order.of(scores, scores > 0, bandit.at_most)


RULES: dict[str, Rule] = {
    "lip": lagrangian,
    "whittle": whittle,
    "myopic": myopic,
    "random": indifferent,
}
