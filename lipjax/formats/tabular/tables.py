"""Find a table in a CSV, TSV or xlsx file as people really save them, or in a DataFrame."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from lipjax.errors import LipjaxError, listing, warn
from lipjax.formats import files, headers
from lipjax.formats.tabular import delimited, workbooks
from lipjax.formats.tabular.columns import Collector, Column, Table, TextRow

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
_HEADER_WITHIN = 100  # rows


class _Header(NamedTuple):
    row: TextRow
    names: list[str]  # [cell]: the known name that it spells, or ""


@dataclass
class _HeaderSearch:
    """The search for a header, which remembers its nearest miss."""

    required: Sequence[str]
    known: Sequence[str]
    misses: list[_Header] = field(default_factory=list)

    def among(self, rows: Iterator[TextRow]) -> _Header | None:
        for row in itertools.islice(rows, _HEADER_WITHIN):
            header = _Header(row, headers.column_names(row.cells, self.known))
            if set(self.required) <= set(header.names):
                return header
            if "".join(row.cells).strip():
                self.misses.append(header)
        return None

    def failure(self, unit: str | None) -> LipjaxError:
        problem = f"found no header with the columns {listing(self.required)}"
        if not self.misses:
            return LipjaxError(f"{problem}: it is empty")
        row, names = max(self.misses, key=lambda miss: len(set(miss.names) & set(self.required)))
        missing = listing(name for name in self.required if name not in names)
        there = listing(repr(cell.strip()[:40]) for cell in row.cells if cell.strip())
        where = f"The nearest is {unit} {row.line}, with" if unit else "It has"
        has_times = any(cell.strip().lower() in ("time", "date") for cell in row.cells)
        is_a_log = missing == "next_state" and has_times
        advice = ". If this is a log, `estimate` makes a model from it" if is_a_log else ""
        return LipjaxError(f"{problem}. Missing: {missing}. {where} {there}{advice}")

    def places(self, header: _Header, source: object, unit: str | None) -> dict[str, int]:
        row, names = header
        if twice := [name for name in self.known if names.count(name) > 1]:
            where = f"{unit} {row.line}: " if unit else ""
            raise LipjaxError(f"{where}two columns are called {twice[0]!r}")
        unread = [cell for cell, name in zip(row.cells, names, strict=True) if not name]
        headers.warn_ignored(source, "column", unread, self.known)
        return {name: names.index(name) for name in self.known if name in names}


def read(
    source: Path | pd.DataFrame,
    required: Sequence[str],
    optional: Sequence[str],
    encoding: str | None = None,
    numeric: Collection[str] = (),
) -> Table:
    """The first table whose header has the `required` columns. Other columns are ignored.

    The `numeric` columns are read much faster, but only through `Table.numbers`.
    """
    search = _HeaderSearch(required, [*required, *optional])
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, search, numeric)
    if source.suffix.lower() == ".xlsx":
        return _from_workbook(source, search)
    return _from_text(source, encoding, search, numeric)


def _from_text(
    path: Path, encoding: str | None, search: _HeaderSearch, numeric: Collection[str]
) -> Table:
    start, header = _start_of_table(files.read_utf8(path, encoding), search)
    places = search.places(header, path, "line")
    # Where the comma may be the decimal mark, 1.250 need not be what a parser takes it for.
    doubtful = start.separator == ";"

    def collected(parsed: Collection[str]) -> tuple[Table, list[int]]:
        cursor, collector = replace(start, suspects=[]), Collector(header.row.cells, places)
        delimited.collect(cursor, collector, parsed)
        return collector.table("line", set() if doubtful else {"."}), cursor.suspects

    table, suspects = collected(() if doubtful else numeric)
    texts = (table.columns[name].texts for name in numeric if name in places)
    if table.parsed and any("," in text for own in texts for text in own):
        table, suspects = collected(())
    if suspects:
        warn(
            f"{path}, line {listing(suspects, 8)}: a quoted cell runs over lines that look like "
            f"rows, and they were read as its text. If they are rows, remove the quotes"
        )
    return table


def _start_of_table(data: bytes, search: _HeaderSearch) -> tuple[delimited.Cursor, _Header]:
    """Only the likeliest separator's error is reported: quotes may make sense with another."""
    first_error = None
    for rank, cursor in enumerate(delimited.cursors(data)):
        try:
            if header := search.among(cursor.rows()):
                return cursor, header
        except LipjaxError as error:
            if rank == 0:
                first_error = error
    raise first_error or search.failure("line")


def _from_workbook(path: Path, search: _HeaderSearch) -> Table:
    """Hidden sheets count only if no visible one holds a table."""
    sheets = workbooks.sheets(path)
    for hidden in False, True:
        tried = [(sheet, search.among(sheet.rows)) for sheet in sheets if sheet.hidden == hidden]
        found = [(sheet, header) for sheet, header in tried if header]
        if len(found) > 1:
            titles = listing(sheet.title for sheet, _ in found)
            raise LipjaxError(f"the sheets {titles} each hold a table. Keep one")
        if found:
            sheet, header = found[0]
            if hidden:
                warn(f"{path}: no visible sheet holds a table, so {sheet.title!r} was read")
            places = search.places(header, path, "row")
            collector = Collector(header.row.cells, places)
            collector.add_rows(workbooks.calculated(sheet.rows, places.values()))
            return collector.table("row", {"."})
    raise search.failure("row")


def _from_frame(frame: pd.DataFrame, search: _HeaderSearch, numeric: Collection[str]) -> Table:
    """Named levels of the index are columns too. Rows are numbered by position, from 0."""
    titles = [str(title) for title in frame.columns]
    columns = [frame.iloc[:, place] for place in range(len(titles))]
    for level, title in enumerate(frame.index.names):
        if title is not None and str(title) not in titles:
            titles.append(str(title))
            columns.append(frame.index.get_level_values(level).to_series())
    header = search.among(iter([TextRow(0, titles)]))
    if header is None:
        raise search.failure(None)
    places = search.places(header, "the DataFrame", None)
    kept = np.logical_or.reduce([_is_filled(column) for column in columns])
    found: dict[str, Column | np.ndarray] = {}
    for name, place in places.items():
        column = columns[place][kept]
        exact = column.dtype.kind in "iu" or column.dtype == np.float64
        if name in numeric and exact and not np.isinf(column).any():
            found[name] = column.to_numpy(float, na_value=np.nan)
        else:
            texts = np.where(column.isna(), "", column.astype(str).to_numpy(object))
            codes, distinct = pd.factorize(texts)
            found[name] = Column(codes, distinct.tolist())
    collector = Collector(titles, places)
    collector.add_columns(np.flatnonzero(kept), found)
    return collector.table("row", {"."})


def _is_filled(column: pd.Series) -> np.ndarray:
    filled = column.notna()
    if column.dtype.kind == "O":
        filled &= column.astype(str).str.strip() != ""
    return np.asarray(filled, bool)
