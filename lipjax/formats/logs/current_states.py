"""Today's table: `id`, `state` and perhaps `type`, `eligible` and a model's features."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lipjax.bandit import Bandit
from lipjax.checks import spellings
from lipjax.errors import LipjaxError, listing, unknown
from lipjax.formats.logs import features, missing_codes
from lipjax.formats.logs.observations import Source, as_table
from lipjax.formats.tabular import cells, tables
from lipjax.formats.tabular.columns import Table


def read(source: Source, encoding: str | None = None, described: Sequence[str] = ()) -> Table:
    """From a file, or from anything that makes a DataFrame. `described` are a model's features."""
    lowered = {name.lower() for name in described}
    optional = [name for name in ("type", "eligible") if name not in lowered]
    table = tables.read(as_table(source), ("id", "state"), (*optional, *described), encoding)
    table.drop_empty(["eligible", *described])
    features.set_apart(table, described)
    ids = table.labels("id")
    if len(ids.texts) < len(ids.codes):
        repeated = pd.Index(ids.codes).duplicated()
        code = ids.codes[repeated.argmax()]
        earlier = f"{table.unit} {table.lines[table.first_row('id', code)]}"
        raise table.fail_all(repeated, f"duplicate id {ids.texts[code]!r}: it is also on {earlier}")
    return table


class Eligible(NamedTuple):
    flags: np.ndarray  # bool [row]
    notes: list[str]


def eligible(table: Table) -> Eligible:
    if "eligible" not in table.columns:
        return Eligible(np.ones(len(table.lines), bool), [])
    words = {"": np.nan, "eligible": 1, "ineligible": 0, "not eligible": 0}

    def meaning(text: str) -> float | None:
        return words.get(text.lower(), spellings.truth_of(text))

    values = table.translated("eligible", meaning, "true or false, yes or no, 1 or 0")
    blank = table.lines[np.isnan(values)]
    note = f"eligible is empty on {table.unit} {listing(blank, 8)}, and was taken to be true"
    return Eligible(values != 0, [note] if len(blank) else [])


def described(
    table: Table, levels: Mapping[str, Sequence[str]], missing: Collection[str]
) -> features.Features:
    """Those of these features that the table has, [row]. A number has no `levels`."""
    values, notes = {}, []
    for name, known in levels.items():
        if (title := features.key(name)) not in table.columns:
            notes.append(f"there is no column {name!r}, so newcomers count as average in that")
            continue
        missing_codes.blank(table, title, missing, ())
        if not known:
            values[name] = features.numbers(table, title)
            continue
        codes, texts = features.categories(table.columns[title])
        values[name] = np.array(texts, object)[codes]
        if strangers := [repr(text) for text in texts if text and text not in known]:
            notes.append(
                f"the model has no {name} {listing(strangers, 6)}, so that counts as average"
            )
    return features.Features(values, notes)


def flat_states(table: Table, bandit: Bandit, types: np.ndarray) -> np.ndarray:
    """[row]: each arm's flat state, given its type."""
    states = table.labels("state")
    # Types mostly share their states, so each list of labels is searched only once.
    lists: dict[tuple[str, ...], int] = {}
    list_of = np.array([lists.setdefault(arm.states, len(lists)) for arm in bandit.arms])[types]
    rows_of = pd.Series(list_of).groupby(list_of).indices
    local = np.empty(len(types), int)
    for labels, number in lists.items():
        if number in rows_of:
            codes, used = pd.factorize(states.codes[rows_of[number]])
            local[rows_of[number]] = positions([states.texts[c] for c in used], labels)[codes]
    if (bad := local < 0).any():
        row = bad.argmax()
        choices = bandit.arms[types[row]].states
        raise table.fail_all(bad, unknown("state", states.texts[states.codes[row]], choices))
    return bandit.offsets[types] + local


def types(table: Table, names: Sequence[str]) -> np.ndarray:
    """[row]: each arm's type, among these."""
    if len(names) == 1:
        return np.zeros(len(table.lines), int)
    if "type" not in table.columns:
        # Where each arm is a type of its own, its id says which.
        types = positions(table.columns["id"].texts, names)
        if (types < 0).any():
            raise LipjaxError(f"the model has {len(names):,} types, so a column 'type' is needed")
        return types
    column = table.labels("type")
    types = positions(column.texts, names)
    if (types < 0).any() and all(name == f"arm {k}" for k, name in enumerate(names)):
        numbers = positions(column.texts, [str(k) for k in range(len(names))])
        types = np.maximum(types, numbers)
    types = types[column.codes]
    if (bad := types < 0).any():
        raise table.fail_all(bad, unknown("type", column.texts[column.codes[bad.argmax()]], names))
    return types


def positions(texts: Sequence[str], labels: Sequence[str]) -> np.ndarray:
    """[text]: its place among the labels, or −1. Failing an exact match, 1.0 matches 1."""
    places = dict(zip(map(cells.canonical, labels), range(len(labels)), strict=True))
    found = np.array([places.get(text, -1) for text in texts])
    if (found < 0).any():
        wholes = {cells.as_whole(label): place for label, place in places.items()}
        if len(wholes) == len(places):
            found = np.array([wholes.get(cells.as_whole(text), -1) for text in texts])
    return found
