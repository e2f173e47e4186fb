"""The length of a log's period, and which of its rows are one period apart."""

import math
import numbers
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from lipjax.errors import LipjaxError, listing
from lipjax.formats.logs import times
from lipjax.formats.logs.times import DAY, HOUR, Times
from lipjax.formats.tabular.columns import Column, Table

_SECONDS = {"second": 1, "minute": 60, "hour": HOUR}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_UNITS = {unit: unit for unit in (*_SECONDS, "day", "week", *_MONTHS)}
_UNITS |= {"min": "minute", "h": "hour", "hr": "hour", "d": "day", "w": "week"}
_PERIOD = re.compile(r"(\d+\.?\d*(?:e\d+)?|\.\d+)?\s*([a-z]*)")
_LONGEST = 1e11  # of a period, in any unit
_MEAN_MONTH, _SHORTEST_MONTH = 365.25 / 12, 28  # days
_FIRST_MONDAY = -3  # in days since 1970
_RARE = 0.25  # of the count of the commonest gap: a shortest gap that is rarer may be a stray
_REGULAR = 0.9  # of all gaps, that must be whole periods for the period to be beyond doubt
_CROWDED = 0.02  # of all gaps: if more lie within one period, its borders may be misplaced
_SAY_WHICH = (
    "Give the length of a step with --period: a number, which for dates is days, or one such as "
    "12h, week, month, quarter or year"
)


class Period(NamedTuple):
    length: float
    unit: str  # empty for a plain number, which for dates is days

    @classmethod
    def of(cls, given: object) -> "Period":
        """From a number, or from a text such as "7", "12h" or "week"."""
        length, unit = math.nan, ""
        if isinstance(given, numbers.Real) and not isinstance(given, bool):
            length = float(given)
        elif isinstance(given, str) and (found := _PERIOD.fullmatch(given.strip().lower())):
            unit = _UNITS.get(found[2].removesuffix("s"), "")
            if unit or (found[1] and not found[2]):
                length = float(found[1] or 1)
        if not 0 < length <= _LONGEST or (unit in _MONTHS and not length.is_integer()):
            raise LipjaxError(
                f"the period must be a number above 0, or one such as 12h, week, month, quarter "
                f"or year, not {given!r}"
            )
        return cls(length, unit)

    def __str__(self) -> str:
        if not self.unit:
            return f"{self.length:.12g}"
        return f"1 {self.unit}" if self.length == 1 else f"{self.length:,.12g} {self.unit}s"


class Steps(NamedTuple):
    order: np.ndarray  # the rows, by id and then by time
    linked: np.ndarray  # bool [row − 1]: in that order, whether the next row is one period later
    breaks: int  # between two rows of one id
    period: str  # in words
    early: np.ndarray  # bool [id]: whether its rows stop before the log does
    gap_chance: np.ndarray  # [id]: the share of steps that skip as long as its last absence
    notes: list[str]


class _Spacing(NamedTuple):
    """How the rows lie in time, by id and then by time."""

    gaps: np.ndarray  # [row − 1], in periods
    clock: np.ndarray  # [row]: the times, in any unit
    due: float  # in that unit: so long after a row, the next one is due
    words: str


def steps(table: Table, ids: Column, when: Times, period: Period | None) -> Steps:
    order = times.in_order(table, ids, when)
    same = np.diff(ids.codes[order]) == 0
    if not same.any():
        raise LipjaxError("no id has two rows, so it shows no transition")
    if when.days is None:
        spacing = _of_numbers(when.ticks[order], same, period, when.name)
    else:
        spacing = _of_dates(when.ticks[order], when.days[order], same, period)
    linked = same & (spacing.gaps == 1)
    if not linked.any():
        raise LipjaxError(
            f"no two rows of one id are a period ({spacing.words}) apart. {_SAY_WHICH}"
        )
    notes = _notes(spacing.gaps[same], spacing.words, period is None and when.days is None)
    breaks = int(same.sum() - linked.sum())
    early, gap_chance = _stops_early(spacing, same), _gap_chance(spacing, same)
    return Steps(order, linked, breaks, spacing.words, early, gap_chance, notes)


def _notes(gaps: np.ndarray, words: str, assumed: bool) -> list[str]:
    notes = []
    if assumed and (usual := _commonest(gaps)) != 1:
        notes.append(
            f"a period is taken to be 1, but most often times are {usual:.12g} apart. {_SAY_WHICH}"
        )
    if shorter := np.count_nonzero(gaps < 1):
        notes.append(
            f"{shorter:,} rows come less than a period ({words}) after the last, and make no step"
        )
    if late := np.count_nonzero((gaps > 1) & (gaps < 1.5)):
        notes.append(
            f"{late:,} rows come a little more than a period ({words}) after the last, and make "
            f"no step. For dates, --period week or month allows for late visits"
        )
    return notes


def _stops_early(spacing: _Spacing, same: np.ndarray) -> np.ndarray:
    first, last = spacing.clock[np.r_[True, ~same]], spacing.clock[np.r_[~same, True]]
    early = last.max() - last >= spacing.due
    # Where people enrol at different times for a fixed term, those who served it did not drop out.
    served = early & ((last - first).max() - (last - first) < spacing.due)
    if served.sum() > max(1, early.sum() / 10):
        early &= ~served
    return early


def _gap_chance(spacing: _Spacing, same: np.ndarray) -> np.ndarray:
    last = spacing.clock[np.r_[~same, True]]
    absence = (last.max() - last) // spacing.due
    gaps = spacing.gaps[same]
    missed = np.sort(np.round(gaps[gaps > 1]) - 1)
    as_long = len(missed) - np.searchsorted(missed, absence)
    return np.where(absence == 0, 1, as_long / len(gaps))


def _of_numbers(
    ticks: np.ndarray, same: np.ndarray, period: Period | None, column: str
) -> _Spacing:
    if period is None:
        times.check_no_dates(ticks)
        return _Spacing(np.diff(ticks), ticks, 1, "1")
    if period.unit not in ("", column):
        raise LipjaxError(f"a period of {period} needs dates, and these times are numbers")
    return _every(ticks, period.length, same, str(period))


def _of_dates(
    seconds: np.ndarray, days: np.ndarray, same: np.ndarray, period: Period | None
) -> _Spacing:
    if period is None:
        return _inferred(seconds, days, same)
    if period.unit in _MONTHS:
        months = period.length * _MONTHS[period.unit]
        gaps = _rounded(days / (months * _MEAN_MONTH), _months(days) // months, same)
        due = max(months * _MEAN_MONTH - 3, _SHORTEST_MONTH)
        spacing = _Spacing(gaps, days, due, str(period))
    elif period.unit == "week":
        position = (days - _FIRST_MONDAY) / (7 * period.length)
        gaps = _rounded(position, np.floor(position), same)
        spacing = _Spacing(gaps, days, 7 * period.length, str(period))
    elif period.unit in _SECONDS:
        return _every(seconds, period.length * _SECONDS[period.unit], same, str(period), clock=True)
    else:
        words = str(Period(period.length, "day"))
        if period.length.is_integer():
            return _every(days, period.length, same, words)
        return _every(seconds, period.length * DAY, same, words, clock=True)
    if period != (1, "month") and (spacing.gaps[same] == 0).mean() > 0.5:
        raise LipjaxError(
            f"most rows share their period ({period}) with another row of the same id. Keep one "
            f"row for each id and period, or give a shorter --period"
        )
    return spacing


def _inferred(seconds: np.ndarray, days: np.ndarray, same: np.ndarray) -> _Spacing:
    gaps = np.diff(days)
    if _monthly(days, gaps, same):
        gaps = np.diff(_months(days))
        length = _shortest(gaps[same], "month")
        due = max(length * _MEAN_MONTH - 3, _SHORTEST_MONTH)
        return _Spacing(gaps / length, days, due, str(Period(length, "month")))
    # The time of day is set aside, unless it is all that tells some rows apart.
    if (gaps[same] == 0).any():
        gaps = np.diff(seconds)
        gaps = _without_clock_changes(gaps, same, _commonest(gaps[same]))
        length = _shortest(gaps[same], "second")
        return _Spacing(gaps / length, seconds, length, _words(length, "second"))
    length = _shortest(gaps[same], "day")
    return _Spacing(gaps / length, days, length, _words(length, "day"))


def _every(
    ticks: np.ndarray, length: float, same: np.ndarray, words: str, clock: bool = False
) -> _Spacing:
    """Periods of a fixed length, in seconds if `clock`. They are exact, unless many rows miss
    them by a little."""
    gaps = np.diff(ticks)
    if clock:
        gaps = _without_clock_changes(gaps, same, length)
    gaps = np.round(gaps / length, 9)
    miss = np.abs(gaps[same] - 1)
    if ticks.dtype.kind == "f" or ((miss > 0) & (miss < 0.5)).mean() > 1 - _REGULAR:
        rounded = _rounded(ticks / length, np.round(ticks / length), same)
        if (rounded[same] == 0).mean() < 1 - _REGULAR:
            is_exact = np.array_equal(rounded[same], gaps[same])
            return _Spacing(rounded, ticks, length, words if is_exact else f"about {words}")
    return _Spacing(gaps, ticks, length, words)


def _rounded(position: np.ndarray, slots: np.ndarray, same: np.ndarray) -> np.ndarray:
    """[row − 1]: the whole periods between rows that lie at these positions, in periods.

    `slots` number the calendar's periods. Visits that are due near a border fall on both sides of
    it, so that some periods get two and others none. The borders are then put opposite the usual
    time of all ids, or of each id, or else each gap is rounded by itself.
    """

    def crowding(gaps: np.ndarray) -> float:
        return float((gaps[same] == 0).mean())

    by_calendar = np.diff(slots)
    if crowding(by_calendar) <= _CROWDED:
        return by_calendar
    turns = np.exp(2j * np.pi * position)
    who = np.r_[0, np.cumsum(~same)]
    by_id = np.add.reduceat(turns, np.flatnonzero(np.r_[True, ~same]))
    phases = np.angle(turns.sum()) / (2 * np.pi), np.angle(by_id)[who] / (2 * np.pi)
    others = [np.diff(np.round(position - phase)) for phase in phases]
    best = min([*others, np.round(np.diff(position))], key=crowding)
    return best if crowding(best) < crowding(by_calendar) / 2 else by_calendar


def _without_clock_changes(gaps: np.ndarray, same: np.ndarray, length: float) -> np.ndarray:
    """Gaps in seconds. The few that miss whole periods by exactly an hour are made whole."""
    if length <= 2 * HOUR:
        return gaps
    whole = np.round(gaps / length) * length
    shifted = (np.abs(gaps - whole) == HOUR) & (whole > 0)
    if shifted[same].mean() > _RARE:
        return gaps
    return np.where(shifted, whole, gaps).astype(np.int64)


def _months(days: np.ndarray) -> np.ndarray:
    return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def _monthly(days: np.ndarray, gaps: np.ndarray, same: np.ndarray) -> bool:
    """Whether each id keeps to one day of the month, as far as the months are long enough."""
    if gaps[same].min() < _SHORTEST_MONTH or (gaps[same] % 28 == 0).all():
        return False
    dates = pd.DatetimeIndex(days.astype("datetime64[D]"))
    change, is_last = np.diff(dates.day.to_numpy()), np.asarray(dates.is_month_end)
    cut_short = ((change < 0) & is_last[1:]) | ((change > 0) & is_last[:-1])
    return bool(((change == 0) | cut_short)[same].all())


def _commonest(gaps: np.ndarray) -> float:
    return float(pd.Series(gaps).value_counts().index[0])


def _shortest(gaps: np.ndarray, unit: str) -> int:
    """The period is the shortest gap, if the others bear that out."""
    counts = pd.Series(gaps).value_counts()
    shortest = int(gaps.min())
    whole_periods = counts[counts.index % shortest == 0].sum()
    if counts[shortest] < _RARE * counts.max() or whole_periods < _REGULAR * len(gaps):
        usual = listing(f"{_words(gap, unit)} ({n:,} times)" for gap, n in counts.head(3).items())
        raise LipjaxError(
            f"the dates do not show how long a period is. The shortest gap is "
            f"{_words(shortest, unit)}, and the commonest are {usual}. {_SAY_WHICH}"
        )
    return shortest


def _words(count: int, unit: str) -> str:
    if unit == "second" and count % HOUR == 0:
        return str(Period(count // HOUR, "hour"))
    return str(Period(count, unit))
