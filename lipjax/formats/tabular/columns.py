"""A table's columns in memory. Each distinct text is kept once, so large files take little."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pandas as pd

from lipjax.errors import LipjaxError, listing
from lipjax.formats.tabular import cells

_ROWS_AT_ONCE = 512


class TextRow(NamedTuple):
    line: int
    cells: list[str]


class Column(NamedTuple):
    codes: np.ndarray  # [row]: positions in `texts`
    texts: list[str]  # distinct, in order of first appearance

    @classmethod
    def merged(cls, codes: np.ndarray, texts: list[str]) -> "Column":
        """From texts that may repeat."""
        places: dict[str, int] = {}
        new = [places.setdefault(text, len(places)) for text in texts]
        if len(places) == len(texts):
            return cls(codes, texts)
        return cls(np.array(new, np.int32)[codes], list(places))


@dataclass
class Table:
    columns: dict[str, Column]
    # For some columns of numbers, [row]: what a compiled parser made of the cell, whose text is
    # then empty, or else NaN.
    parsed: dict[str, np.ndarray]
    lines: np.ndarray  # [row]
    unit: str  # what the file calls a line
    usual_marks: set[str]  # the decimal mark to assume if no number shows it
    # By title, the first cells of the columns that were not read, beside those of `id`.
    sample: dict[str, list[str]] = field(default_factory=dict)

    def take(self, rows: np.ndarray) -> "Table":
        """Only these rows, in this order."""
        columns = {}
        for name, column in self.columns.items():
            codes, used = pd.factorize(column.codes[rows])
            columns[name] = Column(codes.astype(np.int32), [column.texts[code] for code in used])
        parsed = {name: values[rows] for name, values in self.parsed.items()}
        return replace(self, columns=columns, parsed=parsed, lines=self.lines[rows])

    def fail(self, row: int | np.integer, problem: object) -> LipjaxError:
        return LipjaxError(f"{self.unit} {self.lines[row]}: {problem}")

    def fail_all(self, bad: np.ndarray, problem: object) -> LipjaxError:
        """The error for the first of the `bad` [row], which also counts and lists the others."""
        lines = self.lines[bad]
        others = f". {len(lines):,} {self.unit}s have such a fault: {listing(lines, 8)}"
        return self.fail(bad.argmax(), f"{problem}{others}" if len(lines) > 1 else problem)

    def first_row(self, name: str, code: int) -> int:
        return int((self.columns[name].codes == code).argmax())

    def _is_empty(self, name: str) -> bool:
        unparsed = name not in self.parsed or bool(np.isnan(self.parsed[name]).all())
        return self.columns[name].texts == [""] and unparsed

    def labels(self, name: str) -> Column:
        column = self.columns[name]
        if "" in column.texts:
            raise self.fail_all(column.codes == column.texts.index(""), f"the {name} is empty")
        if not cells.ERROR_VALUES.isdisjoint(column.texts):
            bad = np.array([text in cells.ERROR_VALUES for text in column.texts])[column.codes]
            text = column.texts[column.codes[bad.argmax()]]
            raise self.fail_all(bad, f"the {name} is {text}, a spreadsheet's error value")
        return column

    def translated(
        self, name: str, meaning: Callable[[str], float | None], choices: str
    ) -> np.ndarray:
        """[row]: the `meaning` of each cell. A text that has none is an error."""
        column = self.columns[name]
        meanings = [meaning(text) for text in column.texts]
        if None in meanings:
            code = meanings.index(None)
            problem = f"{name} is {column.texts[code]!r}, not {choices}"
            raise self.fail_all(column.codes == code, problem)
        return np.array(meanings)[column.codes]

    def drop_empty(self, names: Iterable[str]) -> None:
        """An optional column with nothing in it counts as absent."""
        for name in names:
            if name in self.columns and self._is_empty(name):
                del self.columns[name]

    def numbers(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Those of these columns that are present, with NaN for an empty cell."""
        present = {name: self.columns[name] for name in names if name in self.columns}
        texts = itertools.chain.from_iterable(column.texts for column in present.values())
        marks = cells.decimal_marks(texts) or self.usual_marks
        found = {}
        for name, column in present.items():
            values = np.full(len(column.texts), np.nan)
            for code, text in enumerate(column.texts):
                try:
                    if text:
                        values[code] = cells.number(text, marks)
                except ValueError as error:
                    raise self.fail(self.first_row(name, code), f"the {name} {error}") from None
            found[name] = values[column.codes]
            if name in self.parsed:
                np.copyto(found[name], self.parsed[name], where=np.isnan(found[name]))
        return found


class Collector:
    """Builds a table from stretches of rows, whichever parser read each."""

    def __init__(self, header: list[str], places: dict[str, int]) -> None:
        self.header = header
        self.places = places  # by name: the column's position in the header
        # By column, a code for each text. One that was not seen before gets the next number.
        self._seen: dict[str, dict[str, int]] = {
            name: defaultdict(itertools.count().__next__) for name in places
        }
        self._codes: dict[str, list[np.ndarray]] = {name: [] for name in places}
        self._parsed: dict[str, dict[int, np.ndarray]] = defaultdict(dict)  # by stretch
        self._lines: list[np.ndarray] = []

    def add_rows(self, rows: Iterable[TextRow]) -> None:
        """Empty rows and repeats of the header are skipped, and short rows are padded."""
        width, rows = len(self.header), iter(rows)
        while chunk := list(itertools.islice(rows, _ROWS_AT_ONCE)):
            kept = [row for row in chunk if row.cells != self.header and "".join(row.cells).strip()]
            body = [row.cells + [""] * (width - len(row.cells)) for row in kept]
            self._lines.append(np.array([row.line for row in kept], np.int64))
            for name, place in self.places.items():
                self._codes[name].append(self._coded(name, map(itemgetter(place), body)))

    def add_columns(self, lines: np.ndarray, columns: dict[str, Column | np.ndarray]) -> None:
        """Each column is either texts, or numbers [row]."""
        for name, column in columns.items():
            if isinstance(column, np.ndarray):
                self._parsed[name][len(self._lines)] = column
                column = Column(np.zeros(len(lines), np.int8), [""])
            self._codes[name].append(self._coded(name, column.texts)[column.codes])
        self._lines.append(lines)

    def _coded(self, name: str, texts: Iterable[str]) -> np.ndarray:
        return np.fromiter(map(self._seen[name].__getitem__, texts), np.int32)

    def table(self, unit: str, usual_marks: set[str]) -> Table:
        if not any(map(len, self._lines)):
            raise LipjaxError("the table has a header but no rows")
        columns, parsed = {}, {}
        for name in self.places:
            codes = np.concatenate(self._codes.pop(name))
            columns[name] = _tidy(codes, list(self._seen.pop(name)))
            if stretches := self._parsed.pop(name, None):
                parts = [np.broadcast_to(np.nan, lines.shape) for lines in self._lines]
                for number, values in stretches.items():
                    parts[number] = values
                parsed[name] = np.concatenate(parts)
        return Table(columns, parsed, np.concatenate(self._lines), unit, usual_marks)


def _tidy(codes: np.ndarray, texts: list[str]) -> Column:
    """Texts without padding or escapes. Those that become equal share a code."""
    tidy = list(map(str.strip, texts))
    joined = "".join(tidy)
    if "'" in joined or not joined.isascii():
        tidy = [cells.canonical(cells.unescape(text)) for text in tidy]
    return Column(codes, texts) if tidy == texts else Column.merged(codes, tidy)
