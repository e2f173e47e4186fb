"""Checks on plain numbers and labels."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from lipjax.errors import LipjaxError


def as_floats(values: object, what: str) -> np.ndarray:
    """A float64 copy of `values`."""
    values = values.toarray() if hasattr(values, "toarray") else values  # scipy.sparse
    try:
        array = np.asarray(values)
    except ValueError:
        raise LipjaxError(f"{what} has rows of different lengths{_odd_row(values)}") from None
    try:
        if array.dtype.kind in "biufO":
            floats = array.astype(np.float64, order="C")
            floats += 0.0  # turns −0 into 0
            return floats
    except (TypeError, ValueError, OverflowError):
        pass
    raise LipjaxError(f"{what} must hold real numbers only")


def _odd_row(rows: object) -> str:
    if not isinstance(rows, Iterable):
        return ""
    lengths = [len(row) if isinstance(row, list | tuple) else np.size(row) for row in rows]
    odd = [i for i, length in enumerate(lengths) if length != len(lengths)]
    return f": row {odd[0]} has {lengths[odd[0]]} entries" if odd else ""


def check_distinct(labels: Sequence[str], what: str) -> None:
    if len(set(labels)) < len(labels):
        raise LipjaxError(f"{what} {Counter(labels).most_common(1)[0][0]!r} is used twice")
