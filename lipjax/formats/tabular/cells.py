"""The text in a table's cells: numbers as people write them, and labels that must stay text."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ '’\u00a0\u202f]\d{3})+([.,]\d*)?")
_OTHER = {".": ",", ",": "."}
_WHOLE_FLOAT = re.compile(r"(-?\d+)[.,]0+", re.ASCII)

# What a spreadsheet shows, and saves, where a formula failed.
ERROR_VALUES = frozenset(
    ["#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!"]
)


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The marks that these numbers show to be decimal, as 0,35 does and 1,250 does not."""
    marks = set()
    for text in texts:
        for mark in ".,":
            if mark not in marks and text.count(mark) == 1:
                bare = text.strip("%$€£()− \u00a0")
                comes_last = bare.rfind(mark) > bare.rfind(_OTHER[mark])
                if comes_last and not _GROUPED[mark].fullmatch(bare):
                    marks.add(mark)
    return marks


def number(text: str, marks: set[str]) -> float:
    """A finite number from forms such as 0.35, 0,35, 35%, 1/3, (2) and 1 200.

    `marks` are the file's decimal marks. Raises ValueError with the cause.
    """
    if _PLAIN.fullmatch(text) and (marks == {"."} or not _GROUPED["."].fullmatch(text)):
        value = float(text)
    else:
        value = _written(text, text.replace("−", "-").replace("–", "-"), marks)
    if not math.isfinite(value):
        raise ValueError(f"{text!r} is too large")
    return value


def _written(shown: str, text: str, marks: set[str]) -> float:
    """A number that is not plain. `shown` is the whole cell, for messages."""
    text = re.sub(r"^(-?)[$€£]|[$€£]$", r"\1", text.strip()).strip()
    if re.fullmatch(r"\([^()-]+\)", text):
        return -_written(shown, text[1:-1], marks)
    if re.fullmatch(r"[^%/]+%", text):
        return float(f"{_written(shown, text[:-1], marks) / 100:.15g}")
    if fraction := re.fullmatch(r"([+-]?\d{1,18})\s*/\s*0*([1-9]\d{0,17})", text):
        return int(fraction[1]) / int(fraction[2])
    if _SPACED.fullmatch(text):
        text, marks = re.sub(r"[^\d.,+-]", "", text), set()
    for mark, other in _OTHER.items():
        whole, found, part = text.partition(other)
        if _GROUPED[mark].fullmatch(whole):
            if found or whole.count(mark) > 1 or marks == {other}:
                text = whole.replace(mark, "") + found + part
            elif marks != {mark}:
                raise ValueError(
                    f"{shown!r} could have a decimal mark or a thousands separator. Write it as "
                    f"{text.replace(mark, '')} or as {text}0"
                )
            break
    if not _PLAIN.fullmatch(text := text.replace(",", ".")):
        raise ValueError(f"{shown!r} is not a number" if shown else "the cell is empty")
    return float(text)


def canonical(label: str) -> str:
    """Accents can be typed in two ways that look the same."""
    return label if label.isascii() else unicodedata.normalize("NFC", label)


def as_whole(label: str) -> str:
    """The label 3 for 3.0, which is how a column of whole numbers is written once it had a gap."""
    found = _WHOLE_FLOAT.fullmatch(label)
    return found[1] if found else label


def escape(label: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a label as a formula."""
    is_formula = _FORMULA.match(label.lstrip(" ")) and not _PLAIN.fullmatch(label)
    return f"'{label}" if is_formula else label


def unescape(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and _FORMULA.match(cell) else cell


def to_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    """UTF-8, with text escaped, numbers in full and NaN left empty. A byte-order mark is added
    where a spreadsheet would otherwise garble a label."""

    def cell(value: object) -> object:
        if isinstance(value, str):
            return escape(value)
        is_nan = value != value
        return "" if is_nan else value

    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(header)
    writer.writerows(map(cell, row) for row in rows)
    written = text.getvalue()
    return written.encode("utf-8" if written.isascii() else "utf-8-sig", "replace")
