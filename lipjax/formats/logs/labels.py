"""A log's labels, numbered: its ids, types, states and actions."""

import unicodedata
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from lipjax.checks import spellings
from lipjax.errors import LipjaxError, listing
from lipjax.formats import size_limits
from lipjax.formats.logs import missing_codes
from lipjax.formats.tabular import cells
from lipjax.formats.tabular.columns import Column, Table

_MORE_ACTIONS = (
    "More than two actions need a name and a cost each, as in --actions none,text,visit "
    "--costs 0,1,5"
)


def plain(label: object) -> str:
    """The form in which a label that the user typed is compared with one of the log."""
    return cells.as_whole(cells.canonical(str(label)))


def _sorted(texts: list[str]) -> list[str]:
    """By value if they are all numbers, and otherwise by the alphabet."""
    try:
        return sorted(texts, key=lambda text: (cells.number(text, {"."}), text))
    except ValueError:
        return sorted(texts)


def in_order(column: Column) -> Column:
    texts = _sorted(column.texts)
    places = pd.Index(texts, dtype=object).get_indexer(column.texts).astype(np.int32)
    return Column(places[column.codes], texts)


def type_of_id(table: Table, ids: Column, types: Column) -> np.ndarray:
    type_of = np.zeros(len(ids.texts), np.int32)
    type_of[ids.codes[::-1]] = types.codes[::-1]  # the first row's
    if (other := type_of[ids.codes] != types.codes).any():
        row = other.argmax()
        now, before = types.texts[types.codes[row]], types.texts[type_of[ids.codes[row]]]
        who = ids.texts[ids.codes[row]]
        raise table.fail_all(other, f"id {who!r} has the type {now!r}, but had {before!r} above")
    return type_of


def states(
    table: Table, types: Column, common: str | None
) -> tuple[list[tuple[str, ...]], np.ndarray, np.ndarray | None]:
    """Each type's labels, and the flat state and next state [row], with −1 for a missing one.

    A type has the states that were seen in it, and the `common` one.
    """
    names = [name for name in ("state", "next_state") if name in table.columns]
    for name in names:
        column = table.columns[name]
        if errors := cells.ERROR_VALUES.intersection(column.texts):
            bad = column.codes == column.texts.index(min(errors))
            raise table.fail_all(bad, f"the {name} is {min(errors)}, a spreadsheet's error value")
    added = [] if common is None else [cells.canonical(common)]
    texts = {text for name in names for text in table.columns[name].texts if text}.union(added)
    # A column of whole numbers that once had a gap is written as 1.0 beside the other's 1.
    merge = len({cells.as_whole(text) for text in texts}) < len(texts)
    spelt = {text: cells.as_whole(text) if merge else text for text in texts}
    labels = _sorted(list(set(spelt.values())))
    places = {label: place for place, label in enumerate(labels)}
    number = {text: places[label] for text, label in spelt.items()}
    # The key of a type's state is type·len(labels) + label.
    first_keys = np.arange(len(types.texts)) * len(labels)
    sides = []
    for name in names:
        column = table.columns[name]
        state = np.array([number.get(text, -1) for text in column.texts])[column.codes]
        codes, keys = pd.factorize(np.where(state < 0, -1, first_keys[types.codes] + state))
        sides.append((codes.astype(np.int32), keys))
    found = [keys[keys >= 0] for _, keys in sides] + [first_keys + number[text] for text in added]
    pairs = np.unique(np.concatenate(found))
    sizes = np.bincount(pairs // len(labels))
    size_limits.check_sizes(sizes)
    flat = [pd.Index(pairs).get_indexer(keys).astype(np.int32)[codes] for codes, keys in sides]
    by_type = np.split(np.array(labels, object)[pairs % len(labels)], sizes.cumsum()[:-1])
    return [tuple(own) for own in by_type], flat[0], flat[1] if len(flat) > 1 else None


def odd_states_note(by_type: list[tuple[str, ...]], meant: Collection[str]) -> list[str]:
    """A slip in typing, or a code for a missing value, makes a state of its own. The user has
    named the states that are `meant`."""
    twins: dict[str, None] = {}
    for own in dict.fromkeys(by_type):
        first: dict[str, str] = {}
        for label in own:
            bare = " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".\0")
            if first.setdefault(bare, label) != label:
                twins[f"{first[bare]!r} and {label!r}"] = None
    notes = missing_codes.odd_labels_note({x for own in by_type for x in own}, meant)
    if twins:
        notes.append(f"these look alike, but were read as different states: {listing(twins, 6)}")
    return notes


def check_actions(given: Sequence[str], has_costs: bool) -> None:
    if len(given) > 2 and not has_costs:
        raise LipjaxError(f"{len(given)} actions are named: {listing(given)}. {_MORE_ACTIONS}")
    if len({plain(label).casefold() for label in given}) < max(len(given), 2):
        how_many = "two " if len(given) <= 2 else ""
        raise LipjaxError(
            f"name {how_many}different actions, passive first, as in --actions none,call"
        )


def actions(table: Table, given: Sequence[str] | None) -> np.ndarray:
    """int8 [row], with −1 for a missing one. `given` are their labels, passive first."""
    named = {plain(label).casefold(): action for action, label in enumerate(given or ())}

    def meaning(text: str) -> int | None:
        if (word := plain(text).casefold()) in named:
            return named[word]
        if not text:
            return -1
        return None if given else spellings.action_of(text)

    choices = " or ".join(map(repr, given)) if given else spellings.ACTION_CHOICES
    seen = {plain(text).casefold() for text in table.columns["action"].texts if text}
    if len(seen) > 2 >= len(named):
        choices += f". It has {listing(map(repr, sorted(seen)), 6)}. {_MORE_ACTIONS}"
    elif not given:
        choices += ". Name other labels, passive first, as in --actions none,call"
    return table.translated("action", meaning, choices).astype(np.int8)
