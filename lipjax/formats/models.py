"""`load` and `save`: a model by its built-in name, or by its file's extension."""

import inspect
import os
from pathlib import Path
from typing import Any

from lipjax.bandit import Bandit
from lipjax.errors import LipjaxError, listing, unknown, within
from lipjax.formats import arrays, documents, files, tables, transitions
from lipjax.models import BUILT_IN

_DOCUMENTS, _ARRAYS = (".json", ".toml"), (".npz", ".mat")
_ENCODERS = {".json": documents.encode, ".npz": arrays.encode, ".csv": transitions.encode}


def load(
    source: str | os.PathLike[str],
    budget: float | None = None,
    *,
    at_most: bool | None = None,
    order: str | None = None,
    encoding: str | None = None,
    **parameters: Any,
) -> Bandit:
    """A built-in model by name, with its `parameters`, or a model from a file.

    `budget` and `at_most` override the model's own. `order` names the axes of an array P where its
    shape cannot, and `encoding` names a text file's code page.
    """
    given = {k: v for k, v in {"budget": budget, "at_most": at_most}.items() if v is not None}
    if isinstance(source, str) and source in BUILT_IN:
        own = {} if budget is None else {"budget": budget}
        return call_with(BUILT_IN[source], source, parameters | own).replace(**given)
    if not isinstance(source, str | os.PathLike):
        raise LipjaxError(f"a model is a name or a path, not {type(source).__name__}")
    path = Path(source)
    suffix = path.suffix.lower()
    if not suffix and not os.path.exists(path):
        raise unknown("model", str(source), BUILT_IN)
    with within(path):
        if parameters:
            raise LipjaxError(f"only built-in models take parameters such as {min(parameters)!r}")
        if suffix in _DOCUMENTS:
            found = documents.read(path, encoding)
        elif suffix in _ARRAYS:
            found = arrays.read(path, order)
        elif suffix in tables.SUFFIXES:
            found = transitions.read(path, encoding)
        else:
            known = listing([*_DOCUMENTS, *_ARRAYS, *tables.SUFFIXES])
            raise LipjaxError(f"a model file's name must end in one of {known}")
        if "budget" not in found | given:
            raise LipjaxError(
                "it gives no budget. Set the share of active arms, as in --budget 0.3"
            )
        arguments: dict[str, Any] = {"name": path.stem, **found, **given}
        return Bandit(**arguments)


def call_with(function: Any, name: str, parameters: dict[str, Any]) -> Any:
    """Call a model's function with a user's parameters."""
    known = inspect.signature(function).parameters
    for key in parameters.keys() - known.keys():
        raise unknown(f"parameter of {name}:", key, known)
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
