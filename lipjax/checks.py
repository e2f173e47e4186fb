"""Checks on the arrays that make an arm."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lipjax.errors import LipjaxError, warn

ACTIONS = ("passive", "active")


class RowError(LipjaxError):
    """A row that is not a probability law. `place` is (arm in the batch, state, action)."""

    place: tuple[int, int, int]


def as_floats(values: ArrayLike, what: str) -> np.ndarray:
    """A float64 copy of `values`."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise LipjaxError(f"{what} has rows of different lengths{_odd_row(values)}") from None
    try:
        if array.dtype.kind in "biufO":
            return array.astype(np.float64, order="C") + 0.0  # adding 0 turns −0 into 0
    except (TypeError, ValueError, OverflowError):
        pass
    raise LipjaxError(f"{what} must hold real numbers only")


def _odd_row(rows: Any) -> str:
    lengths = [len(row) if hasattr(row, "__len__") else 1 for row in rows]
    odd = [i for i, length in enumerate(lengths) if length != len(lengths)]
    return f": row {odd[0]} has {lengths[odd[0]]} entries" if odd else ""


def check_distinct(labels: Sequence[str], what: str) -> None:
    if len(set(labels)) < len(labels):
        raise LipjaxError(f"{what} {Counter(labels).most_common(1)[0][0]!r} is used twice")


def check_rows(p: np.ndarray, r: np.ndarray, names: list[str], labels: tuple[str, ...]) -> None:
    """Refuse what is not a probability law, and normalise in place what is one but for rounding."""

    def place(k: int, x: int, u: int, matrix: str = "P") -> str:
        label = "" if labels[x] == str(x) else f" (state {labels[x]!r})"
        number = f" number {k}" if names.count(names[k]) > 1 else ""
        return f"arm {names[k]!r}{number}, {ACTIONS[u]} action ({matrix}{u}), row {x}{label}"

    if not np.isfinite(r).all():
        k, x, u = np.argwhere(~np.isfinite(r))[0]
        raise LipjaxError(f"{place(k, x, u, 'R')}: the reward is {r[k, x, u]}, not a finite number")
    if not (valid := np.isfinite(p) & (p >= 0)).all():
        k, x, u, y = np.argwhere(~valid)[0]
        cause = "negative" if p[k, x, u, y] < 0 else "not a finite number (NaN or infinite)"
        raise LipjaxError(f"{place(k, x, u)}: entry {y} is {p[k, x, u, y]:g}, which is {cause}")
    with np.errstate(over="ignore"):
        sums = p.sum(axis=-1)
    off = np.abs(sums - 1)
    if (visible := off > 1e-6).any():
        places = np.argwhere(visible)
        wrong = off[visible] >= _rounding_allowance(np.minimum(p[visible], 2))
        k, x, u = places[wrong.argmax()]
        problem = f"{place(k, x, u)}: the probabilities sum to {sums[k, x, u]:.8g}, not 1"
        if wrong.any():
            if np.abs(np.minimum(p[k, :, u], 2).sum(axis=0) - 1).max() < 5e-3:
                problem += ". Its columns do sum to 1, so the matrix looks transposed"
            error = RowError(problem)
            error.place = k, x, u
            raise error
        others = f", as were {len(places) - 1} other rows" if len(places) > 1 else ""
        warn(f"{problem}. That looks like rounding, so the row was normalised{others}")
    # Rows that are right to the last bits stay untouched, so that a saved model loads back equal.
    inexact = off > 1e-14
    p[inexact] /= sums[inexact, None]


def _rounding_allowance(rows: np.ndarray) -> np.ndarray:
    """How far each row's sum can be from 1 if its entries were rounded to the digits they show."""
    allowance = np.full(len(rows), 1e-4)
    for digits in (5, 4, 3, 2):
        shown = (np.abs(rows - rows.round(digits)) < 1e-7).all(axis=1)
        worst = np.count_nonzero(rows[shown], axis=1) * 0.499 * 10.0**-digits
        allowance[shown] = np.clip(worst, 1e-4, 0.025)
    return allowance
