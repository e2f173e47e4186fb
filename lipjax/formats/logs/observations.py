"""A log of observations: `id, time, state, action, reward`, or `state, action, next_state, reward`.

Nothing here depends on the order of the rows: types, ids and states are sorted.
"""

import math
import numbers
import os
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from lipjax.checks import spellings
from lipjax.errors import LipjaxError, listing, unknown, warn
from lipjax.formats import size_limits
from lipjax.formats.logs import times
from lipjax.formats.tabular import cells, tables
from lipjax.formats.tabular.columns import Column, Table

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, object]
Rewards: TypeAlias = Mapping[str, float] | Mapping[int, float]

_TIMES = ("time", "date", "timestamp", "period", "step", "t", "day", "week", "month")
_OPTIONAL = ("id", *_TIMES, "year", "next_state", "reward", "type", "count", "probability")
_NUMERIC = (*_TIMES, "reward", "count")
_MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "<na>"})
_LARGEST = 1e100  # of a reward or a count, so that sums of squares stay finite


class Log(NamedTuple):
    """The rows that have a state and an action. Flat states run type by type."""

    types: list[str]
    typed: bool  # whether it had that column
    states: list[tuple[str, ...]]  # [type]: labels
    ids: list[str]  # empty without that column
    type_of_id: np.ndarray  # [id]
    arm: np.ndarray | None  # [row]: positions in `ids`
    state: np.ndarray  # [row]: flat
    action: np.ndarray  # [row]
    moved: np.ndarray  # [row]: the next flat state, or −1 if it was not seen
    reward: np.ndarray  # [row]: NaN if it was not seen
    weight: np.ndarray  # [row]: the observations that it stands for
    by_state: np.ndarray | None  # [flat state]: the rewards, where they were given so
    period: str | None  # in words, where times made the transitions
    breaks: int  # in trajectories, where a period was missed


def place_of(source: Source) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else "the log"


def read(
    source: Source,
    encoding: str | None = None,
    rewards: Rewards | None = None,
    period: times.Period = None,
) -> Log:
    """`rewards` gives them by state, in place of a column. `period` is that of `times.steps`."""
    table = _table(source, encoding)
    ids = _sorted(table.labels("id")) if "id" in table.columns else None
    one_type = Column(np.zeros(len(table.lines), np.int8), ["arm"])
    types = _sorted(table.labels("type")) if "type" in table.columns else one_type
    type_of_id = np.zeros(0, int) if ids is None else _type_of_id(table, ids, types)
    labels, state, moved = _states(table, types)
    _warn_of_twins(place_of(source), labels)
    action, time = _actions(table), _time_column(table)
    words, breaks = None, 0
    if moved is None:
        if ids is None or time is None:
            lacking = listing(name for name, own in (("id", ids), ("time", time)) if own is None)
            raise LipjaxError(
                f"a log needs the columns id and time, or else next_state. Missing: {lacking}"
            )
        who, when = table.columns["id"].codes, times.read(table, time)
        times.check_years(table, time, who, when)
        steps = times.steps(table, who, when, period)
        moved = np.full(len(state), -1, state.dtype)
        moved[steps.order[:-1][steps.linked]] = state[steps.order[1:][steps.linked]]
        words, breaks = steps.period, steps.breaks
        del steps, when
    elif ids is not None and time is not None:
        times.in_order(table, table.columns["id"].codes, times.read(table, time))
    by_state = None if rewards is None else _by_state(rewards, labels)
    reward = _rewards(table) if by_state is None else by_state[state]
    weight = _weights(table)
    _warn_of_gaps(table, place_of(source), state, action, moved, reward)
    used = (state >= 0) & (action >= 0) & (weight > 0)
    if not (used & (moved >= 0)).any():
        raise LipjaxError("no row has a state, an action and a next state")
    if np.isnan(reward[used]).all():
        raise LipjaxError(f"no row has a reward. {_GIVE_REWARDS}")
    kept = slice(None) if used.all() else used
    return Log(
        types=types.texts,
        typed=types is not one_type,
        states=labels,
        ids=[] if ids is None else ids.texts,
        type_of_id=type_of_id,
        arm=None if ids is None else ids.codes[kept],
        state=state[kept],
        action=action[kept],
        moved=moved[kept],
        reward=reward[kept],
        weight=weight[kept],
        by_state=by_state,
        period=words,
        breaks=breaks,
    )


_GIVE_REWARDS = "Add a column 'reward', or give rewards by state, as in --rewards well=1,ill=0"


def _table(source: Source, encoding: str | None) -> Table:
    try:
        given = Path(source) if isinstance(source, str | os.PathLike) else pd.DataFrame(source)
    except (TypeError, ValueError) as error:
        raise LipjaxError(f"it does not make a table ({error})") from None
    table = tables.read(given, ("state", "action"), _OPTIONAL, encoding, _NUMERIC)
    table.drop_empty(_OPTIONAL)
    if "probability" in table.columns and "count" not in table.columns:
        raise LipjaxError(
            "it has a column 'probability', so it is a model and not a log. See `lipjax index`"
        )
    return table


def _time_column(table: Table) -> str | None:
    present = [name for name in _TIMES if name in table.columns]
    if len(present) > 1 and present[0] == "time" and times.are_of_day(table, "time"):
        present = present[1:]
    if len(present) > 1:
        if "next_state" in table.columns:
            return None
        raise LipjaxError(
            f"each of the columns {listing(present)} could be the time. Keep the one that counts "
            f"the periods, and rename or remove the others"
        )
    return present[0] if present else None


def _in_order(texts: list[str]) -> list[str]:
    """By value if they are all numbers, and otherwise by the alphabet."""
    try:
        return sorted(texts, key=lambda text: (cells.number(text, {"."}), text))
    except ValueError:
        return sorted(texts)


def _sorted(column: Column) -> Column:
    texts = _in_order(column.texts)
    places = pd.Index(texts, dtype=object).get_indexer(column.texts).astype(np.int32)
    return Column(places[column.codes], texts)


def _type_of_id(table: Table, ids: Column, types: Column) -> np.ndarray:
    type_of = np.zeros(len(ids.texts), np.int32)
    type_of[ids.codes[::-1]] = types.codes[::-1]  # the first row's
    if (other := type_of[ids.codes] != types.codes).any():
        row = other.argmax()
        now, before = types.texts[types.codes[row]], types.texts[type_of[ids.codes[row]]]
        who = ids.texts[ids.codes[row]]
        raise table.fail_all(other, f"id {who!r} has the type {now!r}, but had {before!r} above")
    return type_of


def _states(
    table: Table, types: Column
) -> tuple[list[tuple[str, ...]], np.ndarray, np.ndarray | None]:
    """Each type's labels, and the flat state and next state [row], with −1 for a missing one."""
    names = [name for name in ("state", "next_state") if name in table.columns]
    texts = {text for name in names for text in table.columns[name].texts}
    texts = {text for text in texts if text.lower() not in _MISSING}
    for name in names:
        column = table.columns[name]
        for text in cells.ERROR_VALUES.intersection(column.texts, texts):
            bad = column.codes == column.texts.index(text)
            raise table.fail_all(bad, f"the {name} is {text}, a spreadsheet's error value")
    # A column of whole numbers that once had a gap is written as 1.0 beside the other's 1.
    merge = len({cells.as_whole(text) for text in texts}) < len(texts)
    spelt = {text: cells.as_whole(text) if merge else text for text in texts}
    labels = _in_order(list(set(spelt.values())))
    number = {label: place for place, label in enumerate(labels)}
    sides = []
    for name in names:
        column = table.columns[name]
        own = np.array([number[spelt[text]] if text in spelt else -1 for text in column.texts])
        state = own[column.codes]
        codes, keys = pd.factorize(
            np.where(state < 0, -1, types.codes.astype(np.int64) * len(labels) + state)
        )
        sides.append((codes.astype(np.int32), keys))
    pairs = np.unique(np.concatenate([keys[keys >= 0] for _, keys in sides]))
    sizes = np.bincount(pairs // max(len(labels), 1), minlength=len(types.texts))
    if not sizes.all():
        raise LipjaxError(f"the state is empty in every row of {types.texts[sizes.argmin()]!r}")
    size_limits.check_sizes(sizes)
    flat = [pd.Index(pairs).get_indexer(keys).astype(np.int32)[codes] for codes, keys in sides]
    by_type = np.split(np.array(labels, object)[pairs % len(labels)], sizes.cumsum()[:-1])
    return [tuple(own) for own in by_type], flat[0], flat[1] if len(flat) > 1 else None


def _actions(table: Table) -> np.ndarray:
    """int8 [row], with −1 for a missing one."""

    def meaning(text: str) -> int | None:
        return -1 if text.lower() in _MISSING else spellings.action_of(text)

    return table.translated("action", meaning, spellings.ACTION_CHOICES).astype(np.int8)


def _rewards(table: Table) -> np.ndarray:
    if "reward" not in table.columns:
        raise LipjaxError(f"it gives no rewards. {_GIVE_REWARDS}")
    column = table.columns["reward"]
    texts = ["" if text.lower() in _MISSING else text for text in column.texts]
    table.columns["reward"] = Column(column.codes, texts)
    reward = table.numbers(["reward"])["reward"]
    if (bad := np.abs(reward) > _LARGEST).any():
        raise table.fail_all(bad, "the reward is too large")
    return reward


def _weights(table: Table) -> np.ndarray:
    if "count" not in table.columns:
        return np.broadcast_to(1.0, len(table.lines))
    if "next_state" not in table.columns:
        raise LipjaxError("a column 'count' counts transitions, so it needs a column 'next_state'")
    count = table.numbers(["count"])["count"]
    if not (valid := (count >= 0) & (count <= _LARGEST) & (count == np.floor(count))).all():
        raise table.fail_all(~valid, "the count is not a whole number from 0 up")
    return count


def _by_state(rewards: Rewards, labels: list[tuple[str, ...]]) -> np.ndarray:
    """[flat state]. A reward for a state that the log never shows is most likely a slip."""
    if not hasattr(rewards, "items"):
        raise LipjaxError("rewards must give a number for each state, as in {'well': 1, 'ill': 0}")
    flat = [label for own in labels for label in own]
    given: dict[str, float] = {}
    for state, reward in rewards.items():
        if not (isinstance(reward, numbers.Real) and math.fabs(reward) <= _LARGEST):
            raise LipjaxError(f"the reward of state {state!r} is {reward!r}, not a finite number")
        given[cells.as_whole(cells.canonical(str(state)))] = float(reward)
    known = {cells.as_whole(label): label for label in flat}
    strangers = [state for state in given if state not in known]
    if lacking := [repr(label) for state, label in known.items() if state not in given]:
        if strangers:
            raise unknown("state in the rewards:", strangers[0], known.values())
        raise LipjaxError(f"the rewards leave out the states {listing(lacking)}")
    if strangers:
        warn(
            f"the log never shows the states {listing(map(repr, strangers))}, so they are left out"
        )
    return np.array([given[cells.as_whole(label)] for label in flat])


def _warn_of_twins(place: str, labels: list[tuple[str, ...]]) -> None:
    """A slip in typing makes a state of its own, which takes observations from the real one."""
    twins: dict[str, None] = {}
    for states in dict.fromkeys(labels):
        first: dict[str, str] = {}
        for label in states:
            bare = " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".\0")
            if first.setdefault(bare, label) != label:
                twins[f"{first[bare]!r} and {label!r}"] = None
    if twins:
        warn(f"{place}: these look alike, but were read as different states: {listing(twins, 6)}")


def _warn_of_gaps(
    table: Table,
    place: str,
    state: np.ndarray,
    action: np.ndarray,
    moved: np.ndarray,
    reward: np.ndarray,
) -> None:
    """A trajectory's last row needs only its state, so nothing is said of that."""
    followed = (state >= 0) & (moved >= 0)
    for lacking, what in (
        (state < 0, "no state, and count as missed periods"),
        (followed & (action < 0), "no action, and make no step"),
        (followed & (action >= 0) & np.isnan(reward), "no reward, and count only as transitions"),
    ):
        if lacking.any():
            lines = table.lines[lacking]
            shown = listing(lines[:8]) + (", …" if len(lines) > 8 else "")
            warn(f"{place}: {table.unit}s {shown} ({len(lines):,} in all) have {what}")
