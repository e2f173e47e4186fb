"""Find a table in a CSV, TSV or xlsx file as people really save them, and read its columns."""

import csv
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lipjax.errors import LipjaxError, listing, require
from lipjax.formats import cells, files, limits

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
_HEADER_WITHIN = 100  # rows
_ALIASES = {"prob": "probability", "next": "next_state", "armtype": "type", "armid": "id"}

Rows = Iterator[tuple[int, list[str]]]  # each with its line


class Column(NamedTuple):
    codes: np.ndarray  # [row]: positions in `texts`
    texts: list[str]  # distinct, in order of first appearance


@dataclass
class Table:
    columns: dict[str, Column]
    lines: np.ndarray  # [row]
    unit: str  # what the file calls a line
    usual_marks: set[str]  # the decimal mark to assume if no number shows it

    def fail(self, row: Any, problem: object) -> LipjaxError:
        return LipjaxError(f"{self.unit} {self.lines[row]}: {problem}")

    def first_row(self, name: str, code: int) -> int:
        return int((self.columns[name].codes == code).argmax())

    def labels(self, name: str) -> Column:
        column = self.columns[name]
        if "" in column.texts:
            raise self.fail(self.first_row(name, column.texts.index("")), f"the {name} is empty")
        return column

    def numbers(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Those of these columns that are present, with NaN for an empty cell."""
        present = {name: self.columns[name] for name in names if name in self.columns}
        texts = itertools.chain.from_iterable(column.texts for column in present.values())
        marks, found = cells.decimal_marks(texts) or self.usual_marks, {}
        for name, column in present.items():
            values = np.full(len(column.texts), np.nan)
            for code, text in enumerate(column.texts):
                try:
                    if text:
                        values[code] = cells.number(text, marks)
                except ValueError as error:
                    raise self.fail(self.first_row(name, code), f"the {name} {error}") from None
            found[name] = values[column.codes]
        return found


def read(
    path: Path, required: Sequence[str], optional: Sequence[str], encoding: str | None = None
) -> Table:
    """The first table whose header has the `required` columns. Other columns are ignored."""
    workbook = path.suffix.lower() == ".xlsx"
    sources = _sheets(path) if workbook else _dialects(files.read_text(path, encoding))
    known, best, found = [*required, *optional], list[str](), []
    for title, rows in sources:
        for line, row in itertools.islice(rows, _HEADER_WITHIN):
            names = _column_names(row, known)
            best = max(best, names, key=lambda names: len(set(names) & set(required)))
            if set(required) <= set(names):
                found.append((title, line, row, names, rows))
                break
        if found and not workbook:
            break
    if not found:
        missing = listing(name for name in required if name not in best)
        raise LipjaxError(
            f"found no header with the columns {listing(required)}. Missing: {missing}"
        )
    if len(found) > 1:
        raise LipjaxError(f"the sheets {listing(f[0] for f in found)} each hold a table. Keep one")
    title, line, header, names, rows = found[0]
    unit = "row" if workbook else "line"
    if twice := [name for name in known if names.count(name) > 1]:
        raise LipjaxError(f"{unit} {line}: two columns are called {twice[0]!r}")
    places = {name: names.index(name) for name in known if name in names}
    table = collect(rows if workbook else _within(header, rows), header, places, unit)
    table.usual_marks = set() if title == ";" and not workbook else {"."}
    return table


def _column_names(row: Sequence[str], known: Sequence[str]) -> list[str]:
    """Headers match whatever their case, spacing, punctuation or plural s."""
    spellings = {name.replace("_", "") + s: name for name in known for s in ("", "s")}
    squeezed = [re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", c).lower()) for c in row]
    exact = [spellings.get(cell, "") for cell in squeezed]
    aliases = {alias: name for alias, name in _ALIASES.items() if name not in exact}
    return [name or aliases.get(cell, "") for name, cell in zip(exact, squeezed, strict=True)]


def _within(header: list[str], rows: Rows) -> Rows:
    """A cell past the header means that the row's cells have slipped."""
    width = max(place for place, cell in enumerate(header) if cell.strip()) + 1
    for line, row in rows:
        if len(row) > len(header) and any(cell.strip() for cell in row[width:]):
            raise LipjaxError(
                f"line {line}: {len(row)} cells under a header of {len(header)}. If a number or a "
                f"label holds the separator, put it in quotes"
            )
        yield line, row


def collect(
    rows: Iterable[tuple[int, list[str]]], header: list[str], places: dict[str, int], unit: str
) -> Table:
    """Columns by `places`. Each distinct text is kept once, so large files take little memory."""
    seen: dict[str, dict[str, int]] = {
        name: defaultdict(itertools.count().__next__) for name in places
    }
    codes: dict[str, list[np.ndarray]] = {name: [] for name in places}
    lines, width, rows = [], len(header), iter(rows)
    while chunk := list(itertools.islice(rows, 512)):
        kept = [
            (line, row if len(row) >= width else row + [""] * (width - len(row)))
            for line, row in chunk
            if row != header and "".join(row).strip()
        ]
        lines.append(np.array([line for line, _ in kept], np.int64))
        body = [row for _, row in kept]
        for name, place in places.items():
            own = map(seen[name].__getitem__, map(itemgetter(place), body))
            codes[name].append(np.fromiter(own, np.int32, len(body)))
    if not any(map(len, lines)):
        raise LipjaxError("the table has a header but no rows")
    columns = {name: _tidy(np.concatenate(codes[name]), [*seen.pop(name)]) for name in places}
    return Table(columns, np.concatenate(lines), unit, {"."})


def canonical(label: str) -> str:
    """Accents can be typed in two ways that look the same."""
    return label if label.isascii() else unicodedata.normalize("NFC", label)


def _tidy(codes: np.ndarray, texts: list[str]) -> Column:
    tidy = [canonical(cells.unescape(text.strip())) for text in texts]
    if tidy == texts:
        return Column(codes, texts)
    merged: dict[str, int] = {}
    new = [merged.setdefault(text, len(merged)) for text in tidy]
    return Column(np.array(new)[codes], list(merged))


def _dialects(text: str) -> Iterator[tuple[str, Rows]]:
    def rows(separator: str) -> Rows:
        lines = (found[0] for found in re.finditer(r"[^\r\n]*(?:\r*\n|\r)|[^\r\n]+", text))
        reader, last = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
        try:
            for row in reader:
                if reader.line_num > last + 1 and "".join(row).count(separator) > 2 * len(row):
                    raise csv.Error("a quote opens here and swallows the rows that follow")
                yield last + 1, row
                last = reader.line_num
        except csv.Error as error:
            raise LipjaxError(f"line {last + 1}: {error}") from None

    first = "\n".join(text[:20_000].splitlines()[:_HEADER_WITHIN])
    return ((mark, rows(mark)) for mark in sorted(",;\t|", key=first.count, reverse=True))


def _sheets(path: Path) -> Iterator[tuple[str, Rows]]:
    openpyxl = require("openpyxl", "excel", "reading .xlsx")
    data = io.BytesIO(files.read_bytes(path))

    def unreadable(error: Exception) -> LipjaxError:
        mine = isinstance(error, LipjaxError)
        return LipjaxError(str(error) if mine else f"not a readable .xlsx workbook ({error})")

    def rows(sheet: Any) -> Rows:
        try:
            sheet.reset_dimensions()  # a sheet's own account of its size is often wrong
            for line, row in enumerate(sheet.iter_rows(), 1):
                limits.check("rows", line, 2**20)
                yield line, [_shown(cell) for cell in row]
        except Exception as error:  # openpyxl raises whatever its parsers do
            raise unreadable(error) from None

    try:
        limits.check_archive(zipfile.ZipFile(data))
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            sheets = openpyxl.load_workbook(data, read_only=True, data_only=True).worksheets
    except Exception as error:
        raise unreadable(error) from None
    return ((sheet.title, rows(sheet)) for sheet in sheets)


def _shown(cell: Any) -> str:
    """A cell's text. The number 7 in the format 000 is the label 007."""
    value = cell.value
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
    if value != int(value):
        return repr(value)
    padded = re.fullmatch("0+", cell.number_format or "")
    return str(int(value)).zfill(len(padded[0]) if padded else 0)
