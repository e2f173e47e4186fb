"""`load` and `save`: a model by its built-in name, or by its file's extension."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

import pandas as pd

from lipjax.bandit import Bandit
from lipjax.errors import LipjaxError, listing, unknown, warn, within
from lipjax.formats import files
from lipjax.formats.models import arrays, documents, fit_record, table_writer, transitions
from lipjax.formats.models.contents import ModelContents
from lipjax.formats.tabular import tables
from lipjax.models import BUILT_IN

Built = TypeVar("Built")

_DOCUMENTS, _ARRAYS = (".json", ".toml"), (".npz", ".mat")
_ENCODERS = {".json": documents.encode, ".npz": arrays.encode, ".csv": table_writer.encode}


def load(
    source: str | os.PathLike[str] | pd.DataFrame,
    budget: float | Sequence[float] | None = None,
    *,
    at_most: bool | None = None,
    order: str | None = None,
    encoding: str | None = None,
    horizon: int | None = None,
    discount: float | None = None,
    **parameters: object,
) -> Bandit:
    """A built-in model by name, with its `parameters`, or a model from a file or a DataFrame.

    `budget`, `at_most`, `horizon` and `discount` override the model's own. `order` names the axes
    of a file's arrays where their shapes cannot, and `encoding` names a text file's code page.
    """
    if isinstance(source, str) and source in BUILT_IN:
        settings = {"budget": budget, "at_most": at_most, "horizon": horizon, "discount": discount}
        given = {key: value for key, value in settings.items() if value is not None}
        # A model's states may depend on these, so its function gets those that it takes.
        taken = inspect.signature(BUILT_IN[source]).parameters
        own = {key: value for key, value in given.items() if key in taken}
        return call_with(BUILT_IN[source], source, parameters | own).replace(**given)
    if isinstance(source, pd.DataFrame):
        place, name = "the DataFrame", "bandit"
    elif isinstance(source, str | os.PathLike):
        source = Path(source)
        if not source.suffix and not os.path.exists(source):
            raise unknown("model", str(source), BUILT_IN)
        place, name = str(source), source.stem
    else:
        raise LipjaxError(f"a model is a name, a path or a DataFrame, not {type(source).__name__}")
    with within(place):
        if parameters:
            raise LipjaxError(f"only built-in models take parameters such as {min(parameters)!r}")
        found = _contents(source, order, encoding)
        budget = found.budget if budget is None else budget
        at_most = found.at_most if at_most is None else at_most
        if budget is None:
            costs = found.arms[0].costs
            what = "the share of active arms" if costs is None else "the most to spend per arm"
            example = ",".join(["0.3"] * (1 if costs is None else len(costs)))
            raise LipjaxError(f"it gives no budget. Set {what}, as in --budget {example}")
        bandit = Bandit(
            found.arms,
            budget,
            shares=found.shares,
            at_most=at_most,
            name=name if found.name is None else found.name,
            horizon=found.horizon if horizon is None else horizon,  # type: ignore[arg-type]
            discount=found.discount if discount is None else discount,
        )
    return bandit if found.record is None else fit_record.with_record(bandit, found.record)


def _contents(
    source: Path | pd.DataFrame, order: str | None, encoding: str | None
) -> ModelContents:
    if isinstance(source, pd.DataFrame) or source.suffix.lower() in tables.SUFFIXES:
        return transitions.read(source, encoding)
    if source.suffix.lower() in _DOCUMENTS:
        return documents.read(source, encoding)
    if source.suffix.lower() in _ARRAYS:
        return arrays.read(source, order)
    known = listing([*_DOCUMENTS, *_ARRAYS, *tables.SUFFIXES])
    raise LipjaxError(f"a model file's name must end in one of {known}")


def call_with(function: Callable[..., Built], name: str, parameters: Mapping[str, object]) -> Built:
    """Call a model's function with a user's parameters."""
    known = inspect.signature(function).parameters
    if strangers := parameters.keys() - known.keys():
        raise unknown(f"parameter of {name}:", min(strangers), known)
    try:
        return function(**parameters)
    except LipjaxError:
        raise
    except (TypeError, ValueError) as error:
        raise LipjaxError(f"{name} cannot be built from {parameters}: {error}") from None


def save(bandit: Bandit, path: str | os.PathLike[str]) -> None:
    """Write a .json, .npz or .csv file that `load` reads back equal."""
    path = Path(path)
    with within(path):
        if path.suffix.lower() not in _ENCODERS:
            raise LipjaxError(f"models are saved as {listing(_ENCODERS)}")
        data = _ENCODERS[path.suffix.lower()](bandit)
    files.write_bytes(path, data)
    has_features = isinstance(bandit, fit_record.Recorded) and bandit.record.design is not None
    if has_features and path.suffix.lower() == ".csv":
        warn(f"{path}: a table does not keep how features matter, which newcomers need. Use .json")
