"""A table of individual arms: `id`, `state` and, where there are several types, `type`."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lipjax.bandit import Bandit
from lipjax.errors import LipjaxError, unknown
from lipjax.formats import tables
from lipjax.formats.tables import Table


def read(source: Any, encoding: str | None = None) -> Table:
    """From a file, or from anything that makes a DataFrame."""
    if isinstance(source, str | os.PathLike):
        table = tables.read(Path(source), ("id", "state"), ("type",), encoding)
    else:
        frame = pd.DataFrame(source)
        header = [str(name).strip().lower() for name in frame.columns]
        if not {"id", "state"} <= set(header):
            raise LipjaxError("the table needs the columns 'id' and 'state'")
        rows = (
            ["" if pd.isna(x) else str(x) for x in row] for row in frame.itertuples(index=False)
        )
        places: dict[str, int] = {
            name: header.index(name) for name in ("id", "state", "type") if name in header
        }
        table = tables.collect(enumerate(rows), header, places, "row")
    ids = table.labels("id")
    if len(ids.texts) < len(ids.codes):
        at = int((ids.codes != np.arange(len(ids.codes))).argmax())
        earlier = f"{table.unit} {table.lines[ids.codes[at]]}"
        raise table.fail(at, f"duplicate id {ids.texts[ids.codes[at]]!r}: it is also on {earlier}")
    return table


def flat_states(table: Table, bandit: Bandit) -> np.ndarray:
    """[row]: each arm's flat state."""
    states, types = table.labels("state"), np.zeros(len(table.lines), int)
    if len(bandit.arms) > 1:
        if "type" not in table.columns:
            raise LipjaxError(
                f"the model has {len(bandit.arms):,} types, so a column 'type' is needed"
            )
        column = table.labels("type")
        numbers = {tables.canonical(arm.name): k for k, arm in enumerate(bandit.arms)}
        for code, name in enumerate(column.texts):
            if name not in numbers:
                raise table.fail(table.first_row("type", code), unknown("type", name, numbers))
        types = np.array([numbers[name] for name in column.texts])[column.codes]
    places: dict[tuple[str, ...], dict[str, int]] = {}
    local = []
    for row, (k, code) in enumerate(zip(types.tolist(), states.codes.tolist(), strict=True)):
        labels, state = bandit.arms[k].states, states.texts[code]
        if labels not in places:
            places[labels] = {tables.canonical(label): x for x, label in enumerate(labels)}
        if state not in places[labels]:
            raise table.fail(row, unknown("state", state, labels))
        local.append(places[labels][state])
    return bandit.offsets[types] + local
