"""A saved agent: a netCDF file of arrays, and a header in JSON. It holds no code.

Each array of a learner's memory is stored under its field's name, as `dual.subsidy` is. So a change
to those names or to their shapes raises `FORMAT_VERSION`, and needs a migration here.
"""

import hashlib
import io
import json
from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import lipjax
from lipjax.errors import LipjaxError, listing
from lipjax.formats import files
from lipjax.learning import settings as presets
from lipjax.learning.interface import Outline
from lipjax.learning.settings import PowerDecay, Schedule, Settings

FORMAT_VERSION = 1
_NOT_AN_AGENT = "this is not a saved agent, or it is damaged"
_SAME_SCHEDULE = 1e-4  # relative to a value: a schedule is recorded to six digits, in float32


class AgentContents(NamedTuple):
    algorithm: str
    settings: Settings
    outline: Outline
    seed: int
    time: int
    memory: dict[str, np.ndarray]
    ids: list[str] | None = None  # of the arms, if they came in labelled Series


def by_name(memory: object) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves_with_path(memory)
    return {jax.tree_util.keystr(path).lstrip("."): np.asarray(leaf) for path, leaf in leaves}


def shaped_like(fresh: object, arrays: dict[str, np.ndarray]) -> object:
    """A learner's memory from its arrays, which must be like those of a `fresh` one."""
    expected = by_name(fresh)
    for name, like in expected.items():
        if name not in arrays or (arrays[name].shape, arrays[name].dtype) != (
            like.shape,
            like.dtype,
        ):
            raise LipjaxError(f"{_NOT_AN_AGENT}: {name!r} does not fit its settings")
    return jax.tree.unflatten(jax.tree.structure(fresh), [arrays[name] for name in expected])


def write(path: Path, contents: AgentContents) -> None:
    import h5netcdf

    header = {
        "algorithm": contents.algorithm,
        "settings": _encoded(contents.settings),
        "n_active": contents.outline.n_active,
        "seed": contents.seed,
        "time": contents.time,
    }
    text = json.dumps(header)
    arrays = {"n_states": contents.outline.sizes, "types": contents.outline.types}
    arrays |= contents.memory
    if contents.ids is not None:
        arrays["ids"] = np.frombuffer(json.dumps(contents.ids).encode(), np.uint8)
    data = io.BytesIO()  # HDF5 does not fail cleanly on a full disk
    with h5netcdf.File(data, "w") as file:
        file.attrs["agent_format_version"] = FORMAT_VERSION
        file.attrs["lipjax_version"] = lipjax.__version__
        file.attrs["header"] = text
        file.attrs["checksum"] = _checksum(text, arrays)
        for name, array in arrays.items():
            axes = {f"{name}.{axis}": size for axis, size in enumerate(array.shape)}
            file.dimensions.update(axes)
            file.create_variable(name, tuple(axes), data=array)
    files.write_bytes(path, data.getvalue())


def read(path: Path, schedules: Mapping[str, Schedule]) -> AgentContents:
    import h5netcdf

    try:
        data = path.read_bytes()
    except OSError as error:
        raise LipjaxError(f"cannot be read: {error.strerror}") from None
    try:
        with h5netcdf.File(io.BytesIO(data), "r") as file:
            if (version := file.attrs["agent_format_version"]) > FORMAT_VERSION:
                raise LipjaxError(
                    f"it has format version {version}, and this lipjax reads up to "
                    f"{FORMAT_VERSION}. Upgrade lipjax to open it"
                )
            text, checksum = file.attrs["header"], file.attrs["checksum"]
            arrays = {name: np.asarray(own[...]) for name, own in file.variables.items()}
    except LipjaxError:
        raise
    except Exception:  # HDF5 reports damage in many ways
        raise LipjaxError(_NOT_AN_AGENT) from None
    if checksum != _checksum(text, arrays):
        raise LipjaxError(f"{_NOT_AN_AGENT}: its checksum is wrong")
    header = json.loads(text)
    outline = Outline(arrays.pop("n_states"), arrays.pop("types"), header["n_active"])
    settings = _decoded(header["settings"], schedules)
    ids = json.loads(arrays.pop("ids").tobytes()) if "ids" in arrays else None
    return AgentContents(
        header["algorithm"], settings, outline, header["seed"], header["time"], arrays, ids
    )


def _checksum(header: str, arrays: dict[str, np.ndarray]) -> str:
    hashed = hashlib.sha256(header.encode())
    for name, array in sorted(arrays.items()):
        hashed.update(f"{name}{array.shape}".encode() + array.tobytes())
    return hashed.hexdigest()


def _encoded(settings: Settings) -> dict[str, object]:
    """Every setting in full, so that a later change of a default cannot reach a saved agent."""
    encoded: dict[str, object] = {}
    for field in fields(Settings):
        value = getattr(settings, field.name)
        if isinstance(value, PowerDecay):
            value = {"power_decay": {key: float(own) for key, own in asdict(value).items()}}
        elif isinstance(value, presets.PaperEpsilon):
            value = {"paper_epsilon": value.decay}
        elif callable(value):
            value = {"values": list(presets.sampled(value).items())}
        encoded[field.name] = value
    return encoded


def _decoded(encoded: dict[str, object], schedules: Mapping[str, Schedule]) -> Settings:
    decoded, unused = {}, set(schedules)
    for name, value in encoded.items():
        match value:
            case {"power_decay": dict(parameters)}:
                value = PowerDecay(**parameters)
            case {"paper_epsilon": float(decay)}:
                value = presets.PaperEpsilon(decay)
            case {"values": list(values)}:
                value = _given_again(name, dict(values), schedules)
                unused.discard(name)
        decoded[name] = value
    if unused:
        raise LipjaxError(
            f"only a function that the file could not hold is given to `load`, and that leaves "
            f"out {listing(sorted(unused))}"
        )
    return presets.changed(Settings(), decoded)


def _given_again(name: str, values: dict[int, float], given: Mapping[str, Schedule]) -> Schedule:
    if not callable(schedule := given.get(name)):
        raise LipjaxError(
            f"its {name} was a function, which a file cannot hold. Give the same one again, as in "
            f"Agent.load(path, {name}=...)"
        )
    now = presets.sampled(schedule)
    if not all(np.isclose(now[at], then, _SAME_SCHEDULE, 0) for at, then in values.items()):
        raise LipjaxError(f"this {name} differs from the one that the agent was saved with")
    return schedule
