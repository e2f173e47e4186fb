"""Which arms of a real cohort to activate now."""

import os
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lipjax.bandit import Bandit, Criterion
from lipjax.cohorts import multichain
from lipjax.errors import LipjaxError, checked_integer, unknown, within
from lipjax.formats import load
from lipjax.formats.logs import current_states
from lipjax.solve import priority_orders
from lipjax.solve.horizon.optimal_plan import check_size
from lipjax.solve.relaxation import relax, staged


class _Named(NamedTuple):
    name: str
    order: priority_orders.Rule


def _priority_policy(policy: str | priority_orders.MayHaveOrder) -> priority_orders.MayHaveOrder:
    if not isinstance(policy, str):
        if not hasattr(policy, "order"):
            raise LipjaxError(f"a policy is a name or a Policy, not {type(policy).__name__}")
        return policy
    if policy not in priority_orders.RULES:
        raise unknown("priority policy", policy, priority_orders.RULES)
    return _Named(policy, priority_orders.RULES[policy])


def _first_step(
    policy: priority_orders.MayHaveOrder, bandit: Bandit, flat: np.ndarray, lots: np.ndarray
) -> tuple[priority_orders.Order, np.ndarray]:
    """The order at step 0, and bool [arm]: the arms of index 0 that LIP's relaxed plan serves."""
    counts, planned = np.bincount(flat, minlength=bandit.n_states), np.zeros(len(flat), bool)
    if isinstance(policy.order, priority_orders.BanditRule):
        return policy.order.of(bandit), planned
    check_size(bandit)
    cohort = bandit.replace(shares=np.bincount(bandit.type_of, counts)).started(counts)
    relaxation = staged(relax(cohort))
    if policy.order is priority_orders.lagrangian:
        by_state = np.lexsort([lots, flat])
        place = np.arange(len(flat)) - (counts.cumsum() - counts)[flat[by_state]]
        quotas = priority_orders.quotas(relaxation.plan[0, :, 1], len(flat))
        planned[by_state] = place < np.where(relaxation.flat_index == 0, quotas, 0)[flat[by_state]]
    return priority_orders.order_of(policy, relaxation, "a schedule"), planned


def schedule(
    model: Bandit | str | os.PathLike[str] | pd.DataFrame,
    states: current_states.Source,
    active: int | None = None,
    policy: str | priority_orders.MayHaveOrder = "lip",
    *,
    seed: int = 0,
    **options: Any,
) -> pd.DataFrame:
    """The `active` arms to activate now, best first: their `id`, `type`, `state` and `index`.

    `states` is a file, a DataFrame or a dict, with the columns `id`, `state` and, for several
    types, `type`. The relaxation is solved for that very cohort and budget. Without `active`, the
    model's budget applies. `options` go to `load` if the model is not a `Bandit` yet.

    An arm whose long run depends on where it starts is solved from where it is, with a warning.
    With a `horizon` or a `discount`, today is step 0 and today's states are the start.
    """
    policy, seed = _priority_policy(policy), checked_integer("seed", seed, 0)
    place = states if isinstance(states, str | os.PathLike) else "the table of states"
    with within(place):
        table = current_states.read(states, options.get("encoding"))
        if (n_arms := len(table.lines)) < 2:
            raise LipjaxError("it lists one arm, which leaves nothing to choose")
    if active is not None:
        if options.get("budget") is not None:
            raise LipjaxError("give the number of active arms or the budget, not both")
        active = checked_integer(f"with {n_arms:,} arms, the number active", active, 1, n_arms - 1)
        options["budget"] = active / n_arms
    bandit = model if isinstance(model, Bandit) else load(model, **options)
    criterion = {key: options[key] for key in Criterion._fields if options.get(key) is not None}
    active = active or bandit.n_active(n_arms)
    bandit = bandit.replace(budget=active / n_arms, **criterion)
    with within(place):
        flat = current_states.flat_states(table, bandit)
    ids, labels, types = table.columns["id"], table.columns["state"], bandit.type_of[flat]
    lots = np.random.Generator(np.random.Philox(seed)).random(n_arms)
    if bandit.criterion.long_run:
        relaxation, flat = multichain.relax_today(bandit, flat, ids.texts)
        order, planned = (
            priority_orders.order_of(policy, relaxation, "a schedule"),
            np.zeros(n_arms, bool),
        )
    else:
        order, planned = _first_step(policy, bandit, flat, lots)
    levels = order.levels[flat]
    ranked = np.lexsort([lots, ~planned, levels])
    chosen = ranked[((levels < order.n_eligible) | planned)[ranked]][:active]
    frame = pd.DataFrame(
        {
            "id": [ids.texts[row] for row in chosen],
            "type": [bandit.arms[k].name for k in types[chosen]],
            "state": [labels.texts[code] for code in labels.codes[chosen]],
            "index": order.scores[flat[chosen]],
        }
    )
    if not bandit.criterion.long_run:
        frame.attrs["criterion"] = str(bandit.criterion)
    return frame
