"""Models as named arrays, in .npz and .mat files. Nothing is ever unpickled."""

import io
import math
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from lipjax.bandit import Arm, Bandit
from lipjax.errors import LipjaxError, listing, unknown
from lipjax.formats import files, limits, matlab

ORDERS = ("state,action,next", "action,state,next", "state,next,action")
_SEPARATE = ("P0", "P1", "R0", "R1")
_NUMERIC = (*_SEPARATE, "P", "R", "budget", "shares", "at_most")
_LABELS = ("names", "states", "n_states")


def read(path: Path, order: str | None) -> dict[str, Any]:
    """The arguments of a `Bandit`."""
    data = files.read_bytes(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            is_mat = path.suffix.lower() == ".mat"
            arrays = matlab.variables(data, _NUMERIC) if is_mat else _npz(data)
    except LipjaxError:
        raise
    except Exception as error:  # the libraries raise whatever their parsers do
        raise LipjaxError(f"not a readable {path.suffix} file ({error})") from None
    for key, array in arrays.items():
        if array.dtype.kind not in ("U" if key in ("names", "states") else "biuf"):
            raise LipjaxError(f"{key} holds values of the wrong kind ({array.dtype})")
    separate, joint = set(_SEPARATE) <= arrays.keys(), {"P", "R"} <= arrays.keys()
    if separate == joint:
        raise LipjaxError(
            f"expected either the arrays P0, P1, R0 and R1, or P and R. Of these it has "
            f"{listing(key for key in _NUMERIC[:6] if key in arrays) or 'none'}"
        )
    p, r = _from_separate(arrays) if separate else _from_joint(arrays["P"], arrays["R"], order)
    found: dict[str, Any] = {"arms": _arms(p, r, arrays)}
    for key, kind in ("budget", float), ("at_most", bool):
        if key in arrays:
            if arrays[key].size != 1:
                raise LipjaxError(f"{key} must be one value, not of shape {arrays[key].shape}")
            found[key] = kind(arrays[key].item())
    return found | ({"shares": arrays["shares"].ravel()} if "shares" in arrays else {})


def _npz(data: bytes) -> dict[str, np.ndarray]:
    archive, arrays, npy = zipfile.ZipFile(io.BytesIO(data)), {}, np.lib.format
    limits.check_archive(archive)
    for entry in archive.infolist():
        if (key := entry.filename.removesuffix(".npy")) not in (*_NUMERIC, *_LABELS):
            continue
        with archive.open(entry) as file:
            first = npy.read_magic(file) == (1, 0)
            shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
                file
            )
            if dtype.hasobject:
                raise LipjaxError(f"{key} holds pickled objects, which are never loaded")
            limits.check(f"entries in {key}", math.prod(shape), limits.MAX_ENTRIES)
            if math.prod(shape) * dtype.itemsize > entry.file_size:
                raise LipjaxError(f"{key} is cut short")
            file.seek(0)
            arrays[key] = npy.read_array(file, allow_pickle=False)
    return arrays


def _from_separate(arrays: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """[arm, state, action, next] and [arm, state, action]."""
    shape = arrays["P0"].shape
    if (
        len(shape) not in (2, 3)
        or shape[-1] != shape[-2]
        or arrays["P1"].shape != shape
        or 0 in shape
    ):
        raise LipjaxError(
            f"P0 and P1 must both be [state, next] or [arm, state, next], "
            f"not {shape} and {arrays['P1'].shape}"
        )
    count, size = math.prod(shape[:-2]), shape[-1]
    limits.check_sizes([size], count)
    rewards = []
    for key in "R0", "R1":
        given = arrays[key]
        if given.shape not in ((size,), (1, size), (size, 1), (count, size)):
            raise LipjaxError(f"{key} has shape {given.shape}, but P0 calls for {shape[:-1]}")
        rewards.append(np.broadcast_to(given.reshape(-1, size), (count, size)))
    matrices = [arrays[key].reshape(count, size, size) for key in ("P0", "P1")]
    return np.stack(matrices, axis=2), np.stack(rewards, axis=2)


def _from_joint(p: np.ndarray, r: np.ndarray, order: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The same. R's axes are told by its shape too, and with two states follow P's."""
    if (
        order is not None
        and (order := ",".join(re.findall(r"[a-z]+", order.lower()))) not in ORDERS
    ):
        raise unknown("order of axes", order, map(repr, ORDERS))
    fitting = {}
    for candidate in (ORDERS if order is None else [order]) if p.ndim in (3, 4) and p.size else ():
        axes = [1 + candidate.split(",").index(axis) for axis in ("state", "action", "next")]
        turned = p.reshape(-1, *p.shape[-3:]).transpose(0, *axes)
        if turned.shape[2] == 2 and turned.shape[1] == turned.shape[3]:
            fitting[candidate] = turned
    if not fitting:
        raise LipjaxError(
            f"P has shape {p.shape}, which is not [{order or '] or ['.join(ORDERS)}] with two "
            f"actions, with or without a leading axis of arms"
        )
    if len(fitting) > 1:
        raise LipjaxError(
            f"with two states, P's shape {p.shape} does not show the order of its axes. Name it: "
            f"--order {ORDERS[0]} (R is [state, action]) "
            f"or --order {ORDERS[1]} (R is [action, state])"
        )
    ((order, p),) = fitting.items()
    count, size = p.shape[:2]
    limits.check_sizes([size], count)
    if r.shape[:-2] not in ((), (count,)) or r.shape[-2:] not in ((size, 2), (2, size)):
        raise LipjaxError(
            f"R has shape {r.shape}, but P calls for {(size, 2)} or {(2, size)}"
            + (f", with or without a leading axis of {count} arms" if count > 1 else "")
        )
    action_first = order == ORDERS[1] if size == 2 else r.shape[-2] == 2
    return p, np.broadcast_to(r.mT if action_first else r, (count, size, 2))


def _arms(p: np.ndarray, r: np.ndarray, arrays: dict[str, np.ndarray]) -> list[Arm]:
    """Types of different sizes are padded to the largest, and `n_states` gives their own."""
    count, size = r.shape[:2]
    names, sizes = (
        arrays.get("names", np.full(count, "arm")),
        arrays.get("n_states", np.full(count, size)),
    )
    states = arrays.get("states", np.arange(size).astype(str))
    if names.shape != (count,) or states.shape not in ((size,), (count, size)):
        raise LipjaxError(f"names and states must label {count} arms of {size} states")
    if (
        sizes.shape != (count,)
        or sizes.dtype.kind not in "iu"
        or not 0 < sizes.min() <= sizes.max() <= size
    ):
        raise LipjaxError(f"n_states must hold {count} whole numbers from 1 to {size}")
    if (sizes == size).all() and (states == states.reshape(-1, size)[0]).all():
        return Arm.batch(p, r, names=names.tolist(), states=states.reshape(-1, size)[0].tolist())
    labels = np.broadcast_to(states, (count, size))
    return [
        Arm(p[k, :n, :, :n], r[k, :n], name=str(names[k]), states=labels[k, :n].tolist())
        for k, n in enumerate(sizes.tolist())
    ]


def encode(bandit: Bandit) -> bytes:
    """A compressed .npz."""
    sizes = np.diff(bandit.offsets)
    count, size = len(sizes), int(sizes.max())
    limits.check_sizes([size], count)
    p, r = np.zeros((count, size, 2, size)), np.zeros((count, size, 2))
    for block in bandit.blocks:
        own = block.rewards.shape[1]
        p[block.types, :own, :, :own], r[block.types, :own] = block.transitions, block.rewards
    arrays: dict[str, Any] = {"P0": p[:, :, 0], "P1": p[:, :, 1], "R0": r[..., 0], "R1": r[..., 1]}
    arrays |= {"budget": bandit.budget, "at_most": bandit.at_most, "shares": bandit.shares}
    arrays["states"] = [arm.states + ("",) * (size - arm.n_states) for arm in bandit.arms]
    file = io.BytesIO()
    np.savez_compressed(file, names=[arm.name for arm in bandit.arms], n_states=sizes, **arrays)
    return file.getvalue()
