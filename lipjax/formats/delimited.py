"""Rows of CSV and TSV text.

Python's `csv` module says what a file means. pandas' compiled parser takes over for each stretch
that has one full row on every line, which is where the two agree.
"""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from lipjax.errors import LipjaxError
from lipjax.formats.columns import Collector, Column, Row

SEPARATORS = ",;\t|"
STRETCH_BYTES = 2**21  # what one odd line can slow down, and about a tenth of the memory in flight
_LINE = re.compile(rb"[^\r\n]*+(?:\r*+\n|\r)|[^\r\n]+")
# Before version 3.1, pandas rounds long numbers correctly only on request.
_OLD_PANDAS = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2])) < (3, 1)
_EXACT_FLOATS = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


@dataclass
class Cursor:
    """A place in UTF-8 text, which moves on as rows are read."""

    data: bytes = field(repr=False)
    separator: str
    position: int = 0  # in bytes
    line: int = 0  # the last that was read
    suspects: list[int] = field(default_factory=list)  # lines whose quoted cell looks like rows

    def rows(self) -> Iterator[Row]:
        record: list[str] = []  # the lines of the row in hand

        def lines() -> Iterator[str]:
            for found in _LINE.finditer(self.data, self.position):
                self.position = found.end()
                record.append(found[0].decode())
                yield record[-1]
            if record:
                raise csv.Error("a quote opens here and is never closed")

        try:
            for cells in csv.reader(lines(), delimiter=self.separator, skipinitialspace=True):
                if len(record) > 1:
                    self._check_quotes(record, len(cells))
                row = Row(self.line + 1, cells)
                self.line += len(record)
                record.clear()
                yield row
        except csv.Error as error:
            problem = _SWALLOWS if len(record) > 1 and "field limit" in str(error) else error
            raise LipjaxError(f"line {self.line + 1}: {problem}") from None

    def _check_quotes(self, record: list[str], width: int) -> None:
        """A row may span lines only by the rules. Otherwise it is a stray quote's doing."""
        mark = re.escape(self.separator)
        cell = rf' *+(?:"(?:[^"]++|"")*+" *+|(?!")[^{mark}\r\n]*+)'
        if not re.fullmatch(rf"{cell}(?:{mark}{cell})*+[\r\n]*", "".join(record)):
            raise csv.Error(_SWALLOWS)
        # Two stray quotes make a legal cell of the rows between them. Prose, unlike those, has a
        # space after its commas.
        spaced = f"{self.separator} "
        for line in record[1:]:
            as_row = spaced not in line or spaced in record[0].partition('"')[0]
            if as_row and line.count(self.separator) >= max(width - 1, 1):
                self.suspects.append(self.line + 1)
                break


_SWALLOWS = "a quote opens here and swallows the rows that follow. Close it or remove it"


def cursors(data: bytes) -> list[Cursor]:
    """One for each separator, the most frequent first."""
    start = b"\n".join(data[:20_000].splitlines()[:100]).decode(errors="ignore")
    return [Cursor(data, mark) for mark in sorted(SEPARATORS, key=start.count, reverse=True)]


def collect(cursor: Cursor, into: Collector, numeric: Collection[str]) -> None:
    """Read the rest of the text. Plain numbers in the `numeric` columns never become texts."""
    data = cursor.data
    while cursor.position < len(data):
        end = data.find(b"\n", cursor.position + STRETCH_BYTES) + 1 or len(data)
        stretch = data[cursor.position : end]
        n_lines = stretch.count(b"\n") + int(not stretch.endswith(b"\n"))
        columns = _compiled(stretch, n_lines, cursor.separator, into, numeric)
        if columns is None:
            into.add_rows(_rows_until(cursor, end, into.header))
        else:
            into.add_columns(cursor.line + 1 + np.arange(n_lines), columns)
            cursor.position = end
            cursor.line += n_lines


def _rows_until(cursor: Cursor, end: int, header: list[str]) -> Iterator[Row]:
    """A cell past the header means that the row's cells have slipped."""
    width = max(place for place, cell in enumerate(header) if cell.strip()) + 1
    for row in cursor.rows():
        if len(row.cells) > len(header) and any(cell.strip() for cell in row.cells[width:]):
            raise LipjaxError(
                f"line {row.line}: {len(row.cells)} cells under a header of {len(header)}. If a "
                f"number or a label holds the separator, put it in quotes"
            )
        yield row
        if cursor.position >= end:
            return


def _compiled(
    stretch: bytes, n_lines: int, separator: str, into: Collector, numeric: Collection[str]
) -> dict[str, Column | np.ndarray] | None:
    """The columns of a stretch, or None if it needs the `csv` module."""
    if b"\0" in stretch or stretch.startswith(codecs.BOM_UTF8):
        return None
    if b"\r" in stretch and stretch.count(b"\r") != stretch.count(b"\r\n"):
        return None
    width = len(into.header)
    numbers = {place for name, place in into.places.items() if name in numeric}
    frame = _frame(stretch, separator, width, numbers)
    if frame is None or frame.shape != (n_lines, width):
        return None
    plain = {place for place in numbers if _holds_plain_numbers(frame[place])}
    if plain != numbers and (frame := _frame(stretch, separator, width, plain)) is None:
        return None
    columns: dict[str, Column | np.ndarray] = {}
    # A column with no empty cell and no copy of its title shows that no row is to be skipped.
    full = bool(plain)
    for name, place in into.places.items():
        if place in plain:
            columns[name] = frame[place].to_numpy(float)
            continue
        codes, distinct = pd.factorize(frame[place].to_numpy())
        if codes.min() < 0:  # a short row
            return None
        texts = distinct.tolist()
        columns[name] = Column(codes, texts)
        full = full or (into.header[place] not in texts and all(map(str.strip, texts)))
    return columns if full else None


def _frame(stretch: bytes, separator: str, width: int, numbers: set[int]) -> pd.DataFrame | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            return pd.read_csv(
                io.BytesIO(stretch),
                sep=separator,
                engine="c",
                header=None,
                dtype={place: object for place in range(width) if place not in numbers},
                na_filter=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
                **_EXACT_FLOATS,
            )
    except (ValueError, OverflowError):
        return None


def _holds_plain_numbers(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" and bool(np.isfinite(column.to_numpy()).all())
