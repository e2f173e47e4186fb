"""Models as named arrays, in .npz and .mat files. Nothing is ever unpickled."""

import io
import json
import math
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from lipjax.bandit import Arm, Bandit
from lipjax.checks.costs import GivenCosts, check_costs
from lipjax.checks.labelled import labelled
from lipjax.checks.layouts import Arranged, arrange
from lipjax.errors import LipjaxError, listing, warn
from lipjax.formats import files, headers, size_limits
from lipjax.formats.models import fit_record, matlab
from lipjax.formats.models.contents import ModelContents, with_initial_laws

_MATRICES = ("P0", "P1", "R0", "R1", "P", "R")
_WITH_COSTS = ("costs", "allowed")
_NUMERIC = (
    *_MATRICES,
    "budget",
    "shares",
    "at_most",
    "horizon",
    "discount",
    "initial",
    *_WITH_COSTS,
)
_LABELS = ("names", "states", "n_states", "actions", fit_record.KEY)
# By the numbers of axes of the transitions and the rewards.
_SAVED_ORDERS = {
    (3, 3, 2, 2): "arm,state,next:arm,state",
    (4, 3): "arm,state,action,next:arm,state,action",
}

_Keys = tuple[tuple[str, ...], tuple[str, ...]]


def read(path: Path, order: str | None) -> ModelContents:
    arrays = _arrays(path)
    p_keys, r_keys = _keys(arrays)
    p = [labelled(arrays[key], key, transitions=True) for key in p_keys]
    r = [labelled(arrays[key], key, transitions=False) for key in r_keys]
    # What `save` wrote needs no note on its axes, even with as many arms as states.
    costs = _costs(arrays)
    if order is None and "n_states" in arrays and (costs or len(p) > 1):
        order = _SAVED_ORDERS.get(tuple(x.values.ndim for x in p + r))
    arranged = arrange(p, r, order, {}, in_file=True, n_costs=costs.n_actions if costs else None)
    count, size, n_actions = arranged.rewards.shape
    size_limits.check_sizes([size], count, n_actions)
    for note in arranged.notes:
        warn(f"{path}: {note}")
    several = costs and "budget" in arrays
    budget = arrays["budget"].ravel().tolist() if several else _scalar(arrays, "budget")
    at_most = _scalar(arrays, "at_most")
    arms = _with_initial(_arms(arranged, arrays, costs), arrays.get("initial"))
    return ModelContents(
        arms,
        budget,
        shares=arrays["shares"].ravel() if "shares" in arrays else None,
        at_most=None if at_most is None else bool(at_most),
        horizon=_scalar(arrays, "horizon"),
        discount=_scalar(arrays, "discount"),
        record=_record(arrays.get(fit_record.KEY), arms),
    )


def _costs(arrays: dict[str, np.ndarray]) -> GivenCosts | None:
    if "costs" not in arrays:
        return None
    costs = arrays["costs"]
    if costs.ndim == 2 and 1 in costs.shape:  # MATLAB has no vectors
        costs = costs.ravel()
    return GivenCosts.of(costs, arrays.get("allowed"), arrays.get("actions"), "")


def _record(text: np.ndarray | None, arms: list[Arm]) -> fit_record.FitRecord | None:
    if text is None or text.shape or text.dtype.kind != "U":
        return None
    try:
        document = json.loads(text.item())
    except (ValueError, RecursionError):
        return None
    return fit_record.decode(document, arms) if fit_record.is_one(document) else None


def _arrays(path: Path) -> dict[str, np.ndarray]:
    data = files.read_bytes(path)
    is_mat = path.suffix.lower() == ".mat"
    wanted = _NUMERIC if is_mat else (*_NUMERIC, *_LABELS)
    try:
        with warnings.catch_warnings(action="ignore"):
            arrays, unread = matlab.variables(data, wanted) if is_mat else _npz(data)
    except LipjaxError:
        raise
    except Exception as error:  # the libraries raise whatever their parsers do
        raise LipjaxError(f"not a readable {path.suffix} file ({error})") from None
    headers.warn_ignored(path, "array", unread, wanted)
    if "costs" not in arrays:  # without which these mean nothing
        arrays = {key: own for key, own in arrays.items() if key not in ("allowed", "actions")}
    for key, array in arrays.items():
        kinds = "U" if key in ("names", "states", "actions") else "biuf"
        is_cells = key in _MATRICES and array.dtype == object
        if array.dtype.kind not in kinds and not is_cells and key != fit_record.KEY:
            raise LipjaxError(f"{key} holds values of the wrong kind ({array.dtype})")
    return arrays


def _keys(arrays: dict[str, np.ndarray]) -> _Keys:
    """The arrays that hold the transitions, and those that hold the rewards."""
    alike: list[_Keys] = [(("P0", "P1"), ("R0", "R1")), (("P",), ("R",))]
    mixed: list[_Keys] = [(("P0", "P1"), ("R",)), (("P",), ("R0", "R1"))]
    whole = [(p, r) for p, r in alike if set(p + r) <= arrays.keys()]
    whole = whole or [(p, r) for p, r in mixed if set(p + r) <= arrays.keys()]
    if len(whole) == 1:
        return whole[0]
    raise LipjaxError(
        f"expected either the arrays P0, P1, R0 and R1, or P and R. Of these it has "
        f"{listing(key for key in _MATRICES if key in arrays) or 'none'}"
    )


def _scalar(arrays: dict[str, np.ndarray], key: str) -> float | None:
    if key not in arrays:
        return None
    if arrays[key].size != 1:
        raise LipjaxError(f"{key} must be one value, not of shape {arrays[key].shape}")
    return float(arrays[key].item())


def _npz(data: bytes) -> tuple[dict[str, np.ndarray], list[str]]:
    """The arrays that we know, and the names of the others."""
    archive, npy = zipfile.ZipFile(io.BytesIO(data)), np.lib.format
    size_limits.check_archive(archive)
    arrays, unread = {}, []
    for entry in archive.infolist():
        if (key := entry.filename.removesuffix(".npy")) not in (*_NUMERIC, *_LABELS):
            unread.append(key)
            continue
        with archive.open(entry) as file:
            if npy.read_magic(file) == (1, 0):
                shape, _, dtype = npy.read_array_header_1_0(file)
            else:
                shape, _, dtype = npy.read_array_header_2_0(file)
            if dtype.hasobject:
                raise LipjaxError(f"{key} holds pickled objects, which are never loaded")
            size_limits.check(f"entries in {key}", math.prod(shape), size_limits.MAX_ENTRIES)
            if math.prod(shape) * dtype.itemsize > entry.file_size:
                raise LipjaxError(f"{key} is cut short")
            file.seek(0)
            arrays[key] = npy.read_array(file, allow_pickle=False)
    return arrays, unread


def _arms(arranged: Arranged, arrays: dict[str, np.ndarray], given: GivenCosts | None) -> list[Arm]:
    """Types of different sizes are padded to the largest, and `n_states` gives their own."""
    p, r = arranged.transitions, arranged.rewards
    count, size = r.shape[:2]
    names = arrays.get("names", np.full(count, "arm"))
    sizes = arrays.get("n_states", np.full(count, size))
    states = arrays.get("states", np.arange(size).astype(str))
    if names.shape != (count,) or states.shape not in ((size,), (count, size)):
        raise LipjaxError(f"names and states must label {count} arms of {size} states")
    if (
        sizes.shape != (count,)
        or sizes.dtype.kind not in "iu"
        or not 0 < sizes.min() <= sizes.max() <= size
    ):
        raise LipjaxError(f"n_states must hold {count} whole numbers from 1 to {size}")
    labels = np.broadcast_to(states, (count, size))
    alike = (sizes == size).all() and (labels == labels[0]).all()
    common = labels[0].tolist() if alike else [str(x) for x in range(size)]
    checked = given and check_costs(given, names.tolist(), common, given.actions)
    if alike:
        costs = checked._asdict() if checked else {}
        return Arm.batch(p, r, names=names.tolist(), states=common, **costs)
    arms = []
    for k, n in enumerate(sizes.tolist()):
        own: dict[str, Any] = {"name": str(names[k]), "states": labels[k, :n].tolist()}
        if checked:
            own |= {"costs": checked.costs[k, :, :n], "allowed": checked.allowed[k, :n]}
            own["actions"] = checked.actions
        arms.append(Arm(p[k, :n, :, :n], r[k, :n], **own))
    return arms


def _with_initial(arms: list[Arm], given: np.ndarray | None) -> list[Arm]:
    """`given` is [state] for all types, or [type, state] with a row of NaN for one without."""
    if given is None:
        return arms
    shape = len(arms), max(arm.n_states for arm in arms)
    if given.size == shape[1] and given.squeeze().ndim < 2:  # MATLAB has no vectors
        given = np.broadcast_to(given.ravel(), shape)
    if given.shape != shape:
        raise LipjaxError(f"initial has shape {given.shape}, not {shape[1:]} or {shape}")
    laws = [law[: arm.n_states] for arm, law in zip(arms, given, strict=True)]
    return with_initial_laws(arms, laws)


def encode(bandit: Bandit) -> bytes:
    """A compressed .npz."""
    sizes = np.diff(bandit.offsets)
    count, size = len(sizes), int(sizes.max())
    size_limits.check_sizes([size], count, bandit.n_actions)
    p = np.zeros((count, size, bandit.n_actions, size))
    r = np.zeros((count, size, bandit.n_actions))
    for block in bandit.blocks:
        own = block.rewards.shape[1]
        p[block.types, :own, :, :own], r[block.types, :own] = block.transitions, block.rewards
    optional: dict[str, np.ndarray] = {k: np.array(x) for k, x in bandit.criterion.given.items()}
    if any(arm.initial is not None for arm in bandit.arms):
        optional["initial"] = np.zeros((count, size))
        for law, arm in zip(optional["initial"], bandit.arms, strict=True):
            law[: arm.n_states] = np.nan if arm.initial is None else arm.initial
    if isinstance(bandit, fit_record.Recorded):
        optional[fit_record.KEY] = np.array(json.dumps(fit_record.encode(bandit.record)))
    numbers = {"P0": p[:, :, 0], "P1": p[:, :, 1], "R0": r[..., 0], "R1": r[..., 1]}
    if bandit.has_costs:
        present = np.arange(size) < sizes[:, None]
        costs, allowed = np.zeros((len(bandit.costs), *r.shape)), np.ones(r.shape, bool)
        costs[:, present], allowed[present] = bandit.costs, bandit.allowed
        numbers = {"P": p, "R": r, "costs": costs.swapaxes(0, 1), "allowed": allowed}
        numbers["actions"] = np.array(bandit.arms[0].actions)
    file = io.BytesIO()
    np.savez_compressed(
        file,
        names=[arm.name for arm in bandit.arms],
        n_states=sizes,
        **numbers,  # type: ignore[arg-type]
        budget=bandit.budget,
        at_most=bandit.at_most,
        shares=bandit.shares,
        states=[arm.states + ("",) * (size - arm.n_states) for arm in bandit.arms],
        **optional,  # type: ignore[arg-type]
    )
    return file.getvalue()
