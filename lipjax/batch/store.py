"""A folder of results. Every file appears whole or not at all, and none holds a pickle.

    NAME.nc, NAME.csv      a result
    plans/NAME.json        its attributes and the keys of its cells
    cells/KEY.nc           a finished cell
    checkpoints/KEY.nc     an unfinished one
    models/DIGEST.npz      the plans' inputs

Names are hashes of what determines the contents. So runs that share a folder can only ever
replace a file with an equal one, and need no lock.
"""

import hashlib
import io
import json
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray as xr

from lipjax.batch.plan import FORMAT_VERSION, Job, Plan, Snapshot, stem
from lipjax.errors import LipjaxError, warn
from lipjax.formats import files
from lipjax.formats.tabular import cells

_PUBLISHED = "nc", "csv", "png", "pdf"  # a result, and the plots that the command line adds


class Store:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)

    def begin(self, plan: Plan) -> None:
        """Record a plan, so that its result can be put together however the run ends."""
        record = {"about": plan.about, "cells": [cell.key for cell in plan.cells]}
        files.write_bytes(self.folder / "plans" / f"{plan.name}.json", json.dumps(record).encode())
        for name, encode in plan.inputs.items():
            if not os.path.exists(self.folder / name):
                files.write_bytes(self.folder / name, encode())

    def cell(self, key: str) -> xr.Dataset | None:
        return _read_checked(self.folder / "cells" / f"{key}.nc")

    def put_cell(self, key: str, result: xr.Dataset) -> None:
        _write_checked(self.folder / "cells" / f"{key}.nc", result)
        with suppress(OSError):
            (self.folder / "checkpoints" / f"{key}.nc").unlink()

    def checkpoint(self, key: str) -> Snapshot | None:
        found = _read_checked(self.folder / "checkpoints" / f"{key}.nc")
        if found is None:
            return None
        layout = enumerate(json.loads(found.attrs["layout"]))
        return [found[f"array_{j}"].values.view(kind).reshape(shape) for j, (kind, shape) in layout]

    def put_checkpoint(self, key: str, snapshot: Snapshot) -> None:
        """Arrays are kept as their bytes, so that every dtype comes back bit for bit."""
        parts = [np.asarray(part) for part in snapshot]
        raw = {
            f"array_{j}": (f"bytes_{j}", part.ravel().view(np.uint8))
            for j, part in enumerate(parts)
        }
        layout = json.dumps([(part.dtype.str, part.shape) for part in parts])
        _write_checked(
            self.folder / "checkpoints" / f"{key}.nc", xr.Dataset(raw, attrs={"layout": layout})
        )

    def publish(self, plan: Plan, result: xr.Dataset) -> None:
        """Write a result as netCDF and CSV."""
        name, frame = stem(plan.name, result), plan.job.table(result)
        files.write_bytes(self.folder / f"{name}.nc", _encode(result))
        table = cells.to_csv(frame.columns, frame.to_numpy(object))
        files.write_bytes(self.folder / f"{name}.csv", table)
        if name == plan.name:
            for suffix in _PUBLISHED:
                with suppress(OSError):
                    (self.folder / f"{name}-partial.{suffix}").unlink()

    def results(self, job_of: Callable[[str], Job]) -> dict[str, xr.Dataset]:
        """`job_of` gives the job of each kind, for the plans that were never published."""
        if not self.folder.is_dir():
            raise LipjaxError(f"{self.folder} is not a folder")
        found = {}
        for path in sorted(self.folder.glob("*.nc")):
            if (result := _read(path)) is not None and "format_version" in result.attrs:
                found[path.stem] = result
        for path in sorted(self.folder.glob("plans/*.json")):
            if path.stem in found:
                continue
            try:
                record = json.loads(path.read_bytes())
                about, keys = record["about"], record["cells"]
            except OSError as error:
                _unreadable(path, error)
                continue
            except (ValueError, KeyError, TypeError):
                warn(f"{path} is damaged, and was passed over")
                continue
            _check_version(path, about)
            result = job_of(about["kind"]).assemble(about, [self.cell(key) for key in keys])
            if result is not None:
                found.pop(f"{path.stem}-partial", None)
                found[stem(path.stem, result)] = result
        return found


def _encode(dataset: xr.Dataset) -> bytes:
    """In memory: HDF5 does not fail cleanly on a full disk."""
    file = io.BytesIO()
    # `to_netcdf` would ask a default Dask client for a lock on this file, which nobody else sees.
    with xr.backends.H5NetCDFStore.open(file, mode="w", lock=False) as target:
        dataset.dump_to_store(target)
    return file.getvalue()


def _check_version(path: Path, attributes: dict) -> None:
    if (stored := attributes.get("format_version", 0)) > FORMAT_VERSION:
        raise LipjaxError(
            f"{path} has format version {stored}, and this lipjax reads up to {FORMAT_VERSION}. "
            f"Upgrade lipjax to open it"
        )


def _unreadable(path: Path, error: OSError) -> None:
    warn(f"{path} cannot be read ({error.strerror}), and was passed over")


def _read(path: Path) -> xr.Dataset | None:
    try:
        data = path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        _unreadable(path, error)
        return None
    try:
        dataset = xr.load_dataset(io.BytesIO(data), engine="h5netcdf")
    except Exception:  # HDF5 reports damage in many ways
        warn(f"{path} is damaged, and was passed over")
        return None
    _check_version(path, dataset.attrs)
    return dataset


def _checksum(dataset: xr.Dataset) -> str:
    hashed = hashlib.sha256()
    for name in sorted(map(str, dataset.variables)):
        values = dataset[name].values
        text = values.dtype.kind in "OUT"
        hashed.update(
            name.encode() + (json.dumps(values.tolist()).encode() if text else values.tobytes())
        )
    return hashed.hexdigest()


def _write_checked(path: Path, dataset: xr.Dataset) -> None:
    stamped = dataset.assign_attrs(format_version=FORMAT_VERSION, checksum=_checksum(dataset))
    files.write_bytes(path, _encode(stamped))


def _read_checked(path: Path) -> xr.Dataset | None:
    dataset = _read(path)
    if dataset is not None and dataset.attrs.get("checksum") != _checksum(dataset):
        warn(f"{path} is damaged, and was passed over")
        return None
    return dataset
