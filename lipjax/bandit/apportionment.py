"""Whole arms from shares."""

from collections.abc import Iterable, Sequence

import numpy as np

_QUOTA_DIGITS = 9  # remainders, in arms, that agree to these decimals are tied


def largest_remainder(shares: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Whole numbers [group, part] that add up to `totals` [group]. Earlier parts win ties."""
    quota = shares * totals[:, None]
    counts = np.floor(quota).astype(np.int64)
    largest = np.argsort(np.round(counts - quota, _QUOTA_DIGITS), axis=1, kind="stable")
    left = totals - counts.sum(axis=1)
    extra = np.empty_like(counts)
    np.put_along_axis(extra, largest, np.arange(shares.shape[1]) < left[:, None], axis=1)
    return counts + extra


def error_diffusion(quota: np.ndarray, counts: np.ndarray, groups: Sequence[slice]) -> np.ndarray:
    """`counts`, which round each group's `quota` on its own, mended so that errors do not add up.

    If they reach a whole arm in the k-th part of the groups so far, all groups are rounded again:
    in turn, each by largest remainder with the errors of those before it. A count is still its
    quota rounded up or down, and each group keeps its total.
    """
    width = max((group.stop - group.start for group in groups), default=0)
    if not _adds_up_to_one(quota - counts, groups, width):
        return counts
    mended, owed = counts.copy(), np.zeros(width)
    for group in groups:
        # A quota that is whole but for rounding must not have to compete for its last arm.
        whole = np.floor(quota[group] + 10.0**-_QUOTA_DIGITS / 2).astype(np.int64)
        remainders = quota[group] - whole
        claims = np.round(remainders + owed[: len(whole)], _QUOTA_DIGITS)
        claims[np.round(remainders, _QUOTA_DIGITS) == 0] = -np.inf
        left = counts[group].sum() - whole.sum()
        whole[np.argsort(-claims, kind="stable")[:left]] += 1
        mended[group] = whole
        owed[: len(whole)] += quota[group] - whole
    return mended


def _adds_up_to_one(errors: np.ndarray, groups: Iterable[slice], width: int) -> bool:
    total = np.zeros(width)
    for group in groups:
        total[: group.stop - group.start] += errors[group]
        if np.abs(total).max().round(_QUOTA_DIGITS) >= 1:
            return True
    return False
