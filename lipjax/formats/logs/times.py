"""A log's column of times: whole numbers or dates, and which rows are one period apart."""

import re
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from lipjax.errors import LipjaxError, checked_integer, listing, warn
from lipjax.formats.tabular.columns import Table

Period = int | Literal["month"] | None

_DAY = 86_400  # seconds
_EXACT = 2**53  # past which a float64 skips whole numbers
_NUMBER = re.compile(r"[+-]?(\d+|\d{1,3}([, '\u00a0\u202f]\d{3})+)([.,]\d*)?([eE][+-]?\d+)?")
_CLOCK = (
    r"(?i)^(?P<date>.*?)(?:[T\s,]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
    r"\s*(?P<half>[ap]m)?\s*(?:Z|UTC|(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?)?$"
)
_TIME_OF_DAY = re.compile(r"(?i)\d\d?:\d\d(:\d\d)?\s*([ap]m)?")
# With each run of separators written as one dash.
_DATES = (
    *("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%y-%m-%d", "%Y-%m", "%m-%Y"),
    *("%d-%b-%Y", "%d-%B-%Y", "%b-%d-%Y", "%B-%d-%Y", "%d-%b-%y", "%b-%Y", "%B-%Y"),
)
# Dates that, read as plain numbers, put the same day of two years one apart. With their digits.
_YEAR_LAST = {"%d%m%Y": 8, "%m%d%Y": 8, "%m%Y": 6, "%d%m%y": 6, "%m%d%y": 6, "%m%y": 4}
_MOST_DATES = 100_000  # distinct times, beyond which they are not dates
_LONGEST = np.timedelta64(20 * 365, "D")  # two-digit years that span more are days of the month
_IN_A_YEAR = {"month": 12, "week": 53, "day": 366}
_YEARS = np.datetime64("1700"), np.datetime64("2200")
_RARE = 0.25  # of the count of the commonest gap: a shortest gap that is rarer may be a stray
_REGULAR = 0.9  # of all gaps, that must be whole periods for the period to be beyond doubt


class Times(NamedTuple):
    ticks: np.ndarray  # int64 [row]: the numbers, or seconds since 1970
    days: np.ndarray | None  # int32 [row]: for dates, the day as it was written


class Steps(NamedTuple):
    order: np.ndarray  # the rows, by id and then by time
    linked: np.ndarray  # bool [row − 1]: in that order, whether the next row is one period later
    breaks: int  # between two rows of one id
    period: str  # in words


def are_of_day(table: Table, name: str) -> bool:
    """Whether a column holds only times on the clock, such as 12:30."""
    texts = [text for text in table.columns[name].texts if text]
    return bool(texts) and all(map(_TIME_OF_DAY.fullmatch, texts))


def read(table: Table, name: str) -> Times:
    column = table.columns[name]
    words = [text for text in column.texts if text and not _NUMBER.fullmatch(text)]
    if not words:
        return _numbers(table, name)
    if name in table.parsed:
        row = table.first_row(name, column.texts.index(words[0]))
        raise table.fail(row, f"the time is {words[0]!r}, but others are numbers")
    table.labels(name)
    parts = pd.Series(column.texts, dtype=object).str.extract(_CLOCK)
    days = _days(table, name, parts["date"].fillna(""))
    return Times((days * _DAY + _seconds(parts))[column.codes], days.astype(np.int32)[column.codes])


def _numbers(table: Table, name: str) -> Times:
    values = table.numbers([name])[name]
    for bad, problem in (
        (np.isnan(values), "the time is empty"),
        (values != np.floor(values), "the time is neither a whole number nor a date"),
        (np.abs(values) >= _EXACT, "the time is too large. Count in periods, or give dates"),
    ):
        if bad.any():
            raise table.fail_all(bad, problem)
    ticks = values.astype(np.int64)
    if ticks.min() >= 1900_01_01 and ticks.max() <= 2100_01_01:
        codes, distinct = pd.factorize(ticks)
        dates = _parsed(pd.Series(distinct).astype(str), "%Y%m%d")
        if not np.isnat(dates).any():
            days = dates.astype(np.int64)[codes]
            return Times(days * _DAY, days.astype(np.int32))
    return Times(ticks, None)


def _parsed(texts: pd.Series, form: str) -> np.ndarray:
    dates = pd.to_datetime(texts, format=form, errors="coerce").to_numpy().astype("datetime64[D]")
    written = ~texts.isin(["now", "today"]).to_numpy()  # pandas reads those off the clock
    sound = written & (_YEARS[0] <= dates) & (dates < _YEARS[1])
    return np.where(sound, dates, np.datetime64("NaT", "D"))


def _days(table: Table, name: str, dates: pd.Series) -> np.ndarray:
    """[distinct time]. One form must fit every date, and all that do must agree."""
    codes, texts = pd.factorize(dates)
    plain = pd.Series(texts).str.replace(r"[\s,./-]+", "-", regex=True).str.strip("-")
    readings = np.array([_parsed(plain, form) for form in _DATES])  # [form, text]
    fits = ~np.isnat(readings)

    def fail(code: int | np.integer, problem: str) -> LipjaxError:
        row = table.first_row(name, int((codes == code).argmax()))
        return table.fail(row, f"the time {texts[code]!r} {problem}. Write dates as 2024-01-31")

    if not (known := fits.any(axis=0)).all():
        raise fail(known.argmin(), "is neither a whole number nor a date")
    if not fits.all(axis=1).any():
        odd = fits[fits.sum(axis=1).argmax()].argmin()
        raise fail(odd, "is not written in the same form as the other dates")
    readings = readings[fits.all(axis=1)]
    # 27-Jan-24 is how spreadsheets write a date, so it stands unless 2027 makes far more sense.
    year_first = _parsed(plain, "%y-%b-%d")
    if not np.isnat(year_first).any() and 2 * _unevenness(year_first) < _unevenness(readings[0]):
        readings = np.vstack([readings, year_first])
    if (differ := (readings != readings[0]).any(axis=0)).any():
        meanings = " or ".join(dict.fromkeys(map(str, readings[:, differ.argmax()])))
        raise fail(differ.argmax(), f"is an ambiguous date: it could be {meanings}")
    return readings[0].astype(np.int64)[codes]


def _unevenness(dates: np.ndarray) -> float:
    """The longest gap between the dates, over the shortest."""
    gaps = np.diff(np.unique(dates)).astype(np.int64)
    return float(gaps.max() / gaps.min()) if len(gaps) else 1.0


def _seconds(parts: pd.DataFrame) -> np.ndarray:
    """[distinct time]: since midnight, in UTC where a zone is given."""
    clock = parts[["hour", "minute", "second", "hours", "minutes"]].astype(float).fillna(0)
    hour, minute, second, hours, minutes = clock.to_numpy(np.int64).T
    half = parts["half"].fillna("").str.lower().to_numpy(object)
    hour = np.where(half == "", hour, hour % 12 + np.where(half == "pm", 12, 0))
    zone = np.where(parts["sign"] == "-", -1, 1) * (60 * hours + minutes)
    return 3600 * hour + 60 * (minute - zone) + second


def in_order(table: Table, ids: np.ndarray, times: Times) -> np.ndarray:
    """The rows by id and then by time. The same id and time twice is an error."""
    ranks, distinct = pd.factorize(times.ticks, sort=True)
    keys = ids.astype(np.int64) * len(distinct) + ranks
    del ranks
    order = keys.argsort()
    if (np.diff(keys[order]) == 0).any():
        repeated = pd.Index(keys).duplicated()
        row = repeated.argmax()
        earlier = f"{table.unit} {table.lines[(keys == keys[row]).argmax()]}"
        who = table.columns["id"].texts[ids[row]]
        raise table.fail_all(repeated, f"duplicate: id {who!r} has the same time on {earlier}")
    return order


def steps(table: Table, ids: np.ndarray, times: Times, period: Period) -> Steps:
    """`period` is a difference of whole numbers, a number of days, or "month"."""
    if period is not None and period != "month":
        period = checked_integer("the period, unless it is 'month',", period, 1, _EXACT // _DAY)
    order = in_order(table, ids, times)
    same = np.diff(ids[order]) == 0
    if not same.any():
        raise LipjaxError("no id has two rows, so it shows no transition")
    if times.days is None:
        if period is None:
            _check_no_dates(times.ticks)
        gaps = np.diff(times.ticks[order])
        length, words = _of_numbers(gaps[same], period)
    else:
        gaps, length, words = _of_dates(times.ticks[order], times.days[order], same, period)
    linked = same & (gaps == length)
    if not linked.any():
        raise LipjaxError(f"no two rows of one id are a period ({words}) apart. {_SAY_WHICH}")
    if shorter := np.count_nonzero(same & (gaps < length)):
        warn(f"{shorter:,} rows come less than a period ({words}) after the last, and make no step")
    return Steps(order, linked, int(same.sum() - linked.sum()), words)


_SAY_WHICH = "Give the length of a step with --period: a number, which for dates is days, or month"


def _check_no_dates(ticks: np.ndarray) -> None:
    """Refuse scattered numbers that all spell dates, in another order than their own."""
    distinct = np.sort(pd.unique(ticks))
    if len(distinct) > min(np.ptp(distinct) / 2, _MOST_DATES):
        return
    texts = pd.Series(distinct).astype(str)
    for form, digits in _YEAR_LAST.items():
        dates = _parsed(texts.str.zfill(digits), form)
        if np.isnat(dates).any() or ("%y" in form and np.ptp(dates) > _LONGEST):
            continue
        if (dates[1:] < dates[:-1]).any():
            raise LipjaxError(
                f"the times look like dates with the year last, as {distinct[-1]} for {dates[-1]}. "
                f"Write dates as 2024-01-31, or if these do count periods, give --period 1"
            )


def check_years(table: Table, name: str, ids: np.ndarray, times: Times) -> None:
    """Refuse months, weeks or days that begin again with each value of a column `year`."""
    if "year" not in table.columns or times.ticks.max() > _IN_A_YEAR.get(name, -np.inf):
        return
    years = table.columns["year"].codes
    one_of_its_years = np.zeros(ids.max() + 1, years.dtype)
    one_of_its_years[ids] = years
    if (one_of_its_years[ids] != years).any():
        raise LipjaxError(
            f"the column {name!r} seems to begin again each year, so it does not put the rows in "
            f"order. Add a column 'time' with dates, or with a number that keeps counting"
        )


def _of_numbers(gaps: np.ndarray, period: Period) -> tuple[int, str]:
    if period == "month":
        raise LipjaxError("a period of a month needs dates, and these times are numbers")
    if period is None and (usual := pd.Series(gaps).value_counts().index[0]) != 1 and 1 in gaps:
        warn(f"a period is taken to be 1, but most often times are {usual} apart. {_SAY_WHICH}")
    return period or 1, str(period or 1)


def _of_dates(
    seconds: np.ndarray, days: np.ndarray, same: np.ndarray, period: Period
) -> tuple[np.ndarray, int, str]:
    """The gaps between successive rows, a period in the same unit, and that in words."""
    gaps = np.diff(days)
    if period == "month" or (period is None and _monthly(days, gaps, same)):
        gaps = np.diff(days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64))
        length = 1 if period else _shortest(gaps[same], "month")
        return gaps, length, _words(length, "month")
    # The time of day is set aside, unless it is all that tells some rows apart.
    if period is None and (gaps[same] == 0).any():
        gaps = np.diff(seconds)
        length = _shortest(gaps[same], "second")
        return gaps, length, _words(length, "second")
    length = period or _shortest(gaps[same], "day")
    return gaps, length, _words(length, "day")


def _monthly(days: np.ndarray, gaps: np.ndarray, same: np.ndarray) -> bool:
    """Whether each id keeps to one day of the month, as far as the months are long enough."""
    if gaps[same].min() < 28 or (gaps[same] % 28 == 0).all():
        return False
    dates = pd.DatetimeIndex(days.astype("datetime64[D]"))
    day, last = dates.day.to_numpy(), np.asarray(dates.is_month_end)
    change = np.diff(day)
    return bool(
        ((change == 0) | ((change < 0) & last[1:]) | ((change > 0) & last[:-1]))[same].all()
    )


def _shortest(gaps: np.ndarray, unit: str) -> int:
    """The period is the shortest gap, if the others bear that out."""
    counts = pd.Series(gaps).value_counts()
    shortest = int(gaps.min())
    whole_periods = counts[counts.index % shortest == 0].sum()
    if counts[shortest] < _RARE * counts.max() or whole_periods < _REGULAR * len(gaps):
        usual = listing(f"{_words(gap, unit)} ({n:,} times)" for gap, n in counts[:3].items())
        raise LipjaxError(
            f"the dates do not show how long a period is. The shortest gap is "
            f"{_words(shortest, unit)}, and the commonest are {usual}. {_SAY_WHICH}"
        )
    return shortest


def _words(count: int, unit: str) -> str:
    return f"1 {unit}" if count == 1 else f"{count:,} {unit}s"
