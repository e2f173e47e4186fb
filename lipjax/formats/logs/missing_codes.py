"""The codes by which a log says that a value is missing."""

import re
import string
from collections.abc import Collection
from contextlib import suppress

import numpy as np

from lipjax.errors import listing
from lipjax.formats.tabular import cells
from lipjax.formats.tabular.columns import Column, Table

_WORDS = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "<na>"})
# Those of Stata and SAS, of database dumps, and of people. They could be meant as values.
_SIGNS = frozenset({".", "\\n", "?", "-", "–", "—", "--"}) | {
    f".{x}" for x in string.ascii_lowercase
}
_SENTINEL = re.compile(r"-9|-?9+[789]|-?7{2,}|-?8{2,}")
_FAR = 3  # times the range of the other values: a sentinel lies further from them


def blank(table: Table, name: str, codes: Collection[str], kept: Collection[str]) -> list[str]:
    """Empty the column's cells that hold one of the `codes`, or a usual code that is not `kept`.

    Returns the signs that were found and that the user did not name.
    """
    column = table.columns[name]
    lowered = {code.lower() for code in codes}
    numbers = [number for number in map(_number, codes) if number is not None]
    spared = {label.lower() for label in kept}
    if "+" in column.texts:
        spared |= {"-", "--"}
    texts, signs = [], []
    for text in column.texts:
        word = text.lower()
        is_named = word in lowered or (bool(numbers) and _number(text) in numbers)
        is_usual = (word in _WORDS or word in _SIGNS) and word not in spared
        if is_usual and word in _SIGNS and not is_named:
            signs.append(text)
        texts.append("" if is_named or is_usual else text)
    table.columns[name] = Column.merged(column.codes, texts)
    if numbers and name in table.parsed:
        table.parsed[name][np.isin(table.parsed[name], numbers)] = np.nan
    return signs


def signs_note(signs: dict[str, list[str]]) -> list[str]:
    """`signs` are by column."""
    found = [f"{sign!r} as the {name}" for name, own in signs.items() for sign in own]
    return [f"these codes were read as missing values: {listing(found, 8)}"] if found else []


def sentinel_note(name: str, values: np.ndarray) -> list[str]:
    """A warning, if numbers such as −99 or 999 lie far from all the other distinct `values`."""
    values = values[np.isfinite(values)]
    whole = values[(values == np.floor(values)) & (np.abs(values) >= 9)]
    suspects = [value for value in whole.tolist() if _SENTINEL.fullmatch(f"{value:.0f}")]
    others = values[~np.isin(values, suspects)]
    if not len(others):
        return []
    low, high = others.min(), others.max()
    # Among values that are never negative, a negative code stands out at any distance.
    margin = _FAR * max(high - low, 1)
    codes = [
        f"{x:.0f}"
        for x in sorted(suspects)
        if x < (0 if low >= 0 else low - margin) or x > high + margin
    ]
    if not codes:
        return []
    return [
        f"the {name} is sometimes {listing(codes)}, which looks like a code for a missing value, "
        f"but was taken as it is. If it is a code, give --missing={','.join(codes)}"
    ]


def odd_labels_note(states: Collection[str], meant: Collection[str]) -> list[str]:
    """The same for states. Among words, such a number stands out by itself."""
    values = [_number(label) for label in states if label not in meant]
    numbers = [value for value in values if value is not None]
    if len(numbers) < len(values) or len(values) < len(states):
        numbers.append(0.0)
    return sentinel_note("state", np.array(numbers))


def _number(text: str) -> float | None:
    with suppress(ValueError):
        return cells.number(text, {"."})
    return None
