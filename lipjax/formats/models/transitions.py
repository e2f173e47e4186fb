"""Models as tables, one transition a row: type, state, action, next_state, probability, reward."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from lipjax import rows
from lipjax.bandit import Arm, Bandit
from lipjax.checks import ACTIONS, RowError, spellings
from lipjax.errors import LipjaxError, listing, warn
from lipjax.formats import size_limits
from lipjax.formats.models.contents import ModelContents, with_initial_laws
from lipjax.formats.tabular import cells, state_labels, tables
from lipjax.formats.tabular.columns import Column, Table

_REQUIRED = ("state", "action", "next_state", "reward")
_OVER_TIME = ("horizon", "discount", "initial")
_OPTIONAL = ("type", "probability", "count", "share", "budget", "at_most", *_OVER_TIME)
_NUMERIC = ("probability", "count", "reward", "share", "budget", *_OVER_TIME)
_LARGEST = {"probability": 1.0001, "count": 1e300}  # 1 but for rounding, and what can be summed


class _Entries(NamedTuple):
    """A table's rows, with its (type, state) pairs numbered as flat states."""

    types: Column
    targets: Column
    labels: np.ndarray  # [flat state]
    sizes: np.ndarray  # [type]
    flat: np.ndarray  # [table row]
    action: np.ndarray  # [table row]
    target: np.ndarray  # [table row]: the next flat state, or −1 if it has no rows of its own

    def pair(self, k: int, state: str, u: int) -> str:
        return f"state {state!r} of type {self.types.texts[k]!r}, {ACTIONS[u]} action"


def read(source: Path | pd.DataFrame, encoding: str | None) -> ModelContents:
    table = tables.read(source, _REQUIRED, _OPTIONAL, encoding, _NUMERIC)
    table.drop_empty(_OPTIONAL)
    if {"probability", "count"} <= table.columns.keys():
        place = source if isinstance(source, Path) else "the DataFrame"
        warn(f"{place} has both probabilities and counts. The counts were ignored")
        del table.columns["count"]
    values = table.numbers(_NUMERIC)
    kind = "count" if "count" in values else "probability"
    if kind not in values:
        raise LipjaxError(
            "the table needs a column 'probability', or else 'count'. If each row is one "
            "observation, use `lipjax estimate`"
        )
    weight = values[kind]
    reward = np.where(weight == 0, 0, values["reward"])
    hint = ". Write 35% or 0.35, not 35" if kind == "probability" else ""
    for bad, problem in (
        (np.isnan(weight), f"the {kind} is empty"),
        (weight < 0, f"the {kind} is negative"),
        (weight > _LARGEST[kind], f"the {kind} is too large{hint}"),
        (np.isnan(reward), "the reward is empty. Write 0 if there is none"),
    ):
        if bad.any():
            raise table.fail_all(bad, problem)
    one_type = Column(np.zeros(len(weight), int), ["arm"])
    types = table.labels("type") if "type" in table.columns else one_type
    entries = _entries(table, types)
    found = ModelContents(_arms(table, entries, weight, reward, kind == "count"))
    if "initial" in values:
        laws = _initial(table, entries, values["initial"])
        found = found._replace(arms=with_initial_laws(found.arms, laws))
    if "share" in values:
        found = found._replace(shares=_one_each(table, types, values["share"], "share"))
    for name in "budget", "horizon", "discount":
        if name in values:
            found = found._replace(**{name: _one_each(table, one_type, values[name], name).item()})
    if "at_most" in table.columns:
        words = table.translated("at_most", _truth_if_given, "true or false")
        found = found._replace(at_most=bool(_one_each(table, one_type, words, "at_most")[0]))
    return found


def _truth_if_given(text: str) -> float | None:
    return spellings.truth_of(text) if text else np.nan


def _initial(table: Table, entries: _Entries, values: np.ndarray) -> list[np.ndarray]:
    """[type][state]: the probability of starting in a row's `state`, which is 0 if all its cells
    are empty. A type with only empty cells gets NaN."""
    type_of = np.repeat(np.arange(len(entries.sizes)), entries.sizes)
    is_given = np.bincount(entries.flat, ~np.isnan(values)) > 0
    states = Column(entries.flat, entries.labels.tolist())
    law = _one_each(table, states, np.where(is_given[entries.flat], values, 0), "initial chance")
    law[np.bincount(type_of, is_given)[type_of] == 0] = np.nan
    return np.split(law, entries.sizes.cumsum()[:-1])


def _one_each(table: Table, groups: Column, values: np.ndarray, name: str) -> np.ndarray:
    """The value that each group's rows agree on. Some of them may leave it empty."""
    given = np.flatnonzero(~np.isnan(values))
    agreed = np.full(len(groups.texts), np.nan)
    present, first = np.unique(groups.codes[given], return_index=True)
    agreed[present] = values[given[first]]
    differing = given[values[given] != agreed[groups.codes[given]]]
    if len(differing):
        row = differing[0]
        before = agreed[groups.codes[row]]
        raise table.fail(row, f"the {name} is {values[row]:g}, but was {before:g} above")
    if (lacking := np.isnan(agreed)).any():
        problem = f"this type has no {name}"
        if lacking.sum() > 1:
            names = listing((repr(groups.texts[k]) for k in np.flatnonzero(lacking)), 8)
            problem += f". {lacking.sum():,} types have none: {names}"
        raise table.fail(lacking[groups.codes].argmax(), problem)
    return agreed


def _entries(table: Table, types: Column) -> _Entries:
    """Flat states run type by type, and within a type in order of first appearance."""
    states, targets = table.labels("state"), table.labels("next_state")
    action = table.translated("action", spellings.action_of, spellings.ACTION_CHOICES)
    states, targets = state_labels.unified(types.codes, states, action, targets)
    # A pair's key is type·base + state, with one spare code for labels that are no state.
    base = len(states.texts) + 1
    start = types.codes.astype(np.int64) * base
    keys = pd.unique(start + states.codes)
    keys = pd.Index(keys[np.argsort(keys // base, kind="stable")])
    sizes = np.bincount(keys // base)
    size_limits.check_sizes(sizes)
    as_state = pd.Index(states.texts, dtype=object).get_indexer(targets.texts)
    as_state[as_state < 0] = base - 1
    flat = keys.get_indexer(start + states.codes)
    target = keys.get_indexer(start + as_state[targets.codes])
    labels = np.array(states.texts, object)[keys % base]
    return _Entries(types, targets, labels, sizes, flat, action, target)


def _check_repeats(table: Table, entries: _Entries, row: np.ndarray) -> None:
    targets = entries.targets
    keys = row * len(targets.texts) + targets.codes
    if (np.diff(np.sort(keys)) > 0).all():
        return
    repeated = pd.Index(keys).duplicated()
    at = repeated.argmax()
    pair = entries.pair(
        entries.types.codes[at], entries.labels[entries.flat[at]], entries.action[at]
    )
    earlier = f"{table.unit} {table.lines[(keys == keys[at]).argmax()]}"
    what = f"{pair}, to {targets.texts[targets.codes[at]]!r}"
    raise table.fail_all(repeated, f"duplicated transition: {what}, is also on {earlier}")


def _check_observed(
    table: Table, entries: _Entries, weight: np.ndarray, totals: np.ndarray, counted: bool
) -> None:
    """Every state needs rows under both actions, including one that is only ever reached."""
    kinds, targets = entries.types.codes, entries.targets
    reached = np.flatnonzero((entries.target < 0) & (weight > 0))
    empty = np.argwhere(totals.reshape(-1, rows.N_ACTIONS) == 0).tolist()
    if not len(reached) and not empty:
        return
    strangers = dict.fromkeys((kinds[at], targets.texts[targets.codes[at]]) for at in reached)
    type_of = np.repeat(np.arange(len(entries.sizes)), entries.sizes)
    pairs = [(k, state, u) for k, state in strangers for u in range(rows.N_ACTIONS)]
    pairs += [(type_of[x], entries.labels[x], u) for x, u in empty]
    if len(reached):
        at, (k, state, _) = reached[0], pairs[0]
        problem = (
            f"the next state {state!r} of type {entries.types.texts[k]!r} has no rows of its own: "
            f"neither action was observed there"
        )
    else:
        at = (entries.flat == empty[0][0]).argmax()
        cause = "was never observed" if counted else "has no transitions"
        problem = f"{entries.pair(*pairs[0])}, {cause}"
    shown = listing((f"({entries.types.texts[k]}, {x}, {ACTIONS[u]})" for k, x, u in pairs), 8)
    amount = "1 pair of state and action is" if len(pairs) == 1 else f"{len(pairs):,} pairs are"
    problem += f". In all, {amount} unseen, as (type, state, action): {shown}"
    raise table.fail(at, f"{problem}. `lipjax estimate` can fill in what a log never showed")


def _arms(
    table: Table, entries: _Entries, weight: np.ndarray, reward: np.ndarray, counted: bool
) -> list[Arm]:
    kinds, sizes = entries.types.codes, entries.sizes
    row = rows.of(entries.flat, entries.action)
    totals = np.bincount(row, weight, rows.count(len(entries.labels)))
    _check_repeats(table, entries, row)
    _check_observed(table, entries, weight, totals, counted)
    # Averaging around one of the row's own rewards keeps a constant reward exact.
    used, rewards = weight > 0, np.zeros(len(totals))
    rewards[row[used]] = reward[used]
    with np.errstate(all="ignore"):
        rewards += np.bincount(row, weight / totals[row] * (reward - rewards[row]), len(totals))
    probability = weight / totals[row] if counted else weight

    # All types' matrices lie end to end in one array.
    offsets, lengths = sizes.cumsum() - sizes, rows.N_ACTIONS * sizes**2
    begins = lengths.cumsum() - lengths
    local_row = rows.of(entries.flat - offsets[kinds], entries.action)
    position = begins[kinds] + local_row * sizes[kinds] + entries.target - offsets[kinds]
    dense = np.zeros(lengths.sum())
    dense[position[used]] = probability[used]

    arms = np.empty(len(sizes), object)
    names = np.array(entries.types.texts, object)
    for states, members in _by_labels(entries.labels, offsets, sizes).items():
        size = len(states)
        p = dense[begins[members, None] + np.arange(lengths[members[0]])]
        p = p.reshape(-1, size, rows.N_ACTIONS, size)
        r = rewards.reshape(-1, rows.N_ACTIONS)[offsets[members, None] + np.arange(size)]
        try:
            batch = Arm.batch(p, r, names=names[members].tolist(), states=states)
        except RowError as error:
            j, x, u = error.place
            raise table.fail((row == rows.of(offsets[members[j]] + x, u)).argmax(), error) from None
        arms[members] = np.fromiter(batch, object)
    return list(arms)


def _by_labels(
    labels: np.ndarray, offsets: np.ndarray, sizes: np.ndarray
) -> dict[tuple[str, ...], np.ndarray]:
    """The types that have each list of states, and so can be checked in one batch."""
    first = labels[: sizes[0]]
    if (sizes == sizes[0]).all() and (labels.reshape(len(sizes), -1) == first).all():
        return {tuple(first): np.arange(len(sizes))}
    groups: dict[tuple[str, ...], list[int]] = {}
    for k, (begin, size) in enumerate(zip(offsets.tolist(), sizes.tolist(), strict=True)):
        groups.setdefault(tuple(labels[begin : begin + size]), []).append(k)
    return {states: np.array(members) for states, members in groups.items()}


def encode(bandit: Bandit) -> bytes:
    lines = []
    rule = bandit.budget, str(bandit.at_most).lower(), *bandit.criterion.given.values()
    has_initial = any(arm.initial is not None for arm in bandit.arms)
    for arm, share in zip(bandit.arms, bandit.shares.tolist(), strict=True):
        for label in arm.name, *arm.states:
            if not label or label != cells.canonical(label.strip()) or label in cells.ERROR_VALUES:
                raise LipjaxError(f"a table cannot keep the label {label!r} as it is. Use JSON")
        for x, u, y in np.argwhere(arm.transitions).tolist():
            numbers = float(arm.transitions[x, u, y]), float(arm.rewards[x, u]), share
            line = [arm.name, arm.states[x], u, arm.states[y], *numbers, *rule]
            if has_initial:
                line.append("" if arm.initial is None else float(arm.initial[x]))
            lines.append(line)
    header = "type state action next_state probability reward share budget at_most"
    optional = list(bandit.criterion.given)
    if has_initial:
        optional.append("initial")
    return cells.to_csv([*header.split(), *optional], lines)
