"""A model as the CSV table that `transitions` reads."""

import numpy as np

from lipjax.bandit import Bandit
from lipjax.errors import LipjaxError, listing
from lipjax.formats.models import cost_columns
from lipjax.formats.tabular import cells


def encode(bandit: Bandit) -> bytes:
    lines, n_resources = [], len(bandit.budgets)
    rule = *bandit.budgets.tolist(), str(bandit.at_most).lower(), *bandit.criterion.given.values()
    has_initial = any(arm.initial is not None for arm in bandit.arms)
    actions = bandit.arms[0].actions if bandit.has_costs else ("0", "1")
    in_order = [cells.as_whole(actions[u]) for u in cost_columns.in_order(actions)]
    if in_order != list(actions):
        raise LipjaxError(f"a table cannot keep the actions {listing(actions)} so. Use JSON")
    for arm, share in zip(bandit.arms, bandit.shares.tolist(), strict=True):
        for label in arm.name, *arm.states, *actions:
            if not label or label != cells.canonical(label.strip()) or label in cells.ERROR_VALUES:
                raise LipjaxError(f"a table cannot keep the label {label!r} as it is. Use JSON")
        for x, u, y in np.argwhere(arm.transitions).tolist():
            numbers = float(arm.transitions[x, u, y]), float(arm.rewards[x, u]), share
            line = [arm.name, arm.states[x], actions[u], arm.states[y], *numbers, *rule]
            if has_initial:
                line.append("" if arm.initial is None else float(arm.initial[x]))
            if arm.costs is not None:
                line += [*arm.costs[:, x, u].tolist(), str(arm.allowed[x, u]).lower()]
            lines.append(line)
    header = ["type", "state", "action", "next_state", "probability", "reward", "share"]
    header += [*cost_columns.header(n_resources, "budget"), "at_most", *bandit.criterion.given]
    if has_initial:
        header.append("initial")
    if bandit.has_costs:
        header += [*cost_columns.header(n_resources, "cost"), "allowed"]
    return cells.to_csv(header, lines)
