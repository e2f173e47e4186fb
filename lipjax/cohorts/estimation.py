"""`estimate`: a model from a log, with the standard errors of its index.

The errors are the index's spread over models drawn from the posterior, each solved in full. A
linearisation would miss that other data could put the budget's margin at another state.
"""

import math
import numbers
import os
import warnings
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lipjax import rows
from lipjax.bandit import Arm, Bandit
from lipjax.checks import ACTIONS
from lipjax.cohorts import empirical_bayes, pooled
from lipjax.errors import LipjaxError, LipjaxWarning, listing, warn, within
from lipjax.formats.logs import observations
from lipjax.solve import relax

_MOST_DRAWS, _FEWEST_DRAWS = 100, 20
_EFFORT = 10.0  # seconds for all draws, by a fixed cost model, so that every machine takes as many
_SOLVED = 0.9  # of the draws: if fewer can be solved, the rest are no fair sample
_TAIL, _Z = 0.025, 1.96  # each tail of a 95% interval, and where it begins in standard errors
_ROUNDING = 1e-9  # of the largest |reward| or |index|: a smaller error or difference is 0


class Estimated(Bandit):
    """A bandit estimated from a log. Each of these has one item for each type.

    `lagrangian_se` [state] is the standard error of the index that `relax` gives, at this budget.
    `observations` [state, action] counts the transitions seen, and `unseen` lists the (state,
    action) pairs that have none.
    """

    lagrangian_se: tuple[np.ndarray, ...]
    observations: tuple[np.ndarray, ...]
    unseen: tuple[list[tuple[str, int]], ...]
    summary: str  # of the log

    def __repr__(self) -> str:
        return f"{super().__repr__()} from {self.summary}"


class _Blank(NamedTuple):
    """A bandit but for its numbers."""

    layout: pooled.EntryLayout
    names: np.ndarray  # [arm]
    groups: dict[tuple[str, ...], list[int]]  # the arms that have each list of states

    @classmethod
    def of(
        cls, layout: pooled.EntryLayout, names: list[str], states: list[tuple[str, ...]]
    ) -> "_Blank":
        groups: dict[tuple[str, ...], list[int]] = {}
        for k, labels in enumerate(states):
            groups.setdefault(labels, []).append(k)
        return cls(layout, np.array(names, object), groups)

    def arms(self, model: pooled.ArmParameters) -> list[Arm]:
        arms = np.empty(len(self.names), object)
        for states, members in self.groups.items():
            shape = len(members), len(states), rows.N_ACTIONS
            first = rows.of(self.layout.offsets[members, None], 0)
            own = first + np.arange(rows.count(len(states)))
            p = model.p[self.layout.begins[own, None] + np.arange(len(states))]
            batch = Arm.batch(
                p.reshape(*shape, -1),
                model.r[own].reshape(shape),
                names=self.names[members].tolist(),
                states=states,
            )
            arms[members] = np.fromiter(batch, object)
        return list(arms)


def estimate(
    log: observations.Source,
    budget: float,
    *,
    per_arm: bool = False,
    smoothing: float = 1.0,
    rewards: observations.Rewards | None = None,
    period: float | str | None = None,
    at_most: bool = False,
    encoding: str | None = None,
) -> Estimated:
    """The `Bandit` that a log shows, with `lagrangian_se`, `observations` and `unseen` by type.

    `log` is a file, a DataFrame or a dict, with the columns `id`, `time`, `state`, `action` and
    `reward`, or with `next_state` in place of `id` and `time`. It may have `type` and `count`.
    `rewards` gives them by state instead. `period` is the time of one step: a number, which for
    dates is days, or "month". Each state and action gets `smoothing` imagined observations, spread
    evenly over the next states. `per_arm` gives each id its own arm, shrunk towards its type's.

    It assumes that the action taken depended on nothing but the recorded state.
    """
    if not (isinstance(smoothing, numbers.Real) and 0 <= float(smoothing) < math.inf):
        raise LipjaxError(f"the smoothing must be a number from 0 up, not {smoothing!r}")
    Bandit(Arm([[[1], [1]]], [[0, 0]]), budget, at_most=at_most)  # a long log takes a while to read
    place = observations.place_of(log)
    with within(place):
        seen = observations.read(log, encoding, rewards, period)
        if per_arm and seen.arm is None:
            raise LipjaxError("an arm for each id needs a column 'id'")
        layout = pooled.EntryLayout.of(np.array([len(labels) for labels in seen.states]))
        counts, earned = pooled.count(seen, layout), pooled.rewards_of(seen, layout)
        _note_unseen(place, seen, layout, counts, smoothing)
        if per_arm:
            fit = empirical_bayes.fit(seen, layout, counts, earned, smoothing)
            blank = _Blank.of(fit.layout, seen.ids, [seen.states[k] for k in seen.type_of_id])
            shares = None
        else:
            fit = pooled.fit(layout, counts, earned, smoothing)
            blank, shares = _Blank.of(layout, seen.types, seen.states), _shares(seen, layout)
        name = Path(log).stem if isinstance(log, str | os.PathLike) else "log"
        found = Estimated(blank.arms(fit.model), budget, shares=shares, at_most=at_most, name=name)
        summary = _summary(seen, counts)
        del seen
        index = _index(found, smoothing)
    draws = _draws(found, blank, fit)
    floor = _ROUNDING * max(np.abs(index).max(), np.abs(found.rewards).max())
    errors = _errors(draws - index)
    _note_order(place, found, index, draws, floor, per_arm)
    visits = found.by_type(fit.visits.reshape(-1, rows.N_ACTIONS).round().astype(np.int64))
    vars(found).update(
        lagrangian_se=found.by_type(np.where(errors < floor, 0, errors)),
        observations=visits,
        unseen=tuple(map(_unseen, (arm.states for arm in found.arms), visits)),
        summary=summary,
    )
    return found


def _unseen(states: tuple[str, ...], visits: np.ndarray) -> list[tuple[str, int]]:
    return [(states[x], u) for x, u in np.argwhere(visits == 0).tolist()]


def _note_unseen(
    place: str,
    log: observations.Log,
    layout: pooled.EntryLayout,
    counts: np.ndarray,
    smoothing: float,
) -> None:
    empty = np.flatnonzero(layout.by_row(counts) == 0)
    if not len(empty):
        return
    labels = [label for own in log.states for label in own]
    pairs = []
    for row, state, active in zip(empty, rows.state_of(empty), rows.is_active(empty), strict=True):
        kind = f"{log.types[layout.arm_of[row]]}, " if log.typed else ""
        pairs.append(f"({kind}{labels[state]}, {ACTIONS[int(active)]})")
    problem = (
        f"no transition was seen from {len(pairs):,} of {len(layout.arm_of):,} pairs of state and "
        f"action: {listing(pairs, 8)}"
    )
    if smoothing == 0:
        raise LipjaxError(f"{problem}. A smoothing above 0 fills in unseen pairs")
    warn(f"{place}: {problem}. Each unseen pair is taken to lead to every state alike")


def _shares(log: observations.Log, layout: pooled.EntryLayout) -> np.ndarray:
    """By the types' numbers of ids, or without ids, of rows."""
    if log.ids:
        return np.bincount(log.type_of_id, minlength=len(log.types))
    return np.add.reduceat(np.bincount(log.state, log.weight, layout.sizes.sum()), layout.offsets)


def _summary(log: observations.Log, counts: np.ndarray) -> str:
    summary = f"{counts.sum():,.0f} transitions"
    if log.ids:
        summary += f" of {len(log.ids):,} ids"
    if log.period is not None:
        summary += f", with a period of {log.period} and {log.breaks:,} breaks"
    return summary


def _index(bandit: Bandit, smoothing: float) -> np.ndarray:
    try:
        return relax(bandit).flat_index
    except LipjaxError as error:
        if smoothing >= 1:
            raise
        raise LipjaxError(f"{error}. More smoothing links all the states") from None


def _draws(bandit: Bandit, blank: _Blank, fit: pooled.FittedArms) -> np.ndarray:
    """[draw, flat state]: the index of models that the log makes plausible."""
    seconds = (2e-5 + 1e-8 * fit.layout.sizes.astype(float) ** 3).sum()
    count = int(np.clip(_EFFORT / seconds, _FEWEST_DRAWS, _MOST_DRAWS))
    rng, draws = np.random.Generator(np.random.Philox(0)), []
    with warnings.catch_warnings(action="ignore", category=LipjaxWarning):
        for _ in range(count):
            arms = blank.arms(fit.draw(rng))
            other = Bandit(arms, bandit.budget, shares=bandit.shares, at_most=bandit.at_most)
            with suppress(LipjaxError):
                draws.append(relax(other).flat_index)
    if len(draws) < _SOLVED * count:
        warn("there are no standard errors: many models that fit the log could not be solved")
        return np.full((2, bandit.n_states), np.nan)
    return np.array(draws)


def _errors(misses: np.ndarray) -> np.ndarray:
    """The root mean square of misses [draw, flat state], raised if need be so that `_Z` of them
    each way reach both ends of the draws' central interval.

    When the margin passes to another state, λ* and every index jump. The draws then fall in two
    clumps, and an interval from their spread alone would not reach from one to the other.
    """
    spread = np.sqrt((misses**2).mean(axis=0))
    ends = np.quantile(misses, [_TAIL, 1 - _TAIL], axis=0)
    return np.maximum(spread, np.abs(ends).max(axis=0) / _Z)


def _note_order(
    place: str, bandit: Bandit, index: np.ndarray, draws: np.ndarray, floor: float, per_arm: bool
) -> None:
    """Warn of neighbours in the order that other data might swap. For ids, within each one."""
    group = bandit.type_of if per_arm else np.zeros(bandit.n_states, int)
    order = np.lexsort([-index, group])
    above, below = order[:-1], order[1:]
    swapped = (np.diff(draws[:, order]) > floor).mean(axis=0)
    doubtful = np.flatnonzero((swapped > _TAIL) & (group[above] == group[below]))
    if not len(doubtful):
        return

    def named(state: int) -> str:
        kind = bandit.type_of[state]
        label = repr(bandit.arms[kind].states[state - bandit.offsets[kind]])
        return f"{label} of {bandit.arms[kind].name!r}" if len(bandit.arms) > 1 else label

    if per_arm:
        ids = np.unique(group[above[doubtful]])
        which = f"for {len(ids):,} of {len(bandit.arms):,} ids"
    else:
        pairs = (f"{named(above[at])} over {named(below[at])}" for at in doubtful)
        which = f"at the 5% level: {listing(pairs, 6)}"
    warn(f"{place}: the data cannot settle the order of the states {which}")
