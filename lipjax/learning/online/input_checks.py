"""Checks on what a user's loop reports of its arms. Each argument has one value for each arm."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lipjax.errors import LipjaxError
from lipjax.learning.interface import LARGEST_REWARD, Outline


def vector(values: ArrayLike, name: str, n_arms: int) -> np.ndarray:
    if np.ma.is_masked(values):
        raise LipjaxError(f"{name} has masked entries, but every arm needs a value")
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O":
            array = array.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise LipjaxError(f"{name} must be one number for each arm") from None
    if array.shape != (n_arms,):
        raise LipjaxError(f"{name} has shape {array.shape}, but there are {n_arms:,} arms")
    if array.dtype.kind not in "biuf":
        raise LipjaxError(f"{name} must hold real numbers, and {name}[0] is {array[0].item()!r}")
    return array


def numbers_below(values: ArrayLike, name: str, n_arms: int, limit: int | np.ndarray) -> np.ndarray:
    """int32 [arm]: whole numbers from 0 to below the limit, which may be each arm's own."""
    array = vector(values, name, n_arms)
    valid = (array >= 0) & (array < limit)
    if array.dtype.kind == "f":
        valid &= array == np.floor(array)
    if not valid.all():
        arm = valid.argmin()
        last = np.broadcast_to(limit, n_arms)[arm] - 1
        raise LipjaxError(f"{name}[{arm}] is {array[arm]}, not a whole number from 0 to {last}")
    return array.astype(np.int32)


class Numbering(NamedTuple):
    """Each is [arm]."""

    sizes: np.ndarray
    first: np.ndarray  # the flat number of its state 0

    @classmethod
    def of(cls, outline: Outline) -> "Numbering":
        return cls(outline.sizes[outline.types], outline.offsets[outline.types].astype(np.int32))

    def flat(self, states: ArrayLike, name: str) -> np.ndarray:
        return self.first + numbers_below(states, name, len(self.sizes), self.sizes)


def actions(values: ArrayLike, n_arms: int, n_active: int) -> np.ndarray:
    active = numbers_below(values, "active", n_arms, 2).astype(bool)
    if (count := np.count_nonzero(active)) > n_active:
        raise LipjaxError(f"{count:,} arms were active, but the budget allows {n_active:,}")
    return active


def rewards(values: ArrayLike, n_arms: int) -> np.ndarray:
    array = vector(values, "rewards", n_arms).astype(np.float64)
    if not (valid := np.abs(array) <= LARGEST_REWARD).all():
        arm = valid.argmin()
        raise LipjaxError(
            f"rewards[{arm}] is {array[arm]}, not a finite number within ±{LARGEST_REWARD:g}"
        )
    return array
