"""Rows of an .xlsx workbook, as the text that its cells show."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from lipjax.errors import LipjaxError, require
from lipjax.formats import files, size_limits
from lipjax.formats.tabular.columns import TextRow

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_NEVER_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_NO_VALUE = "\0"  # no cell can hold this, so with its address it stands for an uncalculated one


class Sheet(NamedTuple):
    title: str
    hidden: bool
    rows: Iterator[TextRow]


def sheets(path: Path) -> list[Sheet]:
    openpyxl = require("openpyxl", "excel", "reading .xlsx")
    data = files.read_bytes(path)

    def opened(data_only: bool) -> "list[ReadOnlyWorksheet]":
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
        return list(book.worksheets)

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        size_limits.check_archive(archive)
        values = opened(data_only=True)
        # openpyxl gives either a cell's value or its formula, so formulas take a second pass.
        formulas = opened(data_only=False) if _holds(archive, "sheets/", _FORMULA) else []
        scripted = _holds(archive, "workbook.xml", _NEVER_CALCULATED)
    except Exception as error:  # openpyxl raises whatever its parsers do
        raise _unreadable(error) from None
    return [
        Sheet(sheet.title, sheet.sheet_state != "visible", _rows(sheet, twin, scripted))
        for sheet, twin in itertools.zip_longest(values, formulas)
    ]


def calculated(rows: Iterator[TextRow], places: Collection[int]) -> Iterator[TextRow]:
    """Refuse a formula without a value, in the columns that are read."""
    for row in rows:
        for place, cell in enumerate(row.cells):
            if not cell.startswith(_NO_VALUE):
                continue
            if place in places:
                raise LipjaxError(
                    f"row {row.line}: the cell {cell[1:]} holds a formula that was never "
                    f"calculated. Open the workbook in a spreadsheet program, recalculate it and "
                    f"save it"
                )
            row.cells[place] = ""
        yield row


def _holds(archive: zipfile.ZipFile, part: str, pattern: re.Pattern[bytes]) -> bool:
    return any(pattern.search(archive.read(name)) for name in archive.namelist() if part in name)


def _unreadable(error: Exception) -> LipjaxError:
    if isinstance(error, LipjaxError):
        return error
    return LipjaxError(f"not a readable .xlsx workbook ({error})")


def _rows(
    sheet: "ReadOnlyWorksheet", formulas: "ReadOnlyWorksheet | None", scripted: bool
) -> Iterator[TextRow]:
    try:
        sheet.reset_dimensions()  # a sheet's own account of its size is often wrong
        if formulas is not None:
            formulas.reset_dimensions()
        twins = iter(()) if formulas is None else formulas.iter_rows()
        for line, row in enumerate(sheet.iter_rows(), 1):
            size_limits.check("rows", line, 2**20)
            texts = [_shown(cell) for cell in row]
            for place, twin in enumerate(next(twins, ())):
                if twin.data_type == "f" and _lacks_value(row[place], scripted):
                    texts[place] = _NO_VALUE + twin.coordinate
            yield TextRow(line, texts)
    except Exception as error:
        raise _unreadable(error) from None


def _lacks_value(cell: "ReadOnlyCell", scripted: bool) -> bool:
    """Scripts store nothing or 0 for a formula, and mark the workbook as yet to be calculated."""
    if cell.value is None:
        return scripted or cell.data_type != "str"  # a formula may well give the empty text
    return scripted and cell.value == 0


def _shown(cell: "ReadOnlyCell") -> str:
    """A cell's text. The number 7 in the format 000 is the label 007."""
    value = cell.value
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
    if value != int(value):
        return repr(value)
    padded = re.fullmatch("0+", cell.number_format or "")
    return str(int(value)).zfill(len(padded[0]) if padded else 0)
