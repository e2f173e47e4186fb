"""Which arm each value belongs to, when a user's loop reports them in labelled Series."""

import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lipjax.checks.labelled import is_default_index
from lipjax.errors import LipjaxError, listing
from lipjax.learning.online import input_checks

if TYPE_CHECKING:
    import pandas as pd


class Alignment(NamedTuple):
    """How to bring the arguments of one call into the agent's order of arms."""

    ids: "pd.Index | None"  # in that order
    places: Mapping[str, np.ndarray]  # where each of those arms is, for arguments in another order

    def ordered(self, name: str, values: ArrayLike) -> ArrayLike:
        if name not in self.places:
            return values
        places = self.places[name]
        return input_checks.vector(values, name, len(places))[places]


def labels_of(values: ArrayLike | None, n_arms: int) -> "pd.Index | None":
    """The index of a Series or a DataArray. Any of the wrong shape is left to the other checks."""
    pandas, xarray = sys.modules.get("pandas"), sys.modules.get("xarray")
    if pandas and isinstance(values, pandas.Series) and values.shape == (n_arms,):
        return values.index
    if xarray and isinstance(values, xarray.DataArray) and values.shape == (n_arms,):
        return values.indexes.get(values.dims[0])
    return None


def as_texts(ids: "pd.Index") -> list[str]:
    return [str(label) for label in ids]


def from_texts(texts: list[str]) -> "pd.Index":
    import pandas as pd

    numbers = pd.RangeIndex(len(texts))
    return numbers if texts == as_texts(numbers) else pd.Index(texts)


def align(
    arguments: Mapping[str, ArrayLike], n_arms: int, known: "pd.Index | None", alike: bool
) -> Alignment:
    """Series are matched by their ids, and anything else is in the order of `states`.

    `known` is the agent's ids so far. Other ids may take their place if its arms are all `alike`.
    """
    indexes = {name: labels_of(values, n_arms) for name, values in arguments.items()}
    labelled = {name: index for name, index in indexes.items() if index is not None}
    if not labelled:
        return Alignment(known, {})
    ids = _reference(labelled, known, alike)
    places = {}
    for name, index in labelled.items():
        if (found := _places(index, ids)) is not None:
            places[name] = found
        elif not is_default_index(index):
            raise LipjaxError(f"the ids of {name} do not match the others. {_mismatch(index, ids)}")
    if "states" in places:
        places = {name: places.get(name, places["states"]) for name in arguments}
    moved = {name: own for name, own in places.items() if (own != np.arange(n_arms)).any()}
    if "states" not in places and (doubtful := list(places if _are_shuffled(ids) else moved)):
        raise LipjaxError(
            f"{doubtful[0]} lists its ids in an order of its own, and states has no ids to match "
            f"them with. Give states as a Series too, or give plain arrays in one order"
        )
    return Alignment(ids, moved)


def _reference(
    labelled: Mapping[str, "pd.Index"], known: "pd.Index | None", alike: bool
) -> "pd.Index":
    """The agent's ids after this call."""
    first = next(iter(labelled.values()))
    chosen = [(name, index) for name, index in labelled.items() if not is_default_index(index)]
    if not chosen:
        return first if known is None else known
    name, index = chosen[0]
    if known is not None and _places(index, known) is not None:
        return known
    if known is not None and not alike and not is_default_index(known):
        raise LipjaxError(
            f"the ids of {name} are not those that this agent knows its arms by. "
            f"{_mismatch(index, known)}. To put a new arm in an old one's place, give plain arrays"
        )
    return index if _places(first, index) is None else first


def _places(index: "pd.Index", ids: "pd.Index") -> np.ndarray | None:
    """Where each of the ids is in the index, if it holds just those."""
    import pandas as pd

    if index.dtype != ids.dtype and not index.equals(ids):  # a saved agent's ids are text
        index, ids = pd.Index(as_texts(index)), pd.Index(as_texts(ids))
    if index.equals(ids):
        return np.arange(len(ids))
    if not (index.is_unique and ids.is_unique):
        return None
    places = index.get_indexer(ids)
    return places if (places >= 0).all() else None


def _are_shuffled(ids: "pd.Index") -> bool:
    """Whether they are the arms' own numbers from 0, out of order."""
    numbers = ids.dtype.kind in "iu" and (ids.min(), ids.max()) == (0, len(ids) - 1)
    return numbers and not ids.is_monotonic_increasing


def _mismatch(index: "pd.Index", ids: "pd.Index") -> str:
    for own in index, ids:
        if own.has_duplicates:
            return f"The id {as_texts(own[own.duplicated()])[0]!r} is used twice"
    given, wanted = set(as_texts(index)), set(as_texts(ids))
    missing = listing(map(repr, sorted(wanted - given)))
    unknown = listing(map(repr, sorted(given - wanted)))
    return f"Missing: {missing or 'none'}. Unknown: {unknown or 'none'}"
