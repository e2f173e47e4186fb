"""Priority orders: which states are served first.

States that tie form a *level*, and level 0 ranks highest. With a budget of at most M, only
states that are worth a slot are *eligible*.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from lipjax.bandit import Bandit, require_two_actions
from lipjax.errors import LipjaxError, likewise
from lipjax.solve.indices.vanishing_discount import whittle_ranks
from lipjax.solve.indices.whittle import whittle_index
from lipjax.solve.relaxation import Relaxation
from lipjax.solve.tolerances import merge_ties, score_tolerance, worth_a_slot

_WHOLE = 1e-6  # of an arm: what a planned number may lack of the whole number that it stands for


class Order(NamedTuple):
    """A priority order, in NumPy."""

    scores: np.ndarray  # [flat state]: for display. Equal Whittle indices may be on several levels
    levels: np.ndarray  # [flat state]
    n_eligible: int  # levels

    @classmethod
    def of(cls, scores: np.ndarray, eligible: np.ndarray, at_most: bool) -> "Order":
        if not at_most:
            eligible = np.ones(len(scores), bool)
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
def cached_order(rule: Rule, relaxation: Relaxation) -> Order:
    """A cell asks for its order several times, and Whittle's is costly."""
    return rule(relaxation)


def order_of(policy: MayHaveOrder, relaxation: Relaxation, purpose: str = "this") -> Order:
    """The order of a priority policy. `purpose` names what needs it, for the error."""
    require_two_actions(relaxation.bandit, purpose)
    if policy.order is None:
        raise LipjaxError(f"{purpose} needs a priority policy, and {policy.name!r} is not one")
    return cached_order(policy.order, relaxation)


def quotas(shares: np.ndarray, n_arms: int) -> np.ndarray:
    """⌊N·shares⌋, for shares that a solver has rounded."""
    return np.floor(n_arms * shares + _WHOLE).astype(np.int64)


def lagrangian(relaxation: Relaxation) -> Order:
    """Under a horizon or a discount, this is the order of step 0."""
    index = relaxation.flat_index
    return Order.of(index, worth_a_slot(index, relaxation.subsidy), relaxation.bandit.at_most)


@dataclass(frozen=True)
class BanditRule:
    """A rule that needs only the bandit, so that a schedule can do without the relaxation."""

    of: Callable[[Bandit], Order]

    def __call__(self, relaxation: Relaxation) -> Order:
        return self.of(relaxation.bandit)


def _whittle(bandit: Bandit) -> Order:
    results = whittle_index(bandit)
    failing = [k for k, result in enumerate(results) if result.index is None]
    if failing:
        way_out = ""
        if not bandit.criterion.long_run:
            way_out = ", and if the cohort is past its limit, leave such arms out of the model"
        raise LipjaxError(
            f"arm {bandit.arms[failing[0]].name!r} is not indexable, so it has no Whittle index: "
            f"{results[failing[0]].witness}. The policy 'lip' needs no indexability{way_out}"
            + likewise([bandit.arms[k].name for k in failing])
        )
    indices = [result.index for result in results if result.index is not None]
    index = _with_exact_ties(bandit, np.concatenate(indices))
    if bandit.discount is not None:
        return Order.of(index, index > 0, bandit.at_most)
    ranks = whittle_ranks(bandit, index)
    return Order.of(ranks, ranks > 0, bandit.at_most)._replace(scores=index)


def _myopic(bandit: Bandit) -> Order:
    scores = _with_exact_ties(bandit, np.diff(bandit.rewards)[:, 0])
    return Order.of(scores, scores > 0, bandit.at_most)


def _indifferent(bandit: Bandit) -> Order:
    scores = np.zeros(bandit.n_states)
    return Order.of(scores, scores == 0, bandit.at_most)


def _with_exact_ties(bandit: Bandit, scores: np.ndarray) -> np.ndarray:
    tolerance = np.empty(bandit.n_states)
    for block in bandit.blocks:
        tolerance[block.flat] = score_tolerance(block.rewards, scores[block.flat])
    return merge_ties(scores, tolerance)


whittle, myopic, indifferent = BanditRule(_whittle), BanditRule(_myopic), BanditRule(_indifferent)
RULES: dict[str, Rule] = {
    "lip": lagrangian,
    "whittle": whittle,
    "myopic": myopic,
    "random": indifferent,
}
