"""A log's column of times: numbers, or dates as people write them."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from lipjax.errors import LipjaxError
from lipjax.formats.tabular.columns import Column, Table

HOUR, DAY = 3600, 86_400  # seconds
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
_IN_A_YEAR = {"quarter": 4, "month": 12, "week": 53, "day": 366}
_YEARS = np.datetime64("1700"), np.datetime64("2200")
_WEEK = re.compile(r"(?i)(?P<year>\d{4})[- ]?W(?P<week>\d\d?)(?:-?(?P<day>[1-7]))?")
_PART_OF_YEAR = re.compile(r"(?i)(?P<year>\d{4})[- ]?(?P<unit>[QM])(?P<number>\d\d?)")
_QUARTER_FIRST = re.compile(r"(?i)(Q[1-4])[- /]?(\d{4})")


class Times(NamedTuple):
    name: str  # of the column
    ticks: np.ndarray  # [row]: the numbers, or seconds since 1970. int64, unless some are fractions
    days: np.ndarray | None  # int32 [row]: for dates, the day as it was written


def are_of_day(table: Table, name: str) -> bool:
    """Whether a column holds only times on the clock, such as 12:30."""
    texts = [text for text in table.columns[name].texts if text]
    return bool(texts) and all(map(_TIME_OF_DAY.fullmatch, texts))


def read(table: Table, name: str, fractions: bool, clock: str | None = None) -> Times:
    """Numbers must be whole, unless `fractions`. `clock` is a column with the time of day."""
    column = table.columns[name]
    words = [text for text in column.texts if text and not _NUMBER.fullmatch(text)]
    if not words:
        return _numbers(table, name, fractions)
    if name in table.parsed:
        row = table.first_row(name, column.texts.index(words[0]))
        raise table.fail(row, f"the time is {words[0]!r}, but others are numbers")
    table.labels(name)
    parts = pd.Series(column.texts, dtype=object).str.extract(_CLOCK)
    days = _days(table, name, parts["date"].fillna(""))
    ticks = (days * DAY + _seconds(parts))[column.codes]
    if clock is not None and parts["hour"].isna().all():
        of_day = table.columns[clock]
        clocks = pd.Series([f" {text}" for text in of_day.texts], dtype=object).str.extract(_CLOCK)
        ticks += _seconds(clocks)[of_day.codes]
    return Times(name, ticks, days.astype(np.int32)[column.codes])


def _numbers(table: Table, name: str, fractions: bool) -> Times:
    values = table.numbers([name])[name]
    for bad, problem in (
        (np.isnan(values), "the time is empty"),
        (np.abs(values) >= _EXACT, "the time is too large. Count in periods, or give dates"),
    ):
        if bad.any():
            raise table.fail_all(bad, problem)
    if (fractional := values != np.floor(values)).any():
        if fractions:
            return Times(name, values, None)
        problem = "the time is neither a whole number nor a date. To round it, give --period"
        raise table.fail_all(fractional, problem)
    ticks = values.astype(np.int64)
    if ticks.min() >= 1900_01_01 and ticks.max() <= 2100_01_01:
        codes, distinct = pd.factorize(ticks)
        dates = _parsed(pd.Series(distinct).astype(str), "%Y%m%d")
        if not np.isnat(dates).any():
            days = dates.astype(np.int64)[codes]
            return Times(name, days * DAY, days.astype(np.int32))
    return Times(name, ticks, None)


def _parsed(texts: pd.Series, form: str) -> np.ndarray:
    dates = pd.to_datetime(texts, format=form, errors="coerce").to_numpy().astype("datetime64[D]")
    written = ~texts.isin(["now", "today"]).to_numpy()  # pandas reads those off the clock
    sound = written & (_YEARS[0] <= dates) & (dates < _YEARS[1])
    return np.where(sound, dates, np.datetime64("NaT", "D"))


def _first_day(text: str) -> str:
    """The date on which 2025-W01, 2025Q1, Q1 2025 or 2025m1 begins. Any other text stays."""
    if found := _QUARTER_FIRST.fullmatch(text):
        text = found[2] + found[1]
    try:
        if found := _WEEK.fullmatch(text):
            year, week, day = int(found["year"]), int(found["week"]), int(found["day"] or 1)
            return datetime.date.fromisocalendar(year, week, day).isoformat()
        if found := _PART_OF_YEAR.fullmatch(text):
            months = 3 if found["unit"].upper() == "Q" else 1
            month = months * (int(found["number"]) - 1) + 1
            return datetime.date(int(found["year"]), month, 1).isoformat()
    except ValueError:  # there is no such week or month, which the caller reports
        pass
    return text


def _days(table: Table, name: str, dates: pd.Series) -> np.ndarray:
    """[distinct time]. One form must fit every date, and all that do must agree."""
    codes, texts = pd.factorize(dates)
    plain = (
        pd.Series([_first_day(text) for text in texts])
        .str.replace(r"[\s,./-]+", "-", regex=True)
        .str.strip("-")
    )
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
    return HOUR * hour + 60 * (minute - zone) + second


def in_order(table: Table, ids: Column, times: Times) -> np.ndarray:
    """The rows by id and then by time. The same id and time twice is an error."""
    ranks, distinct = pd.factorize(times.ticks, sort=True)
    keys = ids.codes.astype(np.int64) * len(distinct) + ranks
    del ranks
    order = keys.argsort()
    if (np.diff(keys[order]) == 0).any():
        repeated = pd.Index(keys).duplicated()
        row = repeated.argmax()
        earlier = f"{table.unit} {table.lines[(keys == keys[row]).argmax()]}"
        who = ids.texts[ids.codes[row]]
        raise table.fail_all(repeated, f"duplicate: id {who!r} has the same time on {earlier}")
    return order


def check_no_dates(ticks: np.ndarray) -> None:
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
