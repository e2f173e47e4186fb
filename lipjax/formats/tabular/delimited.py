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
from lipjax.formats.tabular.columns import Collector, Column, TextRow

SEPARATORS = ",;\t|"
STRETCH_BYTES = 2**21  # all that one odd line can slow down
_INFERRED = "numbers, if pandas finds them to be"
_WORD, _WIDEST = 8, 64  # bytes. Longer texts are read as Python strings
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

    def rows(self) -> Iterator[TextRow]:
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
                    self._check_quotes(record, cells)
                row = TextRow(self.line + 1, cells)
                self.line += len(record)
                record.clear()
                yield row
        except csv.Error as error:
            problem = _SWALLOWS if len(record) > 1 and "field limit" in str(error) else error
            raise LipjaxError(f"line {self.line + 1}: {problem}") from None

    def _check_quotes(self, record: list[str], cells: list[str]) -> None:
        """A row may span lines only by the rules. Otherwise it is a stray quote's doing."""
        mark = re.escape(self.separator)
        cell = rf' *+(?:"(?:[^"]++|"")*+" *+|(?!")[^{mark}\r\n]*+)'
        if not re.fullmatch(rf"{cell}(?:{mark}{cell})*+[\r\n]*", "".join(record)):
            raise csv.Error(_SWALLOWS)
        # Two stray quotes make a legal cell of the rows between them. Prose, unlike those, has a
        # space after its commas.
        spaced = f"{self.separator} "
        rows_are_spaced = spaced in record[0].partition('"')[0]
        for text in (text for text in cells if "\n" in text or "\r" in text):
            is_prose = spaced in text and not rows_are_spaced
            if not is_prose and text.count(self.separator) >= max(len(cells) - 1, 1):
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
        end = _end_of_line(data, cursor.position + STRETCH_BYTES)
        stretch = data[cursor.position : end]
        n_lines = stretch.count(b"\n") + int(not stretch.endswith(b"\n"))
        columns = _compiled(stretch, n_lines, cursor.separator, into, numeric)
        if columns is None:
            into.add_rows(_rows_until(cursor, end, into.header))
        else:
            into.add_columns(cursor.line + 1 + np.arange(n_lines), columns)
            cursor.position = end
            cursor.line += n_lines


def _end_of_line(data: bytes, position: int) -> int:
    found = data.find(b"\n", position)
    return len(data) if found < 0 else found + 1


def _rows_until(cursor: Cursor, end: int, header: list[str]) -> Iterator[TextRow]:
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
    # Texts are first read as bytes of a fixed width, which spares a Python string for each cell.
    widths = _likely_widths(stretch, separator)
    if len(widths) < len(into.header):
        return None
    dtypes = dict.fromkeys(range(len(into.header)), "S1")  # of the columns that are not read
    for name, place in into.places.items():
        dtypes[place] = _INFERRED if name in numeric else f"S{widths[place]}"
    frame = _frame(stretch, separator, dtypes)
    if frame is None or frame.shape != (n_lines, len(into.header)):
        return None
    found = {name: _column(frame[place], dtypes[place]) for name, place in into.places.items()}
    if again := {name: into.places[name] for name in found if found[name] is None}:
        dtypes = dict.fromkeys(dtypes, "S1") | dict.fromkeys(again.values(), "object")
        if (frame := _frame(stretch, separator, dtypes)) is None:
            return None
        found |= {name: _column(frame[place], "object") for name, place in again.items()}
    columns = {name: column for name, column in found.items() if column is not None}
    if len(columns) < len(found):
        return None
    full = (_is_full(columns[name], into.header[into.places[name]]) for name in columns)
    return columns if any(full) else None


def _is_full(column: Column | np.ndarray, title: str) -> bool:
    """A column with no empty cell and no copy of its title shows that no row is to be skipped."""
    if isinstance(column, np.ndarray):
        return True
    return title not in column.texts and all(map(str.strip, column.texts))


def _likely_widths(stretch: bytes, separator: str) -> list[int]:
    """[cell of the first line]: its length with room to spare, in whole words."""
    first = stretch[: _end_of_line(stretch, 0)]
    lengths = (min(len(cell), _WIDEST) for cell in first.split(separator.encode()))
    return [_WORD * (length // _WORD + 2) for length in lengths]


def _frame(stretch: bytes, separator: str, dtypes: dict[int, str]) -> pd.DataFrame | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            return pd.read_csv(
                io.BytesIO(stretch),
                sep=separator,
                engine="c",
                header=None,
                dtype={place: dtype for place, dtype in dtypes.items() if dtype != _INFERRED},
                na_filter=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
                **_EXACT_FLOATS,
            )
    except (ValueError, OverflowError):
        return None


def _column(series: pd.Series, dtype: str) -> Column | np.ndarray | None:
    """Numbers or texts, or None if the cells did not all fit the `dtype` that was tried."""
    values = series.to_numpy()
    if dtype == _INFERRED:
        plain = values.dtype.kind in "iuf" and np.isfinite(values).all()
        return values.astype(float) if plain else None
    if dtype == "object":
        codes, distinct = pd.factorize(values)
        return Column(codes, distinct.tolist()) if codes.min() >= 0 else None
    return _factorised(np.ascontiguousarray(values, dtype))


def _factorised(values: np.ndarray) -> Column | None:
    """Bytes of a fixed width, hashed a word at a time. None if one fills it, and so may be cut."""
    last_bytes = values.view(np.uint8)[values.itemsize - 1 :: values.itemsize]
    if last_bytes.any():
        return None
    words = values.view(np.uint64).reshape(len(values), -1)
    codes, _ = pd.factorize(words[:, 0])
    for word in words.T[1:]:
        if word.any():
            codes, _ = pd.factorize(codes * len(codes) + pd.factorize(word)[0])
    examples = np.empty(codes.max() + 1, int)
    examples[codes] = np.arange(len(codes))
    return Column(codes, list(map(bytes.decode, values[examples].tolist())))
