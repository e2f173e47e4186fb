"""Checks that an arm's rows are probability laws, and its rewards finite."""

from collections.abc import Sequence

import numpy as np

from lipjax.errors import LipjaxError, listing, warn

ACTIONS = ("passive", "active")

# How far a row's sum is from 1.
_EXACT = 1e-14  # up to here the row is left untouched, so that a saved model loads back equal
_SILENT = 1e-6  # up to here it is normalised without a word: single precision does this
_LEAST_ALLOWANCE, MOST_ALLOWANCE = 1e-4, 0.025  # what printed digits can account for
_TRANSPOSED = 5e-3  # columns this close suggest a transposed matrix
_SAME_DIGITS = 1e-7  # a probability this close to its rounded value shows no further digits


class RowError(LipjaxError):
    """A row that is not a probability law. `place` is (arm in the batch, state, action)."""

    place: tuple[int, int, int]


def describe_action(actions: Sequence[str], u: int) -> str:
    return f"action {u}" if actions[u] == str(u) else f"action {actions[u]!r}"


def check_rows(
    p: np.ndarray,
    r: np.ndarray,
    names: list[str],
    labels: tuple[str, ...],
    actions: Sequence[str] | None = None,
) -> None:
    """Refuse what is not a probability law, and normalise in place what is one but for rounding.

    Only arms with costs have labels for their `actions`.
    """

    def place(k: int, x: int, u: int, matrix: str = "P") -> str:
        label = "" if labels[x] == str(x) else f" (state {labels[x]!r})"
        number = f" number {k}" if names.count(names[k]) > 1 else ""
        action = describe_action(actions, u) if actions else f"{ACTIONS[u]} action ({matrix}{u})"
        return f"arm {names[k]!r}{number}, {action}, row {x}{label}"

    if not (valid := np.isfinite(p) & (p >= 0)).all():
        places = np.argwhere(~valid)
        k, x, u, y = places[0]
        cause = "negative" if p[k, x, u, y] < 0 else "not a finite number (NaN or infinite)"
        problem = f"{place(k, x, u)}: entry {y} is {p[k, x, u, y]:g}, which is {cause}"
        raise LipjaxError(problem + _all_arms(places[:, 0], names))
    with np.errstate(over="ignore"):
        sums = p.sum(axis=-1)
    off = np.abs(sums - 1)
    if (visible := off > _SILENT).any():
        places = np.argwhere(visible)
        wrong = off[visible] >= _rounding_allowance(np.minimum(p[visible], 2))
        k, x, u = places[wrong.argmax()]
        problem = f"{place(k, x, u)}: the probabilities sum to {sums[k, x, u]:.8g}, not 1"
        if wrong.any():
            if np.abs(np.minimum(p[k, :, u], 2).sum(axis=0) - 1).max() < _TRANSPOSED:
                problem += ". Its columns do sum to 1, so the matrix looks transposed"
            error = RowError(problem + _all_arms(places[wrong, 0], names))
            error.place = k, x, u
            raise error
        others = f", as were {len(places) - 1} other rows" if len(places) > 1 else ""
        warn(f"{problem}. That looks like rounding, so the row was normalised{others}")
    if not np.isfinite(r).all():
        places = np.argwhere(~np.isfinite(r))
        k, x, u = places[0]
        problem = f"{place(k, x, u, 'R')}: the reward is {r[k, x, u]}, not a finite number"
        raise LipjaxError(problem + _all_arms(places[:, 0], names))
    inexact = off > _EXACT
    p[inexact] /= sums[inexact, None]


def check_initial(laws: np.ndarray, names: Sequence[str], labels: Sequence[str]) -> None:
    """The same for initial laws [arm, state]."""
    if not (valid := np.isfinite(laws) & (laws >= 0)).all():
        k, x = np.argwhere(~valid)[0]
        raise LipjaxError(
            f"arm {names[k]!r}: the initial probability of state {labels[x]!r} is "
            f"{laws[k, x]:g}, but must be from 0 to 1"
        )
    with np.errstate(over="ignore"):
        sums = laws.sum(axis=1)
    off = np.abs(sums - 1)
    if len(visible := np.flatnonzero(off > _SILENT)):
        wrong = off[visible] >= _rounding_allowance(np.minimum(laws[visible], 2))
        k = visible[wrong.argmax()]
        problem = f"arm {names[k]!r}: the initial law sums to {sums[k]:.8g}, not 1"
        if wrong.any():
            raise LipjaxError(problem)
        warn(f"{problem}. That looks like rounding, so it was normalised")
    inexact = off > _EXACT
    laws[inexact] /= sums[inexact, None]


def _all_arms(positions: np.ndarray, names: Sequence[str]) -> str:
    """Where several arms have a fault, a sentence that counts and lists them."""
    arms = np.unique(positions).tolist()
    if len(arms) < 2:
        return ""
    distinct = len(set(names)) == len(names)
    shown = (repr(names[k]) if distinct else f"number {k}" for k in arms)
    return f". {len(arms):,} arms have such a row: {listing(shown, 8)}"


def _rounding_allowance(rows: np.ndarray) -> np.ndarray:
    """How far each row's sum can be from 1 if its entries were rounded to the digits they show."""
    allowance = np.full(len(rows), _LEAST_ALLOWANCE)
    for digits in (5, 4, 3, 2):
        shown = (np.abs(rows - rows.round(digits)) < _SAME_DIGITS).all(axis=1)
        worst = np.count_nonzero(rows[shown], axis=1) * 0.499 * 10.0**-digits
        allowance[shown] = np.clip(worst, _LEAST_ALLOWANCE, MOST_ALLOWANCE)
    return allowance
