"""The standard errors of an estimated index, and the neighbours whose order is in doubt.

The errors are the index's spread over models drawn from the posterior, each solved in full. A
linearisation would miss that other data could put the budget's margin at another state.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from lipjax.bandit import Bandit
from lipjax.cohorts.pooled import ArmParameters, FittedArms
from lipjax.errors import LipjaxError, LipjaxWarning, listing
from lipjax.solve import Relaxation

_MOST_DRAWS, _FEWEST_DRAWS = 100, 20
_EFFORT = 10.0  # seconds for all draws, by a fixed cost model, so that every machine takes as many
_MOST_EFFORT = 120.0  # likewise, for the fewest draws
_UNSOLVED = "there are no standard errors: many models that fit the log could not be solved"
_SOLVED = 0.9  # of the draws: if fewer can be solved, the rest are no fair sample
_TAIL, _Z = 0.025, 1.96  # each tail of a 95% interval, and where it begins in standard errors
_ROUNDING = 1e-9  # of the largest |reward| or |index|: a smaller error or difference is 0


class IndexErrors(NamedTuple):
    errors: np.ndarray  # [flat state]
    notes: list[str]


def of_index(
    bandit: Bandit,
    index: np.ndarray,
    fit: FittedArms,
    solver: Callable[[ArmParameters], np.ndarray],
    per_id: bool,
    inert: np.ndarray,
) -> IndexErrors:
    """The `solver` may be a rougher one than that of `index`, as only its changes count. Nobody is
    called in the `inert` states, bool [flat state], so their order does not matter."""
    seconds = ((1e-4 if per_id else 2e-5) + 1e-8 * fit.layout.sizes.astype(float) ** 3).sum()
    misses = _misses(fit, solver, seconds)
    if misses is None:
        return IndexErrors(np.full(bandit.n_states, np.nan), [_UNSOLVED])
    floor = _ROUNDING * max(np.abs(index).max(), np.abs(bandit.rewards).max())
    errors = _errors(misses)
    # A rougher solver may put the margin at another state, whose index then never varies. The
    # changes are measured from the state that is marginal in `index` instead.
    margin = np.abs(index).argmin()
    if ((errors < floor) & (np.abs(index) > floor)).any() and abs(index[margin]) <= floor:
        errors = np.maximum(errors, _errors(misses - misses[:, [margin]]))
    notes = _order_note(bandit, index, index + misses, floor, per_id, inert)
    return IndexErrors(np.where(errors < floor, 0, errors), notes)


def of_advantage(
    relaxation: Relaxation, fit: FittedArms, solver: Callable[[ArmParameters], np.ndarray]
) -> IndexErrors:
    """The same for a model with costs, [flat state, action]. Every draw is solved exactly."""
    bandit, advantage = relaxation.bandit, relaxation.flat_advantage
    seconds = 0.02 + (1e-3 + 1e-8 * fit.layout.sizes.astype(float) ** 3).sum()
    if not bandit.criterion.long_run:
        seconds += 1e-4 * bandit.criterion.n_steps * bandit.n_states
    unknown = np.full(advantage.shape, np.nan)
    if seconds * _FEWEST_DRAWS > _MOST_EFFORT:
        return IndexErrors(unknown, ["there are no standard errors: they would take too long"])
    misses = _misses(fit, solver, seconds)
    if misses is None:
        return IndexErrors(unknown, [_UNSOLVED])
    floor = _ROUNDING * max(np.abs(advantage).max(), np.abs(bandit.rewards).max())
    errors = _errors(misses)
    return IndexErrors(np.where(errors < floor, 0, errors), [])


def _misses(
    fit: FittedArms, solver: Callable[[ArmParameters], np.ndarray], seconds: float
) -> np.ndarray | None:
    """[draw, ...]: how each draw's solution differs, if enough are solved. One takes `seconds`."""
    count = int(np.clip(_EFFORT / seconds, _FEWEST_DRAWS, _MOST_DRAWS))
    rng, draws = np.random.Generator(np.random.Philox(0)), []
    with warnings.catch_warnings(action="ignore", category=LipjaxWarning):
        usual = solver(fit.model)
        for _ in range(count):
            with suppress(LipjaxError):
                draws.append(solver(fit.draw(rng)))
    return np.array(draws) - usual if len(draws) >= _SOLVED * count else None


def _errors(misses: np.ndarray) -> np.ndarray:
    """The root mean square of misses [draw, flat state], raised if need be so that `_Z` of them
    each way reach both ends of the draws' central interval.

    When the margin passes to another state, λ* and every index jump. The draws then fall in two
    clumps, and an interval from their spread alone would not reach from one to the other.
    """
    spread = np.sqrt((misses**2).mean(axis=0))
    ends = np.quantile(misses, [_TAIL, 1 - _TAIL], axis=0)
    return np.maximum(spread, np.abs(ends).max(axis=0) / _Z)


def _order_note(
    bandit: Bandit,
    index: np.ndarray,
    draws: np.ndarray,
    floor: float,
    per_id: bool,
    inert: np.ndarray,
) -> list[str]:
    """On neighbours in the order that other data might swap. For ids, within each one, and only
    between a state in which it is called and one in which it is not."""
    group = bandit.type_of if per_id else np.zeros(bandit.n_states, int)
    order = np.lexsort([-index, group])
    order = order[~inert[order]]
    above, below = order[:-1], order[1:]
    swapped = (np.diff(draws[:, order]) > floor).mean(axis=0)
    matters = group[above] == group[below]
    if per_id:
        matters &= (index[above] >= -floor) & (index[below] < -floor)
    doubtful = np.flatnonzero((swapped > _TAIL) & matters)
    if not len(doubtful):
        return []

    def named(state: int) -> str:
        kind = bandit.type_of[state]
        label = repr(bandit.arms[kind].states[state - bandit.offsets[kind]])
        return f"{label} of {bandit.arms[kind].name!r}" if len(bandit.arms) > 1 else label

    if per_id:
        return [
            f"for {len(doubtful):,} of {len(bandit.arms):,} ids, more data could change in which "
            f"state a call is best. That is usual, and the expected reward allows for it"
        ]
    pairs = (f"{named(above[at])} over {named(below[at])}" for at in doubtful)
    return [f"the data cannot settle the order of the states at the 5% level: {listing(pairs, 6)}"]
