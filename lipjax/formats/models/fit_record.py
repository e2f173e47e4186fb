"""What a model from a log keeps beside its arms, so that it can serve a cohort that changes.

It is stored as plain JSON: under the key `estimate` of a document, or as text in an .npz.
"""

from typing import Any, NamedTuple

import numpy as np

from lipjax.bandit import Arm, Bandit
from lipjax.errors import LipjaxError, within

KEY = "estimate"
FORMAT_VERSION = 1


class FeatureCoding(NamedTuple):
    """How one feature becomes columns of numbers.

    A category gives an indicator for each of its `levels`. A number is clipped to `limits`, and
    gives itself, whether it is missing, and its excess over each of its `knots`.
    """

    name: str
    levels: tuple[str, ...]  # empty for a number
    limits: tuple[float, ...]
    knots: tuple[float, ...]

    @property
    def width(self) -> int:
        return len(self.levels) or 2 + len(self.knots)


class DesignCoding(NamedTuple):
    """A person's *terms* are 1, the features' columns once standardised, and products of those."""

    features: tuple[FeatureCoding, ...]
    centres: np.ndarray  # [column]
    scales: np.ndarray  # [column]
    products: np.ndarray  # [product, 2]: columns

    @property
    def n_terms(self) -> int:
        return 1 + len(self.centres) + len(self.products)


class Coefficients(NamedTuple):
    """How a person's arm departs from the pooled one."""

    logits: np.ndarray  # [state, action, term, next]: added to the logarithm of its probabilities
    slopes: np.ndarray  # [state, action, term]: added to its rewards
    effects: np.ndarray  # [state, action, next]: what each next state adds to the reward


class TypeRecord(NamedTuple):
    pooled: Arm
    visits: np.ndarray  # [state, action]: transitions seen
    final: np.ndarray  # bool [state]
    coefficients: Coefficients | None

    @property
    def inert(self) -> np.ndarray:
        """bool [state]: the final states in which acting earns nothing either."""
        return self.final & (self.pooled.rewards <= self.pooled.rewards[:, :1]).all(axis=1)


class FitRecord(NamedTuple):
    types: tuple[TypeRecord, ...]  # the log's
    type_of_id: np.ndarray | None  # [arm], where there is an arm for each id
    design: DesignCoding | None
    missing: tuple[str, ...] = ()  # the codes that the user named

    def ends(self) -> list[str]:
        """The final states that can be entered."""
        labels = []
        for pooled, _, final, _ in self.types:
            entered = final & pooled.transitions[~final].any(axis=(0, 1))
            labels += [pooled.states[x] for x in np.flatnonzero(entered)]
        return list(dict.fromkeys(labels))


class Recorded(Bandit):
    """A bandit that was estimated from a log, with the record of its fit."""

    record: FitRecord

    def replace(self, **changes: object) -> "Recorded":
        return with_record(super().replace(**changes), self.record)


def with_record(bandit: Bandit, record: FitRecord) -> Recorded:
    other = object.__new__(Recorded)
    vars(other).update(vars(bandit), record=record)
    return other


def encode(record: FitRecord) -> dict[str, object]:
    types = []
    for pooled, visits, final, coefficients in record.types:
        entry: dict[str, object] = {"name": pooled.name, "states": pooled.states}
        arrays = {"P": pooled.transitions, "R": pooled.rewards, "visits": visits, "final": final}
        if coefficients is not None:
            arrays |= coefficients._asdict()
        types.append(entry | {key: array.tolist() for key, array in arrays.items()})
    document: dict[str, object] = {"format_version": FORMAT_VERSION, "types": types}
    if record.type_of_id is not None:
        document["type_of_id"] = record.type_of_id.tolist()
    if record.design is not None:
        document["features"] = [feature._asdict() for feature in record.design.features]
        document["missing"] = record.missing
        for key in "centres", "scales", "products":
            document[key] = getattr(record.design, key).tolist()
    return document


def is_one(document: object) -> bool:
    """Whether this is a record, and not something of the user's own under the same key."""
    return isinstance(document, dict) and "format_version" in document


def decode(document: Any, arms: list[Arm]) -> FitRecord:
    """The record of these arms."""
    with within(repr(KEY)):
        try:
            if (version := document["format_version"]) != FORMAT_VERSION:
                raise LipjaxError(
                    f"it has format version {version!r}, and this lipjax reads {FORMAT_VERSION}. "
                    f"Upgrade lipjax"
                )
            design = _design(document) if "features" in document else None
            types = tuple(_type(entry, design, arms[0]) for entry in document["types"])
            type_of_id = _type_of_id(document.get("type_of_id"), types, arms)
            missing = tuple(map(str, document.get("missing", ())))
            return FitRecord(types, type_of_id, design, missing)
        except LipjaxError:
            raise
        except (KeyError, IndexError, TypeError, ValueError, OverflowError) as error:
            raise LipjaxError(
                f"it is damaged, or does not fit the arms ({error}). Estimate the model again, "
                f"or remove this entry"
            ) from None


def _array(entry: Any, key: str, *shape: int) -> np.ndarray:
    array = np.array(entry[key], float)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"{key} must hold finite numbers, in the shape {shape}")
    return array


def _design(document: Any) -> DesignCoding:
    features = []
    for entry in document["features"]:
        levels = tuple(map(str, entry["levels"]))
        limits = _array(entry, "limits", 0 if levels else 2)
        knots = _array(entry, "knots", len(entry["knots"]))
        features.append(FeatureCoding(str(entry["name"]), levels, tuple(limits), tuple(knots)))
    width = sum(feature.width for feature in features)
    centres, scales = _array(document, "centres", width), _array(document, "scales", width)
    products = np.array(document["products"], int).reshape(-1, 2)
    if not (scales > 0).all() or not ((products >= 0) & (products < width)).all():
        raise ValueError("scales or products are out of range")
    return DesignCoding(tuple(features), centres, scales, products)


def _type(entry: Any, design: DesignCoding | None, like: Arm) -> TypeRecord:
    """With costs, a log's arms all have the same in every state, `like` any one of them."""
    size = len(entry["states"])
    pairs = size, like.n_actions
    p, r = _array(entry, "P", *pairs, size), _array(entry, "R", *pairs)
    coefficients = None
    if design is not None:
        coefficients = Coefficients(
            logits=_array(entry, "logits", *pairs, design.n_terms, size),
            slopes=_array(entry, "slopes", *pairs, design.n_terms),
            effects=_array(entry, "effects", *pairs, size),
        )
    costs, actions = (None, None) if like.costs is None else (like.costs[:, :1], like.actions)
    pooled = Arm(p, r, name=entry["name"], states=entry["states"], costs=costs, actions=actions)
    final = _array(entry, "final", size) > 0
    return TypeRecord(pooled, _array(entry, "visits", *pairs), final, coefficients)


def _type_of_id(given: Any, types: tuple[TypeRecord, ...], arms: list[Arm]) -> np.ndarray | None:
    kinds = np.arange(len(types)) if given is None else np.array(given, int)
    if kinds.shape != (len(arms),) or kinds.min() < 0:
        raise ValueError(f"it describes {kinds.size:,} arms, not {len(arms):,}")
    if any(arm.states != types[k].pooled.states for arm, k in zip(arms, kinds, strict=True)):
        raise ValueError("their states differ")
    return None if given is None else kinds
