"""Cells and plans. A cell is the unit of work and storage. A plan's cells make one result."""

import hashlib
import json
from collections.abc import Callable, Generator
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
import xarray as xr

import lipjax
from lipjax.bandit import Bandit
from lipjax.errors import LipjaxError
from lipjax.formats import documents, files

FORMAT_VERSION = 1
_EMBEDDED_ENTRIES = 5000  # a model with more probabilities is recorded by its hash and its file

Snapshot = list[np.ndarray]


class Pause(NamedTuple):
    """A point at which a cell can be stopped, and later continued to the very same result."""

    done: float  # the share of its work, as far as it knows
    snapshot: Callable[[], Snapshot]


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


@dataclass(frozen=True)
class Refused:
    """A cell of a grid that cannot exist, such as `whittle` on an arm that is not indexable."""

    label: str
    reason: str

    @property
    def key(self) -> str:
        return key_of(self.label, self.reason)

    def memory(self) -> int:
        raise LipjaxError(self.reason)

    def run(self, saved: Snapshot | None) -> Work:
        raise LipjaxError(self.reason)


@dataclass(frozen=True)
class Plan:
    about: dict[str, Any]  # the result's attributes: `kind`, `model`, `settings` and so on
    cells: list[Cell]
    bandits: list[Bandit]

    @property
    def name(self) -> str:
        """The stem of the result's files. Any change of model or settings gives another."""
        key = key_of(self.about, [cell.key for cell in self.cells])
        return f"{self.about['kind']}-{files.safe_name(self.about['model'])}-{key[:8]}"


def versions() -> dict[str, str]:
    return {
        "lipjax_version": lipjax.__version__,
        "jax_version": jax.__version__,
        "numpy_version": np.__version__,
        "scipy_version": version("scipy"),
    }


def key_of(*parts: Any) -> str:
    text = json.dumps([FORMAT_VERSION, versions(), parts], sort_keys=True, default=repr)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def about(kind: str, bandit: Bandit | None, seed: int, settings: dict[str, Any]) -> dict[str, Any]:
    """What every result records of how it was made."""
    record = {"kind": kind, "format_version": FORMAT_VERSION, "seed": seed, **versions()}
    record["settings"] = json.dumps(settings)
    if bandit is not None:
        record |= {"model": bandit.name, "model_digest": bandit.digest}
        record |= {"budget": bandit.budget, "at_most": int(bandit.at_most)}
        if sum(block.transitions.size for block in bandit.blocks) <= _EMBEDDED_ENTRIES:
            record["model_json"] = documents.encode(bandit).decode()
    return record


def model_label(model: Any) -> str:
    return f"{model.name} (budget {model.budget:g})"


def state_labels(bandit: Bandit) -> dict[str, Any]:
    """Coordinates for a dimension `state` over the flat states."""
    return {
        "type": ("state", [arm.name for arm in bandit.arms for _ in arm.states]),
        "label": ("state", [label for arm in bandit.arms for label in arm.states]),
    }


def finish(work: Work) -> xr.Dataset:
    """Run to the end without stopping."""
    while True:
        try:
            next(work)
        except StopIteration as end:
            return end.value
