"""Today's people in a model: those it knows, and newcomers. Leavers are left out."""

from typing import Any, NamedTuple

import numpy as np

from lipjax.bandit import Arm, Bandit
from lipjax.bandit.arm import altered
from lipjax.cohorts import design_matrix, personal
from lipjax.errors import LipjaxError, listing
from lipjax.formats.logs import current_states
from lipjax.formats.logs.features import Features
from lipjax.formats.models.fit_record import FitRecord, Recorded, TypeRecord
from lipjax.formats.tabular.columns import Table


class Members(NamedTuple):
    bandit: Bandit  # with an arm for each of them
    flat: np.ndarray  # [person]: today's flat states
    final: np.ndarray  # bool [person]: in a final state, where a call earns nothing
    evidence: np.ndarray  # [person]: transitions seen there under the rarer action, or infinity
    notes: list[str]


def of(table: Table, bandit: Bandit) -> Members:
    record = bandit.record if isinstance(bandit, Recorded) else _implied(table, bandit)
    notes: list[str] = []
    if record is None or record.type_of_id is None:
        arm_of = kind = current_states.types(table, [arm.name for arm in bandit.arms])
    else:
        bandit, arm_of, kind, notes = _by_id(table, bandit, record, record.type_of_id)
    flat = current_states.flat_states(table, bandit, arm_of)
    if record is None:
        return Members(bandit, flat, np.zeros(len(flat), bool), np.full(len(flat), np.inf), notes)
    first = np.cumsum([0] + [own.pooled.n_states for own in record.types])
    state = first[kind] + flat - bandit.offsets[arm_of]
    final = np.concatenate([own.inert for own in record.types])[state]
    evidence = np.concatenate([own.visits.min(axis=1) for own in record.types])[state]
    return Members(bandit, flat, final, evidence, notes)


def _implied(table: Table, bandit: Bandit) -> FitRecord | None:
    """For a model that has no record but whose arms are named by the ids, as most of today's are.

    Its pooled arm is the mean of all.
    """
    names, ids = [arm.name for arm in bandit.arms], table.columns["id"].texts
    if len(names) == 1 or ("type" in table.columns and table.columns["type"].texts != ids):
        return None
    known = current_states.positions(ids, names) >= 0
    states = bandit.arms[0].states
    if known.all() or known.mean() < 0.5 or any(arm.states != states for arm in bandit.arms):
        return None
    (block,) = bandit.blocks
    p, r = (np.tensordot(bandit.shares, own, 1) for own in (block.transitions, block.rewards))
    unknown, none = np.full(r.shape, np.inf), np.zeros(len(states), bool)
    priced: dict[str, Any] = {}
    if bandit.has_costs:
        costs = np.einsum("k,ckxu->cxu", bandit.shares, bandit.costs[:, block.flat])
        allowed = bandit.allowed[block.flat].all(axis=0)
        priced = {"costs": costs, "allowed": allowed, "actions": bandit.arms[0].actions}
    pooled = TypeRecord(Arm(p, r, states=states, **priced), unknown, none, None)
    return FitRecord((pooled,), np.zeros(len(names), int), None)


def _by_id(
    table: Table, bandit: Bandit, record: FitRecord, type_of_id: np.ndarray
) -> tuple[Bandit, np.ndarray, np.ndarray, list[str]]:
    """Today's bandit, each person's arm in it and type in the record, and a note on newcomers."""
    names, kinds = [arm.name for arm in bandit.arms], [own.pooled.name for own in record.types]
    ids = table.columns["id"].texts
    arm_of = current_states.positions(ids, names)
    if "type" in table.columns:  # it names either a type of the log, or the arm itself
        column = table.columns["type"]
        named = current_states.positions(column.texts, names)
        named[current_states.positions(column.texts, kinds) >= 0] = -1
        arm_of = np.where(named[column.codes] >= 0, named[column.codes], arm_of)
    new, kind = np.flatnonzero(arm_of < 0), type_of_id[arm_of]
    arms = list(bandit.arms)
    notes: list[str] = []
    if len(new):
        if len(kinds) > 1 and "type" not in table.columns:
            problem = f"{ids[new[0]]!r} is new, so a column 'type' is needed: {listing(kinds)}"
            raise table.fail_all(arm_of < 0, problem)
        kind[new] = current_states.types(table.take(new), kinds)
        added, place, notes = _newcomers(table.take(new), kind[new], record)
        arm_of[new] = len(arms) + place
        arms += added
    present, arm_of = np.unique(arm_of, return_inverse=True)
    if len(new) or len(present) < len(arms):
        bandit = Bandit(
            [arms[k] for k in present.tolist()],
            bandit.budget,
            at_most=bandit.at_most,
            name=bandit.name,
            horizon=bandit.horizon,
            discount=bandit.discount,
        )
    return bandit, arm_of, kind, notes


def _newcomers(
    table: Table, kind: np.ndarray, record: FitRecord
) -> tuple[list[Arm], np.ndarray, list[str]]:
    """Their arms, the place of each newcomer among those, and notes."""
    ids, design = table.columns["id"].texts, record.design
    who = f"{len(ids):,} ids are" if len(ids) > 1 else "1 id is"
    note = f"{who} new ({listing(map(repr, ids), 6)}), and scheduled"
    given = Features({}, [])
    if design is not None:
        levels = {own.name: own.levels for own in design.features}
        given = current_states.described(table, levels, record.missing)
    if design is None or not given.values:
        note += " by the pooled arm"
        if design is not None:
            note += f". To use their features, add {listing(own.name for own in design.features)}"
        suffixes = [f" {own.pooled.name}" if len(record.types) > 1 else "" for own in record.types]
        pairs = zip(record.types, suffixes, strict=True)
        return [altered(own.pooled, name=f"pooled{end}") for own, end in pairs], kind, [note]
    terms, arms = design_matrix.terms(design, given.values), np.empty(len(ids), object)
    for k in np.unique(kind):
        pooled, _, _, coefficients = record.types[k]
        assert coefficients is not None
        own = np.flatnonzero(kind == k)
        p, r = personal.predicted(pooled.transitions, pooled.rewards, coefficients, terms[own])
        if not (np.isfinite(p).all() and np.isfinite(r).all()):
            raise LipjaxError("the model's coefficients are too large to give newcomers an arm")
        batch = Arm.batch(p, r, names=[ids[j] for j in own], states=pooled.states)
        arms[own] = np.fromiter(batch, object)
    return list(arms), np.arange(len(ids)), [f"{note} from their features", *given.notes]
