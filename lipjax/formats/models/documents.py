"""Models as JSON or TOML documents."""

import difflib
import json
import re
import tomllib
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from lipjax.bandit import Arm, Bandit, Criterion
from lipjax.errors import LipjaxError, listing, unknown, within
from lipjax.formats import files, headers, size_limits
from lipjax.formats.models import fit_record
from lipjax.formats.models.contents import ModelContents
from lipjax.formats.tabular import cells

Json: TypeAlias = Any  # whatever a user's document holds, until it is checked

_TOP = ("arms", "budget", "at_most", "horizon", "discount", "name", "source", fit_record.KEY)
_MATRICES = ("P0", "P1", "R0", "R1")
_JOINT = ("P", "R")  # for all actions at once
_DETAILS = ("name", "share", "states", "features", "capped", "initial", "source")
_WITH_COSTS = ("costs", "allowed")
_SLIP = 0.75  # difflib's likeness, from 0 to 1, at which a key is taken for a misspelling
_NOT_STRUCTURE = re.compile(r'"(?:[^"\\\n]|\\.)*+"|\'[^\'\n]*+\'|#[^\n]*+|[^\[\]{}"\'#]++|["\']')


def parse(path: Path, encoding: str | None = None, toml: bool = False) -> Json:
    text = files.read_text(path, encoding)
    size_limits.check("levels of nesting", _depth(text), size_limits.MAX_NESTING)
    try:
        if toml:
            return tomllib.loads(re.sub(r"\r+\n?", "\n", text))
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise LipjaxError(f"line {error.lineno}, column {error.colno}: {error.msg}") from None
    except (ValueError, RecursionError) as error:
        raise LipjaxError(str(error)) from None


def _depth(text: str) -> int:
    """The deepest nesting of brackets, outside strings and comments."""
    brackets = np.frombuffer(_NOT_STRUCTURE.sub("", text).encode(), np.uint8)
    changes = np.where(np.isin(brackets, list(b"[{")), np.int8(1), np.int8(-1))
    return int(changes.cumsum(dtype=np.int32).max(initial=0))


def _without_repeats(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    found = dict(pairs)
    if len(found) < len(pairs):
        uses = Counter(key for key, _ in pairs)
        repeated = min(key for key in uses if uses[key] > 1)
        raise LipjaxError(f"the key {repeated!r} is given twice")
    return found


def read(path: Path, encoding: str | None) -> ModelContents:
    parsed = parse(path, encoding, path.suffix.lower() == ".toml")
    arrays, has_costs = _form(parsed)
    top_keys = (*_TOP, "actions") if has_costs else _TOP
    arm_keys = (*arrays, *_DETAILS, *(_WITH_COSTS if has_costs or arrays == _JOINT else ()))
    document = _fields(parsed, top_keys, ["arms"])
    if not isinstance(document["arms"], list) or not document["arms"]:
        raise LipjaxError("'arms' must be a list of at least one arm")
    size_limits.check("arm types", len(document["arms"]), size_limits.MAX_TYPES)
    entries = []
    for k, entry in enumerate(document["arms"]):
        with within(f"arms[{k}]"):
            entries.append(_fields(entry, arm_keys, (*arrays, "costs") if has_costs else arrays))
            if has_costs and "actions" in entry:
                raise LipjaxError("'actions' are the same for all arms, and stand at the top")
    sizes = [len(e[arrays[0]]) if isinstance(e[arrays[0]], list) else 0 for e in entries]
    size_limits.check_sizes(sizes)
    headers.warn_ignored(path, "key", (key for key in document if key not in top_keys), top_keys)
    unread = (key for entry in entries for key in entry if key not in arm_keys)
    headers.warn_ignored(path, "arm key", unread, arm_keys)
    entries = [{key: entry[key] for key in arm_keys if key in entry} for entry in entries]
    actions = document.get("actions") if has_costs else None
    budget, shares = _numeric(document.get("budget"), "budget"), _shares(entries)
    arms = _all_alike(entries, actions)
    arms = arms or [_arm(k, entry, len(entries), actions) for k, entry in enumerate(entries)]
    criterion = {key: _numeric(document.get(key), key) for key in Criterion._fields}
    found = ModelContents(arms, budget, shares, document.get("at_most"), document.get("name"))
    if fit_record.is_one(document.get(fit_record.KEY)):
        found = found._replace(record=fit_record.decode(document[fit_record.KEY], arms))
    return found._replace(**criterion)


def _form(document: Json) -> tuple[tuple[str, ...], bool]:
    """The arrays that every arm must have, and whether it must have costs too."""
    arms = document.get("arms") if isinstance(document, dict) else None
    entries = [own for own in arms if isinstance(own, dict)] if isinstance(arms, list) else []
    is_joint = bool(entries) and "P" in entries[0] and "P0" not in entries[0]
    has_costs = any(entry.get("costs") is not None for entry in entries)
    return _JOINT if is_joint else _MATRICES, has_costs


def _shares(entries: list[dict[str, Json]]) -> list[float] | None:
    lacking = [k for k, entry in enumerate(entries) if "share" not in entry]
    if len(lacking) == len(entries):
        return None
    if lacking:
        names = listing((f"arms[{k}]" for k in lacking), 8)
        verb = "has" if len(lacking) == 1 else "have"
        raise LipjaxError(f"{names} {verb} no share, but other arms have")
    return _numeric([entry["share"] for entry in entries], "share")


def _fields(entry: Json, known: Collection[str], required: Collection[str]) -> dict[str, Json]:
    """Unknown keys are ignored, unless they look like a slip for one that is missing."""
    if not isinstance(entry, dict):
        raise LipjaxError(f"expected an object with the keys {', '.join(required)}")
    for key in sorted(entry.keys() - known):
        # Nobody types the record of a fit, so no key is a slip for it.
        absent = [name.lower() for name in known if name not in (*entry, fit_record.KEY)]
        if difflib.get_close_matches(key.lower(), absent, cutoff=_SLIP):
            raise unknown("key", key, known)
    if missing := [key for key in required if key not in entry]:
        raise LipjaxError(f"the key {missing[0]!r} is missing")
    return {key: value for key, value in entry.items() if value is not None or key in required}


def _numeric(value: Json, what: str) -> Json:
    """Numbers may be given as text, such as "1/3"."""
    if isinstance(value, list):
        return [x if type(x) is float else _numeric(x, what) for x in value]
    try:
        return cells.number(value.strip(), {"."}) if isinstance(value, str) else value
    except ValueError as error:
        raise LipjaxError(f"{what}: {error}") from None


def _arm(k: int, entry: dict[str, Json], count: int, actions: Json) -> Arm:
    name = str(entry.get("name", "arm" if count == 1 else f"arm {k}"))
    if not isinstance(entry.get("states", []), list):
        raise LipjaxError(f"arm {name!r}: 'states' must be a list of labels")
    described = "states", "features", "capped"
    details: Json = {key: entry[key] for key in described if key in entry}
    details["actions"] = actions
    for key in entry.keys() & {"initial", *_WITH_COSTS}:
        details[key] = _numeric(entry[key], f"arm {name!r}: {key}")
    if "P" in entry:
        p, r = (_numeric(entry[key], f"arm {name!r}: {key}") for key in _JOINT)
        return Arm(p, r, name=name, order="state,action,next", **details)
    matrices = (_numeric(entry[key], f"arm {name!r}: {key}") for key in _MATRICES)
    return Arm.from_matrices(*matrices, name=name, **details)


def _all_alike(entries: list[dict[str, Json]], actions: Json) -> list[Arm] | None:
    """A cohort of plain arms with the same states, checked in one batch. Otherwise None."""
    states = entries[0].get("states")
    if not isinstance(states, list | None):
        return None
    for entry in entries:
        if entry.get("states") != states or entry.keys() & {"features", "capped", "initial"}:
            return None
    try:
        keys = set().union(*entries) & {*_MATRICES, *_JOINT, *_WITH_COSTS}
        found = {key: np.array([entry[key] for entry in entries]) for key in keys}
        p, r = (
            found[key] if key in found else np.stack([found[f"{key}0"], found[f"{key}1"]], axis=2)
            for key in _JOINT
        )
    except (KeyError, ValueError):
        return None
    if p.dtype.kind not in "if" or r.dtype.kind not in "if" or r.ndim != 3:
        return None
    # An arm at a time, a message on shapes can name its arm.
    costs, allowed = (found.get(key) for key in _WITH_COSTS)
    if p.shape != (*r.shape, r.shape[1]) or r.shape[2] != (2 if costs is None else costs.shape[-1]):
        return None
    if allowed is not None and (allowed.dtype != bool or allowed.shape != r.shape):
        return None
    if costs is not None:
        if costs.dtype.kind not in "if" or not 2 <= costs.ndim <= 4:
            return None
        costs = np.expand_dims(costs, list(range(1, 5 - costs.ndim)))
        if costs.shape[2] not in (1, r.shape[1]):
            return None
    names = [entry.get("name", "arm") for entry in entries]
    return Arm.batch(
        p, r, names=names, states=states, costs=costs, allowed=allowed, actions=actions
    )


def encode(bandit: Bandit) -> bytes:
    """JSON, with one arm a line."""
    arms, forbids = [], not bandit.allowed.all()
    for arm, share in zip(bandit.arms, bandit.shares.tolist(), strict=True):
        entry: dict[str, Json] = {"name": arm.name, "share": share, "states": arm.states}
        if arm.costs is None:
            entry |= {f"P{u}": arm.transitions[:, u].tolist() for u in (0, 1)}
            entry |= {f"R{u}": arm.rewards[:, u].tolist() for u in (0, 1)}
        else:
            entry |= {"P": arm.transitions.tolist(), "R": arm.rewards.tolist()}
            is_flat = len(arm.costs) == 1 and (arm.costs == arm.costs[0, 0]).all()
            entry["costs"] = (arm.costs[0, 0] if is_flat else arm.costs).tolist()
            if forbids:
                entry["allowed"] = arm.allowed.tolist()
        if arm.features is not None:
            entry["features"] = arm.features.tolist()
        if arm.capped:
            entry["capped"] = True
        if arm.initial is not None:
            entry["initial"] = arm.initial.tolist()
        arms.append(json.dumps(entry))
    rule = {"name": bandit.name, "budget": bandit.budget, "at_most": bandit.at_most}
    if bandit.has_costs:
        rule["actions"] = bandit.arms[0].actions
    head = json.dumps(rule | bandit.criterion.given)
    text = head.removesuffix("}") + ', "arms": [\n ' + ",\n ".join(arms) + "\n]"
    if isinstance(bandit, fit_record.Recorded):
        text += f',\n"{fit_record.KEY}": {json.dumps(fit_record.encode(bandit.record))}'
    return (text + "}\n").encode()
