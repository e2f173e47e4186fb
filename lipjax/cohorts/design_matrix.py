"""People's features as the terms of a regression."""

from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from lipjax.formats.models.fit_record import DesignCoding, FeatureCoding

MOST_LEVELS = 40  # of a category. People at rarer ones count as average
_MOST_PRODUCTS = 60
_CLIPPED = 0.005  # of the people at each end, so that a slip such as an age of 450 weighs little
_FEW_VALUES = 12  # a number with no more may be a code for a category, and may bend at each


def coding(values: Mapping[str, np.ndarray]) -> DesignCoding:
    """For features [id], which are floats or texts."""
    features = tuple(_feature(name, own) for name, own in values.items())
    columns = pd.DataFrame(_columns(features, values))
    spread = columns.std(ddof=0).to_numpy()
    is_indicator = np.concatenate([_are_indicators(feature) for feature in features])
    # Twice the standard deviation puts a number on the scale of an even yes or no.
    scales = np.where(is_indicator | ~(spread > 0), 1, 2 * spread)
    owner = np.arange(len(features)).repeat([feature.width for feature in features])
    factors = np.flatnonzero(np.concatenate([_are_factors(own) for own in features]) & (spread > 0))
    pairs = [(i, j) for i, j in combinations(factors.tolist(), 2) if owner[i] != owner[j]]
    # Where there are too many, those of rare levels go first.
    pairs.sort(key=lambda pair: -np.prod((spread / scales)[list(pair)]).round(6))
    products = np.array(pairs[:_MOST_PRODUCTS], int).reshape(-1, 2)
    return DesignCoding(features, columns.mean().to_numpy(), scales, products)


def terms(design: DesignCoding, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """[person, term]. What is missing or was never seen counts as average."""
    columns = np.nan_to_num((_columns(design.features, values) - design.centres) / design.scales)
    products = 2 * columns[:, design.products[:, 0]] * columns[:, design.products[:, 1]]
    return np.column_stack([np.ones(len(columns)), columns, products])


class TermKinds(NamedTuple):
    degrees: np.ndarray  # [term]: 0 for the constant, 1 for a feature, 2 for a bend or a product
    uses: np.ndarray  # bool [term, feature]

    @classmethod
    def of(cls, design: DesignCoding) -> "TermKinds":
        own = [[1] * (f.width - len(f.knots)) + [2] * len(f.knots) for f in design.features]
        degrees = np.concatenate([[0], *own, [2] * len(design.products)]).astype(int)
        by_column = np.eye(len(own), dtype=bool).repeat([len(x) for x in own], axis=0)
        by_product = by_column[design.products].any(axis=1)
        return cls(degrees, np.vstack([np.zeros(len(own), bool), by_column, by_product]))

    def take(self, used: np.ndarray) -> "TermKinds":
        return TermKinds(self.degrees[used], self.uses[used])


def _feature(name: str, values: np.ndarray) -> FeatureCoding:
    if values.dtype.kind != "f":
        levels, counts = np.unique(values.astype(str), return_counts=True)
        commonest = np.argsort(-counts, kind="stable")[:MOST_LEVELS]
        return FeatureCoding(name, tuple(sorted(levels[commonest].tolist())), (), ())
    known = values[~np.isnan(values)]
    distinct = np.unique(known)
    if len(distinct) <= _FEW_VALUES:
        low, high, knots = distinct[0], distinct[-1], distinct
    else:
        low, high = np.quantile(known, [_CLIPPED, 1 - _CLIPPED])
        knots = np.unique(np.quantile(known, [0.25, 0.5, 0.75]))
    inner = knots[(low < knots) & (knots < high)]
    return FeatureCoding(name, (), (float(low), float(high)), tuple(inner.tolist()))


def _columns(features: tuple[FeatureCoding, ...], values: Mapping[str, np.ndarray]) -> np.ndarray:
    """[person, column], with NaN where nothing is known."""
    parts, count = [], len(next(iter(values.values())))
    for feature in features:
        own = values.get(feature.name)
        if own is None:
            parts.append(np.full((count, feature.width), np.nan))
        elif feature.levels:
            level = pd.Index(feature.levels, dtype=object).get_indexer(own)[:, None]
            parts.append(np.where(level < 0, np.nan, level == np.arange(len(feature.levels))))
        else:
            low, high = feature.limits
            clipped = np.clip(own, low, high)[:, None]
            bends = np.maximum(clipped - np.array(feature.knots), 0)
            parts += [clipped, np.isnan(clipped), bends]
    return np.hstack(parts)


def _are_indicators(feature: FeatureCoding) -> np.ndarray:
    return np.full(feature.width, True) if feature.levels else np.arange(feature.width) == 1


def _are_factors(feature: FeatureCoding) -> np.ndarray:
    """[column]: those that enter products. Of two levels, one says it all."""
    return np.arange(feature.width) < (feature.width if len(feature.levels) > 2 else 1)
