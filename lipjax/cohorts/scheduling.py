"""Which arms of a real cohort to activate now."""

import os
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lipjax.bandit import Bandit, Criterion, require_two_actions
from lipjax.cohorts import (
    by_counts,
    final_states,
    members,
    multichain,
    single_subsidy,
    todays_actions,
)
from lipjax.errors import LipjaxError, checked_integer, listing, unknown, warn, within
from lipjax.formats import load
from lipjax.formats.logs import current_states
from lipjax.formats.logs.observations import Source
from lipjax.formats.models.fit_record import FitRecord, Recorded
from lipjax.formats.tabular.columns import Table
from lipjax.models import BUILT_IN
from lipjax.solve import priority_orders
from lipjax.solve.horizon.optimal_plan import check_size
from lipjax.solve.relaxation import Relaxation, relax, staged

_LITTLE_DATA = 10  # transitions from a state under an action
_WITH_COSTS = [priority_orders.RULES[name] for name in ("lip", "myopic", "random")]
_NO_NUMBER = (
    "with costs, the number of active arms is not fixed. In place of --active, give --budget: "
    "today's total of each resource, divided by the number of arms, as in --budget 40/250"
)


class _Named(NamedTuple):
    name: str
    order: priority_orders.Rule


def _priority_policy(policy: str | priority_orders.MayHaveOrder) -> priority_orders.MayHaveOrder:
    if not isinstance(policy, str):
        if not hasattr(policy, "order"):
            raise LipjaxError(f"a policy is a name or a Policy, not {type(policy).__name__}")
        return policy
    if policy not in priority_orders.RULES:
        raise unknown("priority policy", policy, [*priority_orders.RULES, by_counts.LOOKAHEAD])
    return _Named(policy, priority_orders.RULES[policy])


def _relax_from(bandit: Bandit, counts: np.ndarray) -> Relaxation:
    """Under a horizon or a discount, with today's counts as the start."""
    check_size(bandit)
    return relax(bandit.replace(shares=np.bincount(bandit.type_of, counts)).started(counts))


def _first_of_each(flat: np.ndarray, lots: np.ndarray, quotas: np.ndarray) -> np.ndarray:
    """bool [arm]: in each state, the `quotas` [flat state] arms with the lowest lots."""
    by_state, chosen = np.lexsort([lots, flat]), np.zeros(len(flat), bool)
    states = flat[by_state]
    chosen[by_state] = np.arange(len(flat)) - states.searchsorted(states) < quotas[states]
    return chosen


def _first_step(
    policy: priority_orders.MayHaveOrder, bandit: Bandit, flat: np.ndarray, lots: np.ndarray
) -> tuple[priority_orders.Order, np.ndarray]:
    """The order at step 0, and bool [arm]: the arms of index 0 that LIP's relaxed plan serves."""
    counts, planned = np.bincount(flat, minlength=bandit.n_states), np.zeros(len(flat), bool)
    if isinstance(policy.order, priority_orders.BanditRule):
        return policy.order.of(bandit), planned
    relaxation = staged(_relax_from(bandit, counts))
    if policy.order is priority_orders.lagrangian:
        quotas = priority_orders.quotas(relaxation.plan[0, :, 1], len(flat))
        planned = _first_of_each(flat, lots, np.where(relaxation.flat_index == 0, quotas, 0))
    return priority_orders.order_of(policy, relaxation, "a schedule"), planned


def schedule(
    model: Bandit | str | os.PathLike[str] | pd.DataFrame,
    states: Source,
    active: int | None = None,
    policy: str | priority_orders.MayHaveOrder = "lip",
    *,
    seed: int = 0,
    **options: Any,
) -> pd.DataFrame:
    """The `active` arms to activate now, best first: their `id`, `type`, `state` and `index`.

    `states` is a file, a DataFrame or a dict, with the columns `id`, `state` and, for several
    types, `type`. An arm whose `eligible` is false is never chosen. The relaxation is solved for
    that very cohort and budget. Without `active`, the model's budget applies. `options` go to
    `load` if the model is not a `Bandit` yet.

    If the model has an arm for each id, a newcomer gets one from the columns of its features, or
    else the pooled arm. An arm whose long run depends on where it starts is solved from where it
    is, with a warning. With a `horizon` or a `discount`, today is step 0 and today's states are
    the start.

    `policy` is a priority policy or "lookahead", whose choice is listed with LIP's index.

    With costs, N arms spend at most N times each budget, and the column `action` says what each
    chosen arm gets. The index is that action's advantage. The policy is lip, myopic or random.
    """
    decide = by_counts.decider(policy)
    policy, seed = _priority_policy("lip" if decide else policy), checked_integer("seed", seed, 0)
    place = states if isinstance(states, str | os.PathLike) else "the table of states"
    if active is not None:
        if options.get("budget") is not None:
            raise LipjaxError("give the number of active arms or the budget, not both")
        options["budget"] = 0.5  # until the cohort's size is known
    # A file says which features to read. A built-in model's states may depend on the budget.
    is_built_in = isinstance(model, str) and model in BUILT_IN
    if not is_built_in and not isinstance(model, Bandit):
        model = _loaded(model, options, active)
    record = model.record if isinstance(model, Recorded) else None
    described = [own.name for own in record.design.features] if record and record.design else []
    with within(place):
        table = current_states.read(states, options.get("encoding"), described)
        if (n_arms := len(table.lines)) < 2:
            raise LipjaxError("it lists one arm, which leaves nothing to choose")
    if active is not None:
        active = checked_integer(f"with {n_arms:,} arms, the number active", active, 1, n_arms - 1)
        options["budget"] = active / n_arms
    bandit = model if isinstance(model, Bandit) else load(model, **options)
    criterion = {key: options[key] for key in Criterion._fields if options.get(key) is not None}
    if bandit.has_costs:
        if active is not None:
            raise LipjaxError(_NO_NUMBER)
        if decide or policy.order not in _WITH_COSTS:
            require_two_actions(bandit, f"a schedule by {'lookahead' if decide else policy.name!r}")
        return _with_costs(bandit.replace(**criterion), table, place, policy, seed)
    active = active or bandit.n_active(n_arms)
    with within(place):
        cohort = members.of(table, bandit.replace(budget=active / n_arms, **criterion))
        eligible = current_states.eligible(table)
    bandit, open_to_calls = cohort.bandit, eligible.flags & ~cohort.final
    ids = table.columns["id"]
    # Lots break ties. Those who cannot be called lose every draw.
    lots = np.random.Generator(np.random.Philox(seed)).random(n_arms) + ~open_to_calls
    ranking = _ranking(policy, bandit, cohort.flat, lots, ids.texts, record, decide)
    levels, planned = ranking.order.levels[ranking.flat], ranking.planned
    ranked = np.lexsort([lots, ~planned, levels])
    wanted = ((levels < ranking.order.n_eligible) | planned) & open_to_calls
    queue = ranked[wanted[ranked]]
    chosen = queue[:active]
    if ranking.decided:  # LIP's order only fills in for those who cannot be called
        chosen = queue[np.sort(np.argsort(~planned[queue], kind="stable")[: planned.sum()])]
    frame = _listed(table, cohort, chosen, index=ranking.order.scores[ranking.flat[chosen]])
    for note in cohort.notes + eligible.notes:
        warn(f"{place}: {note}")
    for note in ranking.notes + _evidence_note(frame["state"], cohort.evidence[chosen]):
        warn(note)
    if len(chosen) < active and not bandit.at_most:
        warn(
            f"only {len(chosen):,} of {active:,} were chosen, as the others are not eligible or "
            f"are in a final state"
        )
    return frame


def _loaded(model: Any, options: dict[str, Any], active: int | None) -> Bandit:
    try:
        return load(model, **options)
    except LipjaxError:
        if active is None:
            raise
        # One share in place of the file's budget does not fit several resources.
        with suppress(LipjaxError):
            if (own := load(model, **options | {"budget": None})).has_costs:
                return own
        raise


def _listed(
    table: Table, cohort: members.Members, chosen: np.ndarray, **columns: object
) -> pd.DataFrame:
    ids, labels, bandit = table.columns["id"], table.columns["state"], cohort.bandit
    who = {
        "id": [ids.texts[row] for row in chosen],
        "type": [bandit.arms[k].name for k in bandit.type_of[cohort.flat[chosen]]],
        "state": [labels.texts[code] for code in labels.codes[chosen]],
    }
    frame = pd.DataFrame({**who, **columns})
    if not bandit.criterion.long_run:
        frame.attrs["criterion"] = str(bandit.criterion)
    return frame


def _with_costs(
    bandit: Bandit, table: Table, place: object, policy: priority_orders.MayHaveOrder, seed: int
) -> pd.DataFrame:
    with within(place):
        cohort, eligible = members.of(table, bandit), current_states.eligible(table)
    ends = bandit.record.ends() if isinstance(bandit, Recorded) else []
    bandit, flat, n_arms = cohort.bandit, cohort.flat, len(cohort.flat)
    rng = np.random.Generator(np.random.Philox(seed))
    who = np.flatnonzero(eligible.flags & ~cohort.final)
    lots, notes = rng.random(n_arms)[who], []
    if not len(who):
        choice = todays_actions.Choice(who, lots)
    elif policy.order is priority_orders.RULES["random"]:
        choice = todays_actions.at_random(bandit, flat[who], lots, n_arms, rng)
    elif policy.order is priority_orders.RULES["myopic"]:
        choice = todays_actions.myopic(bandit, flat[who], lots, n_arms)
    else:
        if bandit.criterion.long_run:
            notes = [final_states.long_run_note(ends)] if ends else []
            with final_states.ties_expected(bool(ends)):
                relaxation, flat = multichain.relax_today(bandit, flat, table.columns["id"].texts)
        else:
            relaxation = _relax_from(bandit, np.bincount(flat, minlength=bandit.n_states))
        choice = todays_actions.lagrangian(relaxation, flat[who], lots, n_arms)
    ranked = np.lexsort([lots, -choice.scores])
    served = ranked[choice.actions[ranked] > 0]
    chosen, labels = who[served], [bandit.arms[0].actions[u] for u in choice.actions[served]]
    frame = _listed(table, cohort, chosen, action=labels, index=choice.scores[served])
    for note in cohort.notes + eligible.notes:
        warn(f"{place}: {note}")
    for note in notes + _evidence_note(frame["state"], cohort.evidence[chosen]):
        warn(note)
    return frame


class _Ranking(NamedTuple):
    order: priority_orders.Order
    flat: np.ndarray  # [arm]: today's states, as the order numbers them
    planned: np.ndarray  # bool [arm]: those of index 0 that the relaxed plan serves
    notes: list[str]
    decided: bool = False  # whether `planned` is instead the policy's whole choice


def _ranking(
    policy: priority_orders.MayHaveOrder,
    bandit: Bandit,
    flat: np.ndarray,
    lots: np.ndarray,
    ids: Sequence[str],
    record: FitRecord | None,
    decide: by_counts.Decider | None,
) -> _Ranking:
    long_run, unplanned = bandit.criterion.long_run, np.zeros(len(flat), bool)
    ends = [] if record is None else record.ends()
    notes = [final_states.long_run_note(ends)] if long_run and ends else []
    if record is not None and policy.order is priority_orders.lagrangian:
        has_final = any(own.final.any() for own in record.types)
        if single_subsidy.is_needed(bandit, has_final and record.type_of_id is not None):
            aim = single_subsidy.Aim.of(bandit, np.bincount(flat, minlength=bandit.n_states))
            order = single_subsidy.solve(bandit.blocks, aim).order(bandit.at_most)
            if not long_run:
                notes.append(single_subsidy.approximation_note(bandit))
            if decide:
                notes.append("this cohort has no relaxed plan to look ahead from, so lip chose")
            return _Ranking(order, flat, unplanned, notes)
    if long_run:
        with final_states.ties_expected(bool(ends)):
            relaxation, flat = multichain.relax_today(bandit, flat, ids)
    elif decide:
        relaxation = _relax_from(bandit, np.bincount(flat, minlength=bandit.n_states))
    else:
        order, planned = _first_step(policy, bandit, flat, lots)
        return _Ranking(order, flat, planned, notes)
    order = priority_orders.order_of(policy, relaxation, "a schedule")
    if not decide:
        return _Ranking(order, flat, unplanned, notes)
    quotas = decide(relaxation, np.bincount(flat, minlength=relaxation.bandit.n_states))
    return _Ranking(order, flat, _first_of_each(flat, lots, quotas), notes, decided=True)


def _evidence_note(states: pd.Series, evidence: np.ndarray) -> list[str]:
    """For the picks' states, and the transitions seen there under the rarer action."""
    scarce = evidence < _LITTLE_DATA
    if not scarce.any():
        return []
    fewest = pd.Series(evidence[scarce]).groupby(states.to_numpy()[scarce], sort=False).min()
    shown = listing((f"{count:.0f} times in {state!r}" for state, count in fewest.items()), 6)
    return [
        f"{scarce.sum():,} of the {len(scarce):,} picks rest on little or no data: the log shows "
        f"one of the actions only {shown}"
    ]
