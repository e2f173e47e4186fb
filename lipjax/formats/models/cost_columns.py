"""The columns that give a table of transitions any number of actions, costs and several budgets."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lipjax.checks import spellings
from lipjax.checks.costs import MAX_ACTIONS
from lipjax.checks.labelled import action_order
from lipjax.errors import LipjaxError, listing
from lipjax.formats.tabular import cells
from lipjax.formats.tabular.columns import Column, Table

MAX_RESOURCES = 32
COSTS, BUDGETS = (
    (kind, *(f"{kind}_{k}" for k in range(MAX_RESOURCES + 1))) for kind in ("cost", "budget")
)
NAMES = (*COSTS, *BUDGETS[1:], "allowed")


class CostColumns(NamedTuple):
    actions: tuple[str, ...]
    action: np.ndarray  # [table row]: positions in `actions`
    costs: dict[str, np.ndarray]  # by column, [table row]: NaN where it is empty
    budgets: dict[str, np.ndarray]  # likewise
    allowed: np.ndarray  # [table row]: 0 or 1, or NaN where it is empty


def read(table: Table, numeric: Sequence[str]) -> CostColumns | None:
    """None for a table of a passive and an active action, unless it has a column `allowed` too.

    There a column `cost` is as likely to be a part of the reward. The `numeric` columns may show
    the decimal mark.
    """
    names = [name for name in COSTS if name in table.columns]
    texts = [text for text in table.columns["action"].texts if text]
    is_plain = all(spellings.action_of(text) is not None for text in texts)
    if not names or (is_plain and "allowed" not in table.columns):
        return None
    budgets = [name for name in BUDGETS if name in table.columns]
    if budgets not in ([], [name.replace("cost", "budget") for name in names]):
        raise LipjaxError(
            f"the columns {listing(names)} do not match {listing(budgets)}. Each cost needs the "
            f"budget of its own number"
        )
    values = table.numbers([*numeric, *names, *budgets])
    allowed = np.full(len(table.lines), np.nan)
    if "allowed" in table.columns:
        allowed = table.translated("allowed", truth_if_given, "true or false")
    for name in names:
        if (negative := values[name] < 0).any():
            raise table.fail_all(negative, f"the {name} is negative")
    given = table.labels("action")
    column = Column.merged(given.codes, [cells.as_whole(text) for text in given.texts])
    if not 2 <= len(column.texts) <= MAX_ACTIONS:
        raise LipjaxError(f"it has {len(column.texts):,} actions, not 2 to {MAX_ACTIONS}")
    paid = np.any([values[name] > 0 for name in names], axis=0)
    unfit = np.bincount(column.codes, paid | (allowed == 0)) > 0
    order = in_order(column.texts)
    first = next((u for u in order if not unfit[u]), order[0])
    if unfit[first]:
        row = int(((column.codes == first) & (paid | (allowed == 0))).argmax())
        raise table.fail(
            row,
            f"the action {column.texts[first]!r} {'has a cost' if paid[row] else 'is forbidden'}, "
            f"and no other is free either. One action must be free and allowed in every state",
        )
    order.insert(0, order.pop(order.index(first)))
    return CostColumns(
        actions=tuple(column.texts[u] for u in order),
        action=np.argsort(order)[column.codes],
        costs={name: values[name] for name in names},
        budgets={name: values[name] for name in budgets},
        allowed=allowed,
    )


def in_order(labels: Sequence[str]) -> list[int]:
    """Positions: numbers rising, the passive action before the active one, or as they came."""
    if all(re.fullmatch(r"-?[0-9]{1,18}", label) for label in labels):
        return sorted(range(len(labels)), key=lambda u: int(labels[u]))
    return (len(labels) == 2 and action_order(labels)) or list(range(len(labels)))


def truth_if_given(text: str) -> float | None:
    return spellings.truth_of(text) if text else np.nan


def fill_next_states(table: Table, forbidden: np.ndarray) -> None:
    """A `forbidden` row [table row] needs no next state, and is given its own."""
    states, targets = table.columns["state"], table.columns["next_state"]
    if "" in targets.texts:
        blank = forbidden & (targets.codes == targets.texts.index(""))
        codes = np.where(blank, len(targets.texts) + states.codes, targets.codes)
        used, codes = np.unique(codes, return_inverse=True)
        texts = targets.texts + states.texts
        table.columns["next_state"] = Column.merged(codes, [texts[j] for j in used])


def header(n_resources: int, kind: str) -> list[str]:
    """The columns of the `kind` cost or budget."""
    if n_resources > MAX_RESOURCES:
        raise LipjaxError(f"a table holds at most {MAX_RESOURCES} resources. Use JSON")
    return [kind] if n_resources == 1 else [f"{kind}_{k + 1}" for k in range(n_resources)]
