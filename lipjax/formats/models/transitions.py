"""Models as tables, one transition a row: type, state, action, next_state, probability, reward."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lipjax import rows
from lipjax.bandit import Arm
from lipjax.checks import ACTIONS, RowError, spellings
from lipjax.checks.laws import describe_action
from lipjax.errors import LipjaxError, listing, warn
from lipjax.formats import headers, size_limits
from lipjax.formats.models import cost_columns
from lipjax.formats.models.contents import ModelContents, with_initial_laws
from lipjax.formats.models.cost_columns import CostColumns, truth_if_given
from lipjax.formats.tabular import state_labels, tables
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
    priced: CostColumns | None

    @property
    def actions(self) -> tuple[str, ...]:
        return self.priced.actions if self.priced else ACTIONS

    def pair(self, k: int, state: str, u: int) -> str:
        action = describe_action(self.actions, u) if self.priced else f"{ACTIONS[u]} action"
        return f"state {state!r} of type {self.types.texts[k]!r}, {action}"


def read(source: Path | pd.DataFrame, encoding: str | None) -> ModelContents:
    table = tables.read(source, _REQUIRED, _OPTIONAL, encoding, _NUMERIC, 0, cost_columns.NAMES)
    table.drop_empty([*_OPTIONAL, *cost_columns.COSTS, *cost_columns.BUDGETS])
    place = source if isinstance(source, Path) else "the DataFrame"
    priced = cost_columns.read(table, _NUMERIC)
    if priced:
        action = priced.action
    else:
        choices = f"{spellings.ACTION_CHOICES}. Other actions need a column 'cost'"
        unread = [name for name in cost_columns.COSTS if name in table.columns]
        advice = ". Beside a column 'allowed', a cost is what an action takes of the budget"
        headers.warn_ignored(place, "column", unread, [*_REQUIRED, *_OPTIONAL], advice)
        action = table.translated("action", spellings.action_of, choices)
    if {"probability", "count"} <= table.columns.keys():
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
    if priced:
        forbidden = priced.allowed == 0
        cost_columns.fill_next_states(table, forbidden)
        weight[forbidden & (np.isnan(weight) | np.isnan(values["reward"]))] = 0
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
    entries = _entries(table, types, action, priced)
    found = ModelContents(_arms(table, entries, weight, reward, kind == "count"))
    if "initial" in values:
        laws = _initial(table, entries, values["initial"])
        found = found._replace(arms=with_initial_laws(found.arms, laws))
    if "share" in values:
        found = found._replace(shares=_one_each(table, types, values["share"], "share"))
    for name in "budget", "horizon", "discount":
        if name in values:
            found = found._replace(**{name: _one_each(table, one_type, values[name], name).item()})
    if priced and priced.budgets:
        budgets = (_one_each(table, one_type, own, name) for name, own in priced.budgets.items())
        found = found._replace(budget=[budget.item() for budget in budgets])
    if "at_most" in table.columns:
        words = table.translated("at_most", truth_if_given, "true or false")
        found = found._replace(at_most=bool(_one_each(table, one_type, words, "at_most")[0]))
    return found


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


def _entries(
    table: Table, types: Column, action: np.ndarray, priced: CostColumns | None
) -> _Entries:
    """Flat states run type by type, and within a type in order of first appearance."""
    states, targets = table.labels("state"), table.labels("next_state")
    states, targets = state_labels.unified(types.codes, states, action, targets)
    # A pair's key is type·base + state, with one spare code for labels that are no state.
    base = len(states.texts) + 1
    start = types.codes.astype(np.int64) * base
    keys = pd.unique(start + states.codes)
    keys = pd.Index(keys[np.argsort(keys // base, kind="stable")])
    sizes = np.bincount(keys // base)
    size_limits.check_sizes(sizes, 1, len(priced.actions if priced else ACTIONS))
    as_state = pd.Index(states.texts, dtype=object).get_indexer(targets.texts)
    as_state[as_state < 0] = base - 1
    flat = keys.get_indexer(start + states.codes)
    target = keys.get_indexer(start + as_state[targets.codes])
    labels = np.array(states.texts, object)[keys % base]
    return _Entries(types, targets, labels, sizes, flat, action, target, priced)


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
    table: Table, entries: _Entries, weight: np.ndarray, lacking: np.ndarray, counted: bool
) -> None:
    """Every state needs rows under each allowed action, including one that is only ever reached.
    `lacking` [row] marks those that have none."""
    kinds, targets, actions = entries.types.codes, entries.targets, entries.actions
    reached = np.flatnonzero((entries.target < 0) & (weight > 0))
    empty = np.argwhere(lacking.reshape(-1, len(actions))).tolist()
    if not len(reached) and not empty:
        return
    strangers = dict.fromkeys((kinds[at], targets.texts[targets.codes[at]]) for at in reached)
    type_of = np.repeat(np.arange(len(entries.sizes)), entries.sizes)
    pairs = [(k, state, u) for k, state in strangers for u in range(len(actions))]
    pairs += [(type_of[x], entries.labels[x], u) for x, u in empty]
    if len(reached):
        at, (k, state, _) = reached[0], pairs[0]
        problem = (
            f"the next state {state!r} of type {entries.types.texts[k]!r} has no rows of its own: "
            f"{'no' if entries.priced else 'neither'} action was observed there"
        )
    else:
        at = (entries.flat == empty[0][0]).argmax()
        cause = "was never observed" if counted else "has no transitions"
        problem = f"{entries.pair(*pairs[0])}, {cause}"
    shown = listing((f"({entries.types.texts[k]}, {x}, {actions[u]})" for k, x, u in pairs), 8)
    amount = "1 pair of state and action is" if len(pairs) == 1 else f"{len(pairs):,} pairs are"
    problem += f". In all, {amount} unseen, as (type, state, action): {shown}"
    if entries.priced and not len(reached):
        raise table.fail(at, f"{problem}. To forbid an action, give it a row with allowed = false")
    raise table.fail(at, f"{problem}. `lipjax estimate` can fill in what a log never showed")


def _costs(table: Table, entries: _Entries, row: np.ndarray) -> dict[str, np.ndarray]:
    """`costs` [flat state, action, resource] and `allowed` [flat state, action], if it has them.
    One row of a pair is enough, and a free or forbidden action needs no cost."""
    if not entries.priced:
        return {}
    shape = len(entries.labels), len(entries.actions)
    present, codes = np.unique(row, return_inverse=True)
    pairs = Column(codes, present.astype(str).tolist())

    def by_pair(values: np.ndarray, name: str, otherwise: float) -> np.ndarray:
        is_given = np.bincount(codes, ~np.isnan(values)) > 0
        found = np.full(shape, otherwise)
        filled = np.where(is_given[codes], values, otherwise)
        found.flat[present] = _one_each(table, pairs, filled, name)
        return found

    allowed = by_pair(entries.priced.allowed, "value of 'allowed'", 1.0) == 1
    costs = []
    for name, values in entries.priced.costs.items():
        is_empty = (np.bincount(codes, ~np.isnan(values)) == 0)[codes]
        if (needed := is_empty & (entries.action > 0) & allowed.flat[row]).any():
            raise table.fail_all(needed, f"the {name} is empty. Write 0 if there is none")
        costs.append(by_pair(values, name, 0.0))
    return {"costs": np.stack(costs, axis=-1), "allowed": allowed}


def _arms(
    table: Table, entries: _Entries, weight: np.ndarray, reward: np.ndarray, counted: bool
) -> list[Arm]:
    kinds, sizes, n_actions = entries.types.codes, entries.sizes, len(entries.actions)
    row = rows.of(entries.flat, entries.action, n_actions)
    totals = np.bincount(row, weight, rows.count(len(entries.labels), n_actions))
    _check_repeats(table, entries, row)
    priced = _costs(table, entries, row)
    lacking = (totals == 0) & np.ravel(priced.get("allowed", True))
    _check_observed(table, entries, weight, lacking, counted)
    # Averaging around one of the row's own rewards keeps a constant reward exact.
    used, rewards = weight > 0, np.zeros(len(totals))
    rewards[row[used]] = reward[used]
    with np.errstate(all="ignore"):
        rewards += np.bincount(row, weight / totals[row] * (reward - rewards[row]), len(totals))
        probability = weight / totals[row] if counted else weight

    # All types' matrices lie end to end in one array.
    offsets, lengths = sizes.cumsum() - sizes, n_actions * sizes**2
    begins = lengths.cumsum() - lengths
    local_row = rows.of(entries.flat - offsets[kinds], entries.action, n_actions)
    position = begins[kinds] + local_row * sizes[kinds] + entries.target - offsets[kinds]
    dense = np.zeros(lengths.sum())
    dense[position[used]] = probability[used]

    arms = np.empty(len(sizes), object)
    names = np.array(entries.types.texts, object)
    for states, members in _by_labels(entries.labels, offsets, sizes).items():
        size = len(states)
        p = dense[begins[members, None] + np.arange(lengths[members[0]])]
        p = p.reshape(-1, size, n_actions, size)
        flat = offsets[members, None] + np.arange(size)
        r = rewards.reshape(-1, n_actions)[flat]
        own: dict[str, Any] = {key: values[flat] for key, values in priced.items()}
        if priced:
            own |= {"costs": np.moveaxis(own["costs"], -1, 1), "actions": entries.actions}
        try:
            batch = Arm.batch(p, r, names=names[members].tolist(), states=states, **own)
        except RowError as error:
            j, x, u = error.place
            raise table.fail((row == rows.of(flat[j, x], u, n_actions)).argmax(), error) from None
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
