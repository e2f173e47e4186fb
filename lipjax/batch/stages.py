"""A cell's work, cut into stages that each end in a checkpoint."""

import os
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import xarray as xr

from lipjax.batch.plan import Cell, Snapshot
from lipjax.errors import LipjaxError

CHECKPOINT_SECONDS = 30.0


class Unfinished(NamedTuple):
    done: float
    snapshot: Snapshot


Outcome = Unfinished | xr.Dataset


def checkpoint_seconds() -> float:
    text = os.environ.get("LIPJAX_CHECKPOINT_SECONDS", CHECKPOINT_SECONDS)
    try:
        return float(text)
    except ValueError:
        raise LipjaxError(f"LIPJAX_CHECKPOINT_SECONDS must be a number, not {text!r}") from None


def stages(
    cell: Cell, saved: Snapshot | None, seconds: float, tick: Callable[[float], None]
) -> Iterator[Outcome]:
    """A snapshot every `seconds`, and at last the result. `tick` hears the share that is done."""
    cell.memory()
    work, last = cell.run(saved), None
    while True:
        try:
            pause = next(work)
        except StopIteration as end:
            yield end.value
            return
        tick(pause.done)
        last = last or time.monotonic()  # set-up and compilation do not count
        if time.monotonic() - last > seconds:
            yield Unfinished(pause.done, pause.snapshot())
            last = time.monotonic()
