"""A table of individual arms: `id`, `state` and, where there are several types, `type`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from lipjax.bandit import Bandit
from lipjax.errors import LipjaxError, unknown
from lipjax.formats.tabular import cells, tables
from lipjax.formats.tabular.columns import Table

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, object]


def read(source: Source, encoding: str | None = None) -> Table:
    """From a file, or from anything that makes a DataFrame."""
    try:
        given = Path(source) if isinstance(source, str | os.PathLike) else pd.DataFrame(source)
    except (TypeError, ValueError) as error:
        raise LipjaxError(f"it does not make a table ({error})") from None
    table = tables.read(given, ("id", "state"), ("type",), encoding)
    ids = table.labels("id")
    if len(ids.texts) < len(ids.codes):
        repeated = pd.Index(ids.codes).duplicated()
        code = ids.codes[repeated.argmax()]
        earlier = f"{table.unit} {table.lines[table.first_row('id', code)]}"
        raise table.fail_all(repeated, f"duplicate id {ids.texts[code]!r}: it is also on {earlier}")
    return table


def flat_states(table: Table, bandit: Bandit) -> np.ndarray:
    """[row]: each arm's flat state."""
    states, types = table.labels("state"), _types(table, bandit)
    # Types mostly share their states, so each list of labels is searched only once.
    lists: dict[tuple[str, ...], int] = {}
    list_of = np.array([lists.setdefault(arm.states, len(lists)) for arm in bandit.arms])[types]
    rows_of = pd.Series(list_of).groupby(list_of).indices
    local = np.empty(len(types), int)
    for labels, number in lists.items():
        if number in rows_of:
            codes, used = pd.factorize(states.codes[rows_of[number]])
            local[rows_of[number]] = _positions([states.texts[c] for c in used], labels)[codes]
    if (bad := local < 0).any():
        row = bad.argmax()
        choices = bandit.arms[types[row]].states
        raise table.fail_all(bad, unknown("state", states.texts[states.codes[row]], choices))
    return bandit.offsets[types] + local


def _types(table: Table, bandit: Bandit) -> np.ndarray:
    """[row]: each arm's type."""
    if len(bandit.arms) == 1:
        return np.zeros(len(table.lines), int)
    names = [arm.name for arm in bandit.arms]
    if "type" not in table.columns:
        # Where each arm is a type of its own, its id says which.
        types = _positions(table.columns["id"].texts, names)
        if len(types) != len(names) or (types < 0).any():
            raise LipjaxError(f"the model has {len(names):,} types, so a column 'type' is needed")
        return types
    column = table.labels("type")
    types = _positions(column.texts, names)
    if (types < 0).any() and all(name == f"arm {k}" for k, name in enumerate(names)):
        numbers = _positions(column.texts, [str(k) for k in range(len(names))])
        types = np.maximum(types, numbers)
    types = types[column.codes]
    if (bad := types < 0).any():
        raise table.fail_all(bad, unknown("type", column.texts[column.codes[bad.argmax()]], names))
    return types


def _positions(texts: Sequence[str], labels: Sequence[str]) -> np.ndarray:
    """[text]: its place among the labels, or −1. Failing an exact match, 1.0 matches 1."""
    places = dict(zip(map(cells.canonical, labels), range(len(labels)), strict=True))
    found = np.array([places.get(text, -1) for text in texts])
    if (found < 0).any():
        wholes = {cells.as_whole(label): place for label, place in places.items()}
        if len(wholes) == len(places):
            found = np.array([wholes.get(cells.as_whole(text), -1) for text in texts])
    return found
