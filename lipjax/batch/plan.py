"""Cells and plans. A cell is the unit of work and storage. A plan's cells make one result."""

import hashlib
import json
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib.metadata import version
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr

import lipjax
from lipjax.errors import LipjaxError
from lipjax.formats import files

FORMAT_VERSION = 1
LIBRARIES = ("jax", "numpy", "scipy")  # whose versions can change a number

About = dict[str, str | int | float]  # a result's attributes: `kind`, `model`, `settings` and so on
Snapshot = list[np.ndarray]


class Pause(NamedTuple):
    """A point at which a cell can be stopped, and later continued to the very same result."""

    done: float  # the share of its work, as far as it knows
    snapshot: Callable[[], Snapshot]
    wanted: object = None  # what it will compute next, for a job that can do that for it


Work = Generator[Pause, None, xr.Dataset]


class Cell(Protocol):
    @property
    def label(self) -> str: ...

    @property
    def key(self) -> str:
        """A hash of everything that determines the result."""

    def memory(self) -> int:
        """The bytes that it needs. Raises if it cannot run on this machine."""

    def run(self, saved: Snapshot | None) -> Work:
        """The result's attribute `notes` holds its warnings, as a JSON list."""


class Duration(NamedTuple):
    seconds: float  # roughly, on this machine
    cause: str  # what makes it take so long, in a few words


@runtime_checkable
class MayBeLong(Protocol):
    """A cell whose time grows with what is asked of it."""

    def duration(self) -> Duration: ...


@dataclass(frozen=True)
class Refused:
    """A cell of a grid that cannot exist, with the reason."""

    label: str
    reason: str

    @property
    def key(self) -> str:
        return key_of(self.label, self.reason)

    def memory(self) -> int:
        raise LipjaxError(self.reason)

    def run(self, saved: Snapshot | None) -> Work:
        raise LipjaxError(self.reason)


class Job(NamedTuple):
    """How one kind of result is put together, and laid out as a table.

    `combine` gets the plan's cells in order, with None for those that are not finished.
    """

    combine: Callable[[About, Sequence[xr.Dataset | None]], xr.Dataset]
    table: Callable[[xr.Dataset], pd.DataFrame]

    def assemble(self, about: About, cells: Sequence[xr.Dataset | None]) -> xr.Dataset | None:
        """The result, from those cells that are finished. None if there are none."""
        done = [cell for cell in cells if cell is not None]
        if not done:
            return None
        result = self.combine(about, cells)
        warnings = list(dict.fromkeys(note for own in (*done, result) for note in notes(own)))
        missing = len(cells) - len(done)
        result.attrs = about | {"notes": json.dumps(warnings), "missing_cells": missing}
        return result


@dataclass(frozen=True)
class Plan:
    job: Job
    about: About
    cells: Sequence[Cell]
    # Files to keep beside the result, by their paths in the store. Each is made only if missing.
    inputs: Mapping[str, Callable[[], bytes]] = field(default_factory=dict)

    @cached_property
    def name(self) -> str:
        """The stem of the result's files. Any change of model or settings gives another."""
        key = key_of(self.about, [cell.key for cell in self.cells])
        return f"{self.about['kind']}-{files.safe_name(str(self.about['model']))}-{key[:8]}"

    def check(self, here: bool) -> None:
        """Raise for the first cell that cannot run. On a cluster, the worker judges memory."""
        for cell in self.cells:
            if here or isinstance(cell, Refused):
                cell.memory()


def notes(result: xr.Dataset) -> list[str]:
    return json.loads(result.attrs.get("notes", "[]"))


def stem(name: str, result: xr.Dataset) -> str:
    """A partial result has a name of its own, so that it never replaces a whole one."""
    return f"{name}-partial" if result.attrs.get("missing_cells") else name


@cache
def versions() -> dict[str, str]:
    return {"lipjax": lipjax.__version__} | {name: version(name) for name in LIBRARIES}


def key_of(*parts: object) -> str:
    text = json.dumps([FORMAT_VERSION, versions(), parts], sort_keys=True, default=repr)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def finish(work: Work) -> xr.Dataset:
    """Run to the end without stopping."""
    while True:
        try:
            next(work)
        except StopIteration as end:
            return end.value
