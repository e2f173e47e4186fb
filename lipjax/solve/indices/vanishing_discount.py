"""The order of Whittle indices that tie in the long run, but not at discounts near 1.

At a discount of 1 − ε an index is W + c₁ε + c₂ε² + …, so states of equal W are ordered by their
first unequal coefficient. Indices are found at ε = 1e-2, 1e-4, …, until the differences within a
tie shrink in proportion to ε or are lost in rounding. The least ε at which two indices differ
orders them, and states whose indices are equal at every ε stay tied.

Comparing discounted indices serves every method of `whittle`, and compares types with each other.
It also orders infinite indices, where the series begins with a power of 1/ε.
"""

from typing import NamedTuple

import numpy as np

from lipjax.bandit import Bandit, Block
from lipjax.solve import memo
from lipjax.solve.indices.whittle import block_paths
from lipjax.solve.progress import Progress
from lipjax.solve.tolerances import USELESS, score_tolerance

_STEP = 100  # the factor between one ε and the next
_LEAKS = tuple(float(_STEP) ** -k for k in range(1, 8))  # ε
# The last ε of a tie is between these, relative to the slowest move of its types.
_LEAST_LEAK, _MOST_LEAK = 1e-7, 1e-2
_BYTES_A_STATE = 8


class _Scores(NamedTuple):
    """Indices at one discount, for the flat states and then an unused slot, whose index is 0."""

    values: np.ndarray  # 0 in the ties that were not asked for
    tolerance: np.ndarray

    def rises(self, order: np.ndarray) -> np.ndarray:
        """From each state in this order to the next. A difference within rounding is 0."""
        rises, tolerance = np.diff(self.values[order]), self.tolerance[order]
        return np.where(np.abs(rises) > np.maximum(tolerance[1:], tolerance[:-1]), rises, 0)


def whittle_ranks(bandit: Bandit, index: np.ndarray) -> np.ndarray:
    """[flat state]: whole numbers that are ordered, and signed, as the indices near discount 1.

    `index` [flat state] is the long-run index, with ties made exactly equal.
    """
    key = "whittle ranks", memo.arms_fingerprint(bandit), bandit.at_most
    return memo.recall(key, lambda: _ranks(bandit, index), _BYTES_A_STATE * bandit.n_states)


@np.errstate(all="ignore")  # what overflows fails its check
def _ranks(bandit: Bandit, index: np.ndarray) -> np.ndarray:
    ranks = np.unique(np.append(index, 0.0), return_inverse=True)[1]  # the last is an unused slot
    own = ranks[:-1]
    # Where all slots must be used, a tie with an unused one decides nothing.
    tied = np.bincount(ranks if bandit.at_most else own)[own] > 1

    def whole_ties(states: np.ndarray) -> np.ndarray:
        """[flat state]: the ties that have one of these states."""
        return tied & np.isin(own, own[states])

    is_static, slowest = _static_and_slowest(bandit, tied)
    undecided = whole_ties(~is_static)
    by_leak: list[_Scores] = []
    with Progress() as progress:
        for leak in _LEAKS:
            undecided &= whole_ties(leak >= _LEAST_LEAK * slowest)
            if not undecided.any():
                break
            by_leak.append(_discounted(bandit, index, undecided, 1 - leak, progress))
            if len(by_leak) > 1:
                curved = _not_proportional(ranks, *by_leak[-2:])[:-1]
                undecided &= whole_ties(curved | (leak > _MOST_LEAK * slowest))
    for scores in reversed(by_leak):
        ranks = _refined(ranks, scores)
    return ranks[:-1] - ranks[-1]


def _static_and_slowest(bandit: Bandit, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the types of the `wanted` flat states, two arrays [flat state].

    A state is *static* if both actions move alike: its index is r(x,1) − r(x,0) at any discount.
    The other array has the least chance, in the state's type, that an action changes the state.
    """
    is_static, slowest = np.zeros(bandit.n_states, bool), np.ones(bandit.n_states)
    for block in _blocks_with(bandit, wanted):
        passive, active = block.transitions[:, :, 0], block.transitions[:, :, 1]
        is_static[block.flat] = (passive == active).all(axis=2)
        elsewhere = 1 - np.eye(block.flat.shape[1])
        leaving = np.einsum("kxuy,xy->kxu", block.transitions, elsewhere)
        slowest[block.flat] = leaving.min(axis=(1, 2), where=leaving > 0, initial=1)[:, None]
    return is_static, slowest


def _blocks_with(bandit: Bandit, states: np.ndarray) -> list[Block]:
    """The blocks, cut down to the types that have one of these flat states."""
    blocks = []
    for block in bandit.blocks:
        kept = states[block.flat].any(axis=1)
        if kept.any():
            blocks.append(Block._make(part[kept] for part in block))
    return blocks


def _discounted(
    bandit: Bandit, index: np.ndarray, wanted: np.ndarray, discount: float, progress: Progress
) -> _Scores:
    """The discounted index of the `wanted` flat states."""
    discounted, tolerance = np.zeros((2, bandit.n_states))
    for block in _blocks_with(bandit, wanted):
        paths = block_paths(bandit, block, discount, progress)
        limit = index[block.flat]
        # An arm may be indexable only in the limit. Its path then ends early, and the states that
        # were still active there rank no lower than that subsidy.
        end = paths.active_from.min(axis=1, keepdims=True)
        cut_off = np.isfinite(end) & np.isposinf(paths.passive_from)
        found = np.where(cut_off, np.maximum(limit, end), paths.passive_from)
        solved = paths.error[:, None] < USELESS
        found = np.where(solved, found, limit)
        discounted[block.flat] = found
        size = np.where(np.isfinite(found), np.abs(found), 0)
        tolerance[block.flat] = score_tolerance(block.rewards, found)
        tolerance[block.flat] += np.where(solved, paths.error[:, None] * size, 0)
    return _Scores(np.append(np.where(wanted, discounted, 0), 0), np.append(tolerance, 0))


def _not_proportional(ranks: np.ndarray, coarse: _Scores, fine: _Scores) -> np.ndarray:
    """Whether a state's distance to the next in its tie fails to shrink as ε does."""
    order = np.lexsort([fine.values, ranks])
    rises, expected = fine.rises(order), coarse.rises(order) / _STEP
    proportional = (expected / 2 < rises) & (rises < 2 * expected)
    failing = (np.diff(ranks[order]) == 0) & (rises > 0) & ~proportional
    curved = np.zeros(len(ranks), bool)
    curved[order[:-1][failing]] = curved[order[1:][failing]] = True
    return curved


def _refined(ranks: np.ndarray, scores: _Scores) -> np.ndarray:
    """Ranks in which each tie is split wherever its scores differ by more than rounding."""
    order = np.lexsort([scores.values, ranks])
    new_rank = (np.diff(ranks[order]) > 0) | (scores.rises(order) > 0)
    refined = np.empty_like(ranks)
    refined[order] = np.append(0, np.cumsum(new_rank))
    return refined
