"""Columns that describe a person: numbers such as an age, or categories such as a region."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lipjax.errors import LipjaxError, listing
from lipjax.formats.logs import missing_codes
from lipjax.formats.tabular import cells
from lipjax.formats.tabular.columns import Column, Table

_MOSTLY = 0.9  # of a column's cells
_MANY_LEVELS = 20  # distinct numbers, beyond which a word among them is a slip
_OWN_LEVELS = 0.5  # distinct words for each id, beyond which they are names or notes


class Features(NamedTuple):
    values: dict[str, np.ndarray]  # by name, [id]: floats with NaN, or texts with "", for missing
    notes: list[str]


def key(name: str) -> str:
    """What a table and its messages call a feature's column."""
    return f"feature {name!r}"


def set_apart(table: Table, names: Sequence[str]) -> None:
    """Rename their columns, so that a feature such as `month` is not taken for one of ours."""
    for name in names:
        if name in table.columns:
            table.columns[key(name)] = table.columns.pop(name)


def spread(table: Table, names: Sequence[str], missing: Collection[str]) -> None:
    """Fill the empty cells of an id that has just one value, so that any row can be dropped."""
    ids = table.columns["id"]
    for title in map(key, names):
        missing_codes.blank(table, title, missing, ())
        codes, texts = table.columns[title]
        given = _are_given(table.columns[title])
        only = np.full(len(ids.texts), -1)
        only[ids.codes[given]] = codes[given]
        only[ids.codes[given & (codes != only[ids.codes])]] = -1
        table.columns[title] = Column(np.where(only[ids.codes] < 0, codes, only[ids.codes]), texts)


def read(
    table: Table,
    names: Sequence[str],
    missing: Collection[str],
    ids: Column | None,
    order: np.ndarray,
) -> Features:
    """Each id's first value, in this order of the rows. A later one may be an effect of calls."""
    values, notes, changing = {}, [], []
    for name in names:
        if ids is None:
            raise LipjaxError("features describe ids, so they need a column 'id'")
        missing_codes.blank(table, key(name), missing, ())
        column = table.columns[key(name)]
        given = order[_are_given(column)[order]]
        if not len(given):
            raise LipjaxError(f"the {key(name)} is empty in every row")
        first = np.full(len(ids.texts), -1)
        first[ids.codes[given[::-1]]] = given[::-1]
        if _is_numeric(column):
            by_row = numbers(table, key(name))
            values[name] = np.where(first < 0, np.nan, by_row[first])
            notes += missing_codes.sentinel_note(key(name), pd.unique(values[name]))
        else:
            by_row, texts = categories(column)
            notes += _words_note(name, texts)
            values[name] = np.where(first < 0, "", np.array(texts, object)[by_row[first]])
        if (by_row[given] != by_row[first][ids.codes[given]]).any():
            changing.append(repr(name))
    if changing:
        notes.append(f"{listing(changing)} can change within an id. Its earliest value was used")
    return Features(values, notes)


def _words_note(name: str, texts: list[str]) -> list[str]:
    words = [repr(text) for text in texts if text and not _looks_numeric(text)]
    if len(words) >= sum(map(bool, texts)) / 2:
        return []
    return [
        f"the {key(name)} was read as categories, because it has {listing(words, 4)} among its "
        f"numbers. If that stands for a missing value, name it in --missing"
    ]


def _are_given(column: Column) -> np.ndarray:
    return np.array([bool(text) for text in column.texts])[column.codes]


def numbers(table: Table, name: str) -> np.ndarray:
    """[row], with NaN for an empty cell."""
    return table.numbers([name])[name]


def categories(column: Column) -> Column:
    """Case and spacing make no difference."""
    texts = [cells.as_whole(" ".join(text.casefold().split())) for text in column.texts]
    return Column.merged(column.codes, texts)


def _is_numeric(column: Column) -> bool:
    """All numbers, or so nearly that the rest must be refused and not make each a category."""
    texts = [text for text in column.texts if text]
    count = sum(map(_looks_numeric, texts))
    return count == len(texts) or count > max(_MANY_LEVELS, _MOSTLY * len(texts))


def _looks_numeric(text: str) -> bool:
    try:
        cells.number(text, {"."})
    except ValueError:
        return False
    return True


def unused_note(sample: dict[str, list[str]]) -> list[str]:
    """A line on the unread columns that stay the same within ids, and differ between them."""
    if "id" not in sample:
        return []
    frame, found = pd.DataFrame(sample), []
    for title in frame.columns.drop("id"):
        pairs = frame.loc[frame[title] != "", ["id", title]].drop_duplicates()
        n_ids, levels = pairs["id"].nunique(), pairs[title].unique().tolist()
        is_steady = _MOSTLY * len(pairs) <= n_ids
        are_names = len(levels) > max(_OWN_LEVELS * n_ids, 4) and not all(
            map(_looks_numeric, levels)
        )
        is_row_number = not title or title.startswith("Unnamed:")
        if len(levels) > 1 and is_steady and not are_names and not is_row_number:
            found.append(title)
    if not found:
        return []
    return [
        f"columns that seem to describe people were not used: {listing(map(repr, found))}. To let "
        f"the model depend on them, name them in --features"
    ]
