"""Arrays as people hold them: NumPy, pandas, xarray, sparse, and lists or cells of those."""

import re
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lipjax.checks.spellings import action_of
from lipjax.checks.values import as_floats, check_distinct
from lipjax.errors import LipjaxError, listing

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_AXIS_NAMES = {
    "arm": ("arm", "type", "armtype", "armid"),
    "state": ("state", "from", "fromstate", "currentstate"),
    "action": ("action",),
    "next": ("next", "nextstate", "to", "tostate", "statenext", "newstate"),
}


class Ticks(NamedTuple):
    """The labels along one axis."""

    texts: tuple[str, ...]
    # False for the 0, 1, 2 … that pandas supplies when nobody gave labels. pandas 3 makes the same
    # of a dict's keys 0, 1, 2 …, so they still count as labels wherever just those are wanted.
    chosen: bool


class Labelled(NamedTuple):
    what: str  # what messages call it
    values: np.ndarray
    axes: tuple[str | None, ...]  # [axis]: arm, state, action or next, where the data says so
    ticks: tuple[Ticks | None, ...]  # [axis]
    listed: bool = False  # whether it came as a list of NumPy matrices

    @property
    def plain(self) -> bool:
        """Whether only its shape says what its axes are."""
        return not any(self.axes) and not any(own and own.chosen for own in self.ticks)

    def __str__(self) -> str:
        labels = [f"[{listing(own.texts)}]" for own in self.ticks if own and own.chosen]
        shown = f" and the labels {' by '.join(labels)}" if labels else ""
        return f"{self.what} has shape {self.values.shape}{shown}"


def labelled(given: object, what: str, *, transitions: bool) -> Labelled:
    """A float64 copy of some `transitions`, or else of rewards, with all that labels its axes."""
    # Whoever holds their objects has imported these libraries, and nobody else should pay for it.
    pandas, xarray = sys.modules.get("pandas"), sys.modules.get("xarray")
    if pandas and isinstance(given, pandas.DataFrame | pandas.Series):
        return _from_pandas(given, what, transitions)
    if xarray and isinstance(given, xarray.DataArray):
        return _from_xarray(given, what)
    if _is_cell_array(given):
        return _from_cells(np.asarray(given), what, transitions)
    listed = False
    if isinstance(given, list | tuple) and given:
        if _holds_objects(given):
            return _stacked(given, what, transitions)
        listed = all(isinstance(item, np.ndarray) and item.ndim == 2 for item in given)
    values = as_floats(given, what)
    return Labelled(what, values, (None,) * values.ndim, (None,) * values.ndim, listed)


def action_order(labels: Sequence[str]) -> list[int] | None:
    """The positions of the passive and the active action, if the labels name them."""
    actions = [action_of(label) for label in labels]
    if actions.count(0) == actions.count(1) == 1:
        return [actions.index(0), actions.index(1)]
    return None


def action_positions(ticks: Ticks, wanted: Sequence[str] | None) -> list[int] | None:
    """Where each action is, if the labels are the `wanted` ones or else say so themselves."""
    for known in wanted or (), [str(u) for u in range(len(ticks.texts))]:
        if set(known) == set(ticks.texts):
            return [ticks.texts.index(label) for label in known]
    return action_order(ticks.texts) if len(ticks.texts) == 2 else None


def reference(ticks: Ticks, leads: bool) -> tuple[str, ...] | None:
    """The order that the first labels on an axis set for all others.

    Unless they lead, unlabelled data came before them, which is in the order 0, 1, 2 …
    """
    numbers = tuple(map(str, range(len(ticks.texts))))
    if not ticks.chosen:
        return None
    return numbers if not leads and set(ticks.texts) == set(numbers) else ticks.texts


def positions(ticks: Ticks, wanted: Sequence[str], what: str) -> list[int]:
    """Where each wanted label is."""
    places = {text: j for j, text in enumerate(ticks.texts)}
    if len(wanted) == len(ticks.texts) and places.keys() == set(wanted):
        return [places[text] for text in wanted]
    if not ticks.chosen:
        return list(range(len(ticks.texts)))
    known = set(wanted)
    lacking = listing(repr(text) for text in wanted if text not in places)
    extra = listing(repr(text) for text in ticks.texts if text not in known)
    raise LipjaxError(
        f"{what} do not match the others, which are {listing(map(repr, wanted))}. "
        f"Missing: {lacking or 'none'}. Unknown: {extra or 'none'}"
    )


def in_order(given: object, values: np.ndarray, wanted: Sequence[str], what: str) -> np.ndarray:
    """The rows of `values` in the wanted order, if they were `given` with any of those labels."""
    if not hasattr(given, "loc"):
        return values
    ticks = labelled(given, what, transitions=False).ticks[0]
    if ticks is None or set(ticks.texts).isdisjoint(wanted):
        return values
    return values[positions(ticks, wanted, f"{what}: its labels")]


def _axes(names: Sequence[object]) -> tuple[str | None, ...]:
    """What the names of dimensions say. A second `state` is the next state."""
    axes: list[str | None] = []
    for name in names:
        word = re.sub(r"[\W_]+", "", str(name).lower()).removesuffix("s")
        axis = next((axis for axis, words in _AXIS_NAMES.items() if word in words), None)
        if axis == "state" and axis in axes:
            axis = "next"
        axes.append(None if axis in axes else axis)
    return tuple(axes)


def is_default_index(index: "pd.Index") -> bool:
    import pandas as pd

    return isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)


def _ticks(index: "pd.Index", what: str) -> Ticks:
    # One missing value turns a column of whole numbers into floats, so 1.0 is the label 1.
    texts = tuple(str(int(x) if isinstance(x, float) and x.is_integer() else x) for x in index)
    check_distinct(texts, f"{what}: the label")
    return Ticks(texts, chosen=not is_default_index(index))


def _from_pandas(data: "pd.DataFrame | pd.Series", what: str, transitions: bool) -> Labelled:
    """Each level of a MultiIndex is an axis. A transition that it leaves out has probability 0."""
    values = as_floats(data.to_numpy(), what)
    names = [name for index in data.axes for name in index.names]
    if len(names) == values.ndim:
        ticks = tuple(_ticks(index, what) for index in data.axes)
        return Labelled(what, values, _axes(names) if values.ndim > 1 else (None,), ticks)
    codes, levels = [], []
    for side, index in enumerate(data.axes):
        if index.has_duplicates:
            raise LipjaxError(f"{what}: the label {index[index.duplicated()][0]!r} is used twice")
        for level in range(index.nlevels):
            own, distinct = index.get_level_values(level).factorize(use_na_sentinel=False)
            codes.append(own[:, None] if side < values.ndim - 1 else own)
            levels.append(Ticks(_ticks(distinct, what).texts, chosen=True))
    full = np.full([len(level.texts) for level in levels], 0.0 if transitions else np.nan)
    full[tuple(codes)] = values
    return Labelled(what, full, _axes(names), tuple(levels))


def _from_xarray(data: "xr.DataArray", what: str) -> Labelled:
    ticks = [_ticks(data.indexes[dim], what) if dim in data.indexes else None for dim in data.dims]
    return Labelled(what, as_floats(data.values, what), _axes(data.dims), tuple(ticks))


def _is_cell_array(given: object) -> bool:
    if not isinstance(given, np.ndarray) or given.dtype != object or given.size == 0:
        return False
    return given.ndim > 0 and bool(getattr(given.flat[0], "shape", ()))


def _holds_objects(items: Sequence[object], depth: int = 2) -> bool:
    """Whether a list, or a list of lists, holds arrays that are sparse or labelled."""
    if depth > 1 and isinstance(items[0], list | tuple):
        rows = (row for row in items if isinstance(row, list | tuple) and row)
        return any(_holds_objects(row[:2], depth - 1) for row in rows)
    return any(hasattr(item, "toarray") or hasattr(item, "loc") for item in items)


def _from_cells(cells: np.ndarray, what: str, transitions: bool) -> Labelled:
    """MATLAB gives every cell array, and every vector in it, at least two axes."""
    cells = np.atleast_1d(cells.squeeze())
    return _stacked(list(cells), what, transitions)


def as_vector(part: Labelled) -> Labelled:
    """A single row or column, as MATLAB and data frames hold a vector."""
    is_row = part.values.shape[0] == 1 and part.values.shape[1] > 1
    return Labelled(part.what, part.values.ravel(), (None,), (part.ticks[1 if is_row else 0],))


def _item(given: object, what: str, transitions: bool) -> Labelled:
    """One of a list. Being a thing of its own, a vector runs over states, and a square matrix of
    transitions over states and next states."""
    item = labelled(given, what, transitions=transitions)
    shape = item.values.shape
    is_vector = len(shape) == 2 and (shape[1] == 1 or (shape[0] == 1 and item.plain))
    if is_vector and not transitions:
        item = as_vector(item)
    if item.values.ndim == 1:
        return item._replace(axes=("state",))
    if not transitions or len(shape) != 2 or shape[0] != shape[1] or all(item.axes):
        return item
    rows, columns = item.ticks
    if rows and columns and set(rows.texts) == set(columns.texts):
        # An unlabelled neighbour has its columns in the order of its rows.
        values = item.values[:, positions(columns, rows.texts, what)]
        item = item._replace(values=values, ticks=(rows, rows))
    elif rows and rows.chosen and action_order(rows.texts):
        return item
    return item._replace(axes=("state", "next"))


def _stacked(given: Sequence[object], what: str, transitions: bool) -> Labelled:
    items = [_item(item, f"{what}[{j}]", transitions) for j, item in enumerate(given)]
    first = items[0]
    ticks: list[Ticks | None] = [None] * first.values.ndim
    defaults = ticks.copy()  # for an axis that no item has chosen labels for
    stack: list[np.ndarray] = []
    for item in items:
        if all(item.axes) and set(item.axes) == set(first.axes):
            turn = [item.axes.index(axis) for axis in first.axes]
            own = tuple(item.ticks[j] for j in turn)
            item = Labelled(item.what, item.values.transpose(turn), first.axes, own)
        if item.values.shape != first.values.shape:
            raise LipjaxError(f"{item}, but {first}")
        values = item.values
        for axis, labels in enumerate(item.ticks):
            defaults[axis] = defaults[axis] or labels
            if labels and not ticks[axis] and (order := reference(labels, leads=not stack)):
                ticks[axis] = Ticks(order, chosen=True)
            if labels and (wanted := ticks[axis]):
                taken = positions(labels, wanted.texts, f"{item.what}: its labels")
                values = values.take(taken, axis)
        stack.append(values)
    ticks = [own or default for own, default in zip(ticks, defaults, strict=True)]
    return Labelled(what, np.array(stack), (None, *first.axes), (None, *ticks))
