"""A log of observations: `id, time, state, action, reward`, or `state, action, next_state, reward`.

Within a row the state comes first, then the action, then the reward. Nothing here depends on the
order of the rows: types, ids and states are sorted.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from lipjax.checks import ACTIONS
from lipjax.errors import LipjaxError, listing, warn
from lipjax.formats.logs import features, labels, log_rewards, missing_codes, periods, times
from lipjax.formats.logs.endings import Endings
from lipjax.formats.tabular import tables
from lipjax.formats.tabular.columns import Column, Table

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, object]

_TIMES = ("time", "date", "timestamp", "period", "step", "t", "day", "week", "month")
_LESSER_TIMES = ("quarter", "wave", "year")  # the first of them is the time if no other is there
_OPTIONAL = ("id", *_TIMES, *_LESSER_TIMES, "next_state", "reward", "type", "count", "probability")
_NUMERIC = (*_TIMES, "reward", "count")
_NO_FEATURES = ("id", "time", "state", "action", "next_state", "reward")
_SAMPLED = 3000  # rows that show whether an unread column describes people


class Conventions(NamedTuple):
    """What the user says of a log, beyond its file."""

    missing: tuple[str, ...] = ()  # codes, beside the usual ones
    actions: tuple[str, ...] | None = None  # labels, passive first
    action_precedes: bool = False  # whether a row's action came before its state
    features: tuple[str, ...] = ()  # columns
    final: tuple[str, ...] = ()  # states
    exit: str | None = None  # a state that every type has, whether or not it was seen


class Log(NamedTuple):
    """The rows that have a state and an action, by id and time if it has those. Flat states run
    type by type."""

    types: list[str]
    typed: bool  # whether it had that column
    states: list[tuple[str, ...]]  # [type]: labels
    actions: tuple[str, ...]  # labels: passive and active, unless there are more
    ids: list[str]  # empty without that column
    type_of_id: np.ndarray  # [id]
    arm: np.ndarray | None  # [row]: positions in `ids`
    state: np.ndarray  # [row]: flat
    action: np.ndarray  # [row]
    moved: np.ndarray  # [row]: the next flat state, or −1 if it was not seen
    reward: np.ndarray  # [row]: NaN if it was not seen
    weight: np.ndarray  # [row]: the observations that it stands for
    continued: np.ndarray | None  # bool [row]: whether the next row is its next step, given times
    by_state: np.ndarray | None  # [flat state]: the rewards, where they were given so
    idle_reward: np.ndarray  # [flat state]: the mean in rows that have no action, or NaN
    endings: Endings | None  # where times made the transitions
    period: str | None  # in words, likewise
    breaks: int  # in trajectories, where a period was missed
    features: dict[str, np.ndarray]  # by name, [id]
    unused_features: list[str]  # a note on them, if there are any

    @property
    def labels(self) -> list[str]:
        """[flat state]."""
        return [label for own in self.states for label in own]

    def columns(self) -> dict[str, np.ndarray]:
        """Its fields that run over rows."""
        names = "arm", "state", "action", "moved", "reward", "weight", "continued"
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def with_columns(self, columns: Mapping[str, Any]) -> "Log":
        return self._replace(**columns)

    def take(self, kept: np.ndarray | slice) -> "Log":
        return self.with_columns({name: own[kept] for name, own in self.columns().items()})


def place_of(source: Source) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else "the log"


def as_table(source: Source) -> Path | pd.DataFrame:
    try:
        return Path(source) if isinstance(source, str | os.PathLike) else pd.DataFrame(source)
    except (TypeError, ValueError) as error:
        raise LipjaxError(f"it does not make a table ({error})") from None


def read(
    source: Source,
    encoding: str | None = None,
    rewards: log_rewards.Rewards | None = None,
    period: float | str | None = None,
    conventions: Conventions = Conventions(),  # noqa: B008
) -> Log:
    """`rewards` gives them by state, in place of a column."""
    length = None if period is None else periods.Period.of(period)
    given = None if rewards is None else log_rewards.checked(rewards)
    table = _table(source, encoding, conventions.features)
    notes: list[str] = []
    try:
        stated = _with_states(table, given, conventions, notes)
        log = _log(stated, given, length, conventions, notes)
        if stated is not table and log.endings is not None and log.endings.early.any():
            return _with_stateless(log, table, stated, length, notes)
        return log
    finally:  # a note may well explain an error
        for note in notes:
            warn(f"{place_of(source)}: {note}")


def _table(source: Source, encoding: str | None, described: tuple[str, ...]) -> Table:
    if taken := [name for name in described if name.lower() in _NO_FEATURES]:
        raise LipjaxError(f"the column {taken[0]!r} cannot be a feature")
    lowered = {name.lower() for name in described}
    optional = [name for name in _OPTIONAL if name not in lowered]
    numeric = [name for name in _NUMERIC if name not in lowered]
    required = "state", "action", *described
    table = tables.read(as_table(source), required, optional, encoding, numeric, _SAMPLED)
    table.drop_empty(optional)
    features.set_apart(table, described)
    if "probability" in table.columns and "count" not in table.columns:
        raise LipjaxError(
            "it has a column 'probability', so it is a model and not a log. See `lipjax index`"
        )
    return table


def _with_states(
    table: Table, given: dict[str, float] | None, conventions: Conventions, notes: list[str]
) -> Table:
    """Codes for missing values become empty cells, and a row with no state is as if not there."""
    named = [*(given or ()), *conventions.final, *filter(None, [conventions.exit])]
    kept = {"state": named, "next_state": named, "action": conventions.actions or ()}
    if given is None:
        kept["reward"] = ()
    signs = {
        name: missing_codes.blank(table, name, conventions.missing, kept[name])
        for name in kept
        if name in table.columns
    }
    notes += missing_codes.signs_note(signs)
    state = table.columns["state"]
    if "" not in state.texts:
        return table
    if state.texts == [""]:
        raise LipjaxError("the state is empty in every row")
    blank = state.codes == state.texts.index("")
    notes += _rows_note(table, blank, "no state, and count as missed periods")
    if "id" in table.columns:
        features.spread(table, conventions.features, conventions.missing)
    return table.take(np.flatnonzero(~blank))


class _Sequence(NamedTuple):
    """How the rows follow each other."""

    order: np.ndarray | None  # the rows by id and then by time, if it has those
    steps: periods.Steps | None  # where times make the transitions


def _sequence(table: Table, ids: Column | None, period: periods.Period | None) -> _Sequence:
    time, clock = _time_columns(table)
    if "next_state" in table.columns:
        if ids is None or time is None or time in _LESSER_TIMES:
            return _Sequence(None, None)
        return _Sequence(times.in_order(table, ids, times.read(table, time, True, clock)), None)
    if ids is None or time is None:
        lacking = listing(name for name, own in (("id", ids), ("time", time)) if own is None)
        raise LipjaxError(
            f"a log needs the columns id and time, or else next_state. Missing: {lacking}"
        )
    when = times.read(table, time, period is not None, clock)
    times.check_years(table, time, ids.codes, when)
    steps = periods.steps(table, ids, when, period)
    return _Sequence(steps.order, steps)


def _log(
    table: Table,
    given: dict[str, float] | None,
    period: periods.Period | None,
    conventions: Conventions,
    notes: list[str],
) -> Log:
    ids = labels.in_order(table.labels("id")) if "id" in table.columns else None
    one_type = Column(np.zeros(len(table.lines), np.int8), ["arm"])
    types = labels.in_order(table.labels("type")) if "type" in table.columns else one_type
    type_of_id = np.zeros(0, int) if ids is None else labels.type_of_id(table, ids, types)
    states, state, moved = labels.states(table, types, conventions.exit)
    notes += labels.odd_states_note(states, [*(given or ()), *conventions.final])
    action = written = labels.actions(table, conventions.actions)
    order, steps = _sequence(table, ids, period)
    if steps is not None:
        notes += steps.notes
        earlier, later = steps.order[:-1][steps.linked], steps.order[1:][steps.linked]
        moved = _of_next_row(state, earlier, later)
        if conventions.action_precedes:
            action = _of_next_row(action, earlier, later)
        del earlier, later
    elif conventions.action_precedes or conventions.exit is not None:
        flag = "--action-precedes" if conventions.action_precedes else "--exit"
        raise LipjaxError(f"{flag} is for a log of id and time, without a column 'next_state'")
    assert moved is not None
    if given is None:
        by_state, reward = None, log_rewards.column(table)
        notes += missing_codes.sentinel_note("reward", pd.unique(reward))
        if conventions.action_precedes:
            reward = log_rewards.realigned(reward, state, written, action)
    else:
        by_state = log_rewards.by_state(given, states, conventions.exit, notes)
        reward = by_state[state]
    weight = _weights(table)
    # A trajectory's last row needs only its state, so nothing is said of that.
    notes += _rows_note(table, (moved >= 0) & (action < 0), "no action, and make no step")
    unpaid = (moved >= 0) & (action >= 0) & np.isnan(reward)
    notes += _rows_note(table, unpaid, "no reward, and count only as transitions")
    used = (action >= 0) & (weight > 0)
    if not (used & (moved >= 0)).any():
        raise LipjaxError("no row has a state, an action and a next state")
    if np.isnan(reward[used]).all():
        raise LipjaxError(f"no row has a reward. {log_rewards.GIVE_REWARDS}")
    if order is None:
        keys = [reward, weight, moved, action, state]
        order = np.lexsort(keys if ids is None else [*keys, ids.codes])
        is_timed = False
    else:
        is_timed = True
    described = features.read(table, conventions.features, conventions.missing, ids, order)
    notes += described.notes
    kept = order[used[order]]
    return Log(
        types=types.texts,
        typed=types is not one_type,
        states=states,
        actions=named if len(named := conventions.actions or ()) > 2 else ACTIONS,
        ids=[] if ids is None else ids.texts,
        type_of_id=type_of_id,
        arm=None if ids is None else ids.codes[kept],
        state=state[kept],
        action=action[kept],
        moved=moved[kept],
        reward=reward[kept],
        weight=weight[kept] if "count" in table.columns else weight[: len(kept)],
        continued=_continued(ids, order, used, state, moved) if ids and is_timed else None,
        by_state=by_state,
        idle_reward=log_rewards.mean_by_state(
            state[action < 0], reward[action < 0], sum(map(len, states))
        ),
        endings=Endings.of(ids, steps, used, state) if ids and steps else None,
        period=None if steps is None else steps.period,
        breaks=0 if steps is None else steps.breaks,
        features=described.values,
        unused_features=features.unused_note(table.sample),
    )


def _of_next_row(values: np.ndarray, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    found = np.full(len(values), -1, values.dtype)
    found[earlier] = values[later]
    return found


def _continued(
    ids: Column, order: np.ndarray, used: np.ndarray, state: np.ndarray, moved: np.ndarray
) -> np.ndarray:
    now, then = order[:-1], order[1:]
    follows = (ids.codes[now] == ids.codes[then]) & (moved[now] == state[then]) & used[then]
    return np.r_[follows, False][used[order]]


def _with_stateless(
    log: Log, whole: Table, stated: Table, period: periods.Period | None, notes: list[str]
) -> Log:
    """With the endings that the `whole` table shows, which has the rows with no state too."""
    assert log.endings is not None
    written = whole.columns["id"]
    is_known = pd.Index(written.texts).isin(stated.columns["id"].texts)
    if not is_known.all():  # such as a row of totals
        whole = whole.take(np.flatnonzero(is_known[written.codes]))
    try:
        ids = labels.in_order(whole.labels("id"))
        steps = _sequence(whole, ids, period).steps
    except LipjaxError:  # such rows need no valid id or time, and then show nothing
        return log
    if steps is None or steps.period != log.period:
        return log
    return log._replace(endings=log.endings.with_stateless(log.ids, ids.texts, steps, notes))


def _time_columns(table: Table) -> tuple[str | None, str | None]:
    """The column of times, and one that adds the time of day to its dates."""
    present, clock = [name for name in _TIMES if name in table.columns], None
    if len(present) > 1 and present[0] == "time" and times.are_of_day(table, "time"):
        clock = present.pop(0)
    if len(present) > 1:
        if "next_state" in table.columns:
            return None, None
        raise LipjaxError(
            f"each of the columns {listing(present)} could be the time. Keep the one that counts "
            f"the periods, and rename or remove the others"
        )
    present += [name for name in _LESSER_TIMES if name in table.columns]
    return next(iter(present), None), clock


def _weights(table: Table) -> np.ndarray:
    if "count" not in table.columns:
        return np.broadcast_to(1.0, len(table.lines))
    if "next_state" not in table.columns:
        raise LipjaxError("a column 'count' counts transitions, so it needs a column 'next_state'")
    count = table.numbers(["count"])["count"]
    if not (
        valid := (count >= 0) & (count <= log_rewards.LARGEST) & (count == np.floor(count))
    ).all():
        raise table.fail_all(~valid, "the count is not a whole number from 0 up")
    return count


def _rows_note(table: Table, lacking: np.ndarray, what: str) -> list[str]:
    lines = table.lines[lacking]
    if not len(lines):
        return []
    shown = listing(lines[:8]) + (", …" if len(lines) > 8 else "")
    return [f"{table.unit}s {shown} ({len(lines):,} in all) have {what}"]
