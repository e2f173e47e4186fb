"""Models as tables, one transition a row: type, state, action, next_state, probability, reward."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lipjax.bandit import Arm, Bandit
from lipjax.checks import ACTIONS, RowError
from lipjax.errors import LipjaxError, warn
from lipjax.formats import cells, limits, tables
from lipjax.formats.tables import Column, Table

_REQUIRED = ("state", "action", "next_state", "reward")
_NUMERIC = ("probability", "count", "reward", "share", "budget")
_ACTIONS = {"passive": 0, "0": 0, "0.0": 0, "0,0": 0, "active": 1, "1": 1, "1.0": 1, "1,0": 1}


def read(path: Path, encoding: str | None) -> dict[str, Any]:
    """The arguments of a `Bandit`."""
    optional = "type", "probability", "count", "share", "budget", "at_most"
    table = tables.read(path, _REQUIRED, optional, encoding)
    for name in optional:
        if name in table.columns and table.columns[name].texts == [""]:
            del table.columns[name]
    if {"probability", "count"} <= table.columns.keys():
        warn(f"{path} has both probabilities and counts. The counts were ignored")
        del table.columns["count"]
    values = table.numbers(_NUMERIC)
    kind = "count" if "count" in values else "probability"
    if kind not in values:
        raise LipjaxError("the table needs a column 'probability', or else 'count'")
    weight, reward = values[kind], np.where(values[kind] == 0, 0, values["reward"])
    for bad, problem in (
        (np.isnan(weight), f"the {kind} is empty"),
        (weight < 0, f"the {kind} is negative"),
        (weight > (1.0001 if kind == "probability" else 1e300), f"the {kind} is too large"),
        (np.isnan(reward), "the reward is empty. Write 0 if there is none"),
    ):
        if bad.any():
            hint = ". Write 35% or 0.35, not 35" if "large" in problem and kind != "count" else ""
            raise table.fail(bad.argmax(), problem + hint)
    one_type = Column(np.zeros(len(weight), int), ["arm"])
    types = table.labels("type") if "type" in table.columns else one_type
    found: dict[str, Any] = {"arms": _arms(table, types, weight, reward, kind == "count")}
    if "share" in values:
        found["shares"] = _one_each(table, types, values["share"], "share")
    if "budget" in values:
        found["budget"] = _one_each(table, one_type, values["budget"], "budget")[0]
    if "at_most" in table.columns:
        words = _translated(table, "at_most", {"true": 1, "false": 0, "": np.nan}, "true or false")
        found["at_most"] = bool(_one_each(table, one_type, words, "at_most")[0])
    return found


def _translated(table: Table, name: str, words: dict[str, Any], choices: str) -> np.ndarray:
    column = table.columns[name]
    for code, text in enumerate(column.texts):
        if text.lower() not in words:
            raise table.fail(table.first_row(name, code), f"{name} is {text!r}, not {choices}")
    return np.array([words[text.lower()] for text in column.texts])[column.codes]


def _one_each(table: Table, groups: Column, values: np.ndarray, name: str) -> np.ndarray:
    """The value that each group's rows agree on. Some of them may leave it empty."""
    given = np.flatnonzero(~np.isnan(values))
    agreed = np.full(len(groups.texts), np.nan)
    present, first = np.unique(groups.codes[given], return_index=True)
    agreed[present] = values[given[first]]
    if (other := given[values[given] != agreed[groups.codes[given]]]).size:
        before = agreed[groups.codes[other[0]]]
        raise table.fail(other[0], f"the {name} is {values[other[0]]:g}, but was {before:g} above")
    if np.isnan(agreed).any():
        raise table.fail(np.isnan(agreed)[groups.codes].argmax(), f"this type has no {name}")
    return agreed


def _arms(
    table: Table, types: Column, weight: np.ndarray, reward: np.ndarray, counted: bool
) -> list[Arm]:
    states, targets = table.labels("state"), table.labels("next_state")
    action = _translated(table, "action", _ACTIONS, "0, 1, passive or active")
    # Number the (type, state) pairs type by type, each type's in order of first appearance.
    base, kind = len(states.texts) + 1, types.codes.astype(np.int64)
    pairs = pd.unique(kind * base + states.codes)
    pairs = pd.Index(pairs[np.argsort(pairs // base, kind="stable")])
    sizes = np.bincount(pairs // base)
    limits.check_sizes(sizes)
    offsets, labels = sizes.cumsum() - sizes, np.array(states.texts, object)[pairs % base]
    as_state = pd.Index(states.texts, dtype=object).get_indexer(targets.texts)[targets.codes] % base
    flat, target = (pairs.get_indexer(kind * base + x) for x in (states.codes, as_state))
    row = 2 * flat + action

    def pair(at: int, u: int) -> str:
        return f"state {labels[flat[at]]!r} of type {types.texts[kind[at]]!r}, {ACTIONS[u]} action"

    if (unseen := (target < 0) & (weight > 0)).any():
        at = unseen.argmax()
        raise table.fail(
            at,
            f"the next state {targets.texts[targets.codes[at]]!r} of type "
            f"{types.texts[kind[at]]!r} has no rows of its own: neither action was observed there",
        )
    entry = pd.Index(row * len(targets.texts) + targets.codes)
    if entry.has_duplicates:
        at = entry.duplicated().argmax()
        earlier = table.lines[(entry == entry[at]).argmax()]
        what = f"{pair(at, action[at])}, to {targets.texts[targets.codes[at]]!r}"
        raise table.fail(at, f"duplicated transition: {what}, is also on {table.unit} {earlier}")
    totals = np.bincount(row, weight, 2 * len(pairs))
    if (totals == 0).any():
        x, u = divmod(int((totals == 0).argmax()), 2)
        cause = "was never observed" if counted else "has no transitions"
        raise table.fail(at := int((flat == x).argmax()), f"{pair(at, u)}, {cause}")
    # Averaging around one of the row's own rewards keeps a constant reward exact.
    used, rewards = np.flatnonzero(weight > 0), np.zeros(len(totals))
    rewards[row[used]] = reward[used]
    with np.errstate(all="ignore"):
        rewards += np.bincount(row, weight / totals[row] * (reward - rewards[row]), len(totals))
    probability = weight / totals[row] if counted else weight

    begins = (2 * sizes**2).cumsum() - 2 * sizes**2
    dense = np.zeros(begins[-1] + 2 * sizes[-1] ** 2)
    position = begins[kind] + (row - 2 * offsets[kind]) * sizes[kind] + target - offsets[kind]
    dense[position[used]] = probability[used]
    groups: dict[tuple[str, ...], list[int]] = {}
    for k, (begin, size) in enumerate(zip(offsets.tolist(), sizes.tolist(), strict=True)):
        groups.setdefault(tuple(labels[begin : begin + size]), []).append(k)
    arms: dict[int, Arm] = {}
    for own, members in groups.items():
        size, names = len(own), [types.texts[k] for k in members]
        p = dense[begins[members, None] + np.arange(2 * size**2)].reshape(-1, size, 2, size)
        r = rewards.reshape(-1, 2)[offsets[members, None] + np.arange(size)]
        try:
            arms.update(zip(members, Arm.batch(p, r, names=names, states=own), strict=True))
        except RowError as error:
            j, x, u = error.place
            raise table.fail((row == 2 * (offsets[members[j]] + x) + u).argmax(), error) from None
    return [arms[k] for k in range(len(sizes))]


def encode(bandit: Bandit) -> bytes:
    rows = []
    for arm, share in zip(bandit.arms, bandit.shares.tolist(), strict=True):
        for label in arm.name, *arm.states:
            if not label or label != tables.canonical(label.strip()):
                raise LipjaxError(f"a table cannot keep the label {label!r} as it is. Use JSON")
        for x, u, y in np.argwhere(arm.transitions).tolist():
            numbers = float(arm.transitions[x, u, y]), float(arm.rewards[x, u]), share
            rule = bandit.budget, str(bandit.at_most).lower()
            rows.append((arm.name, arm.states[x], u, arm.states[y], *numbers, *rule))
    header = "type state action next_state probability reward share budget at_most"
    return cells.to_csv(header.split(), rows)
