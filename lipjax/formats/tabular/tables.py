"""Find a table in a text, xlsx, Parquet or Stata file as people save them, or in a DataFrame."""

import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from lipjax.errors import LipjaxError, listing, warn
from lipjax.formats import files, headers
from lipjax.formats.tabular import binary, delimited, workbooks
from lipjax.formats.tabular.columns import Collector, Column, Table, TextRow

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".dta", *binary.COMPRESSED_SUFFIXES)
_HEADER_WITHIN = 100  # rows
_WIDE = (
    ". It seems to have columns for each period. Reshape it to one row for each id and period, as "
    "with pandas.wide_to_long, tidyr's pivot_longer or Stata's reshape long"
)


class _Header(NamedTuple):
    row: TextRow
    names: list[str]  # [cell]: the known name that it spells, or ""


@dataclass
class _HeaderSearch:
    """The search for a header, which remembers its nearest miss."""

    required: Sequence[str]
    known: Sequence[str]
    sampled: int  # rows
    unlisted: Collection[str] = ()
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
        if "next_state" not in self.required and _has_numbered_titles(row.cells):
            advice = _WIDE
        return LipjaxError(f"{problem}. Missing: {missing}. {where} {there}{advice}")

    def places(self, header: _Header, source: object, unit: str | None) -> dict[str, int]:
        row, names = header
        if twice := [name for name in self.known if names.count(name) > 1]:
            where = f"{unit} {row.line}: " if unit else ""
            raise LipjaxError(f"{where}two columns are called {twice[0]!r}")
        unread = [cell for cell, name in zip(row.cells, names, strict=True) if not name]
        listed = [name for name in self.known if name not in self.unlisted]
        headers.warn_ignored(source, "column", unread, listed)
        return {name: names.index(name) for name in self.known if name in names}

    def sample(self, header: _Header, rows: Iterator[TextRow]) -> dict[str, list[str]]:
        """`Table.sample`, from the rows below the header."""
        titles = {
            name or title.strip(): place
            for place, (title, name) in enumerate(zip(header.row.cells, header.names, strict=True))
            if name in ("", "id")
        }
        width, body = len(header.names), []
        with suppress(LipjaxError):  # the reading proper reports it
            for row in itertools.islice(rows, self.sampled if len(titles) > 1 else 0):
                if len(row.cells) >= width and row.cells != header.row.cells:
                    body.append(row.cells)
        return {title: [row[place].strip() for row in body] for title, place in titles.items()}


def _has_numbered_titles(titles: list[str]) -> bool:
    """Whether titles differ only in their numbers, as state_1 and state_2 or as dates do."""
    stems = [re.sub(r"\d+", "0", title.strip()) for title in titles if re.search(r"\d", title)]
    return len(set(stems)) < len(stems)


def read(
    source: Path | pd.DataFrame,
    required: Sequence[str],
    optional: Sequence[str],
    encoding: str | None = None,
    numeric: Collection[str] = (),
    sampled: int = 0,
    unlisted: Sequence[str] = (),
) -> Table:
    """The first table whose header has the `required` columns. Other columns are ignored.

    The `numeric` columns are read much faster, but only through `Table.numbers`. The first
    `sampled` rows make `Table.sample`. The `unlisted` columns are optional ones that no
    warning names.
    """
    search = _HeaderSearch(required, [*required, *optional, *unlisted], sampled, unlisted)
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, "the DataFrame", search, numeric)
    if source.suffix.lower() == ".xlsx":
        return _from_workbook(source, search)
    data = binary.unpacked(files.read_bytes(source))
    if (frame := binary.frame(data)) is not None:
        return _from_frame(frame, source, search, numeric)
    data = files.as_utf8(data, source, encoding)
    return _from_text(data, source, search, numeric)


def _from_text(data: bytes, path: Path, search: _HeaderSearch, numeric: Collection[str]) -> Table:
    start, header = _start_of_table(data, search)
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
    table.sample = search.sample(header, replace(start, suspects=[]).rows())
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
            rows = workbooks.calculated(sheet.rows, places.values())
            first = list(itertools.islice(rows, search.sampled))
            collector.add_rows(itertools.chain(first, rows))
            return replace(collector.table("row", {"."}), sample=search.sample(header, iter(first)))
    raise search.failure("row")


def _from_frame(
    frame: pd.DataFrame, source: object, search: _HeaderSearch, numeric: Collection[str]
) -> Table:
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
    places = search.places(header, source, None)
    kept = np.zeros(len(frame), bool)
    for column in columns:
        kept[~kept] = _is_filled(column[~kept])
    found: dict[str, Column | np.ndarray] = {}
    for name, place in places.items():
        column = columns[place][kept]
        exact = column.dtype.kind in "iu" or column.dtype == np.float64
        if name in numeric and exact and not np.isinf(column).any():
            found[name] = column.to_numpy(float, na_value=np.nan)
        else:
            found[name] = _as_texts(column)
    collector = Collector(titles, places)
    collector.add_columns(np.flatnonzero(kept), found)
    heads = [_texts(column.iloc[: search.sampled]).tolist() for column in columns]
    first = (TextRow(0, list(cells)) for cells in zip(*heads, strict=True))
    return replace(collector.table("row", {"."}), sample=search.sample(header, first))


def _texts(column: pd.Series) -> np.ndarray:
    return np.where(column.isna(), "", column.astype(str).to_numpy(object))


def _as_texts(column: pd.Series) -> Column:
    """Each distinct value is turned into text once, except among objects, where 1 equals True."""
    if column.dtype == object:
        codes, texts = pd.factorize(_texts(column))
        return Column(codes, texts.tolist())
    codes, distinct = column.factorize(use_na_sentinel=False)
    return Column.merged(codes, _texts(pd.Series(distinct).astype(column.dtype)).tolist())


def _is_filled(column: pd.Series) -> np.ndarray:
    filled = column.notna()
    if column.dtype.kind == "O":
        filled &= column.astype(str).str.strip() != ""
    return np.asarray(filled, bool)
