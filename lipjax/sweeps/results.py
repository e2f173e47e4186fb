"""Put a plan's cells together into its result, and lay a result out as a table."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lipjax.sweeps.estimates import Estimate
from lipjax.sweeps.fits import fit

_ROW: dict[str, Any] = {  # each with its value for a cell that is missing
    "n_active": 0,
    "engine": "",
    "bound": np.nan,
    **dict.fromkeys(Estimate._fields, np.nan),
    **dict.fromkeys(("steps", "burn_in", "seeds"), 0),
    "stopped": "missing",
}
_LIMIT: dict[str, Any] = {"verdict": "", "mean_field_reward": np.nan, "mean_field_gap": np.nan}


def assemble(about: dict[str, Any], cells: list[xr.Dataset | None]) -> xr.Dataset | None:
    """The result, from those cells that are finished. None if there are none."""
    done = [cell for cell in cells if cell is not None]
    if not done:
        return None
    if about["kind"] == "sweep":
        result = _sweep(json.loads(about["settings"]), cells)
    elif about["kind"] == "attractor":
        result = xr.concat(done, "case")
    else:
        result = done[0].copy()
    warnings = [note for cell in done for note in notes(cell)]
    result.attrs = about | {"notes": json.dumps(warnings), "missing_cells": len(cells) - len(done)}
    return result


def notes(result: xr.Dataset) -> list[str]:
    return json.loads(result.attrs.get("notes", "[]"))


def _sweep(settings: dict[str, Any], cells: list[xr.Dataset | None]) -> xr.Dataset:
    """The cells are the policies × N, then the limits of the policies named in `limits`."""
    policies, n_arms = settings["policies"], np.array(settings["n_arms"])
    count = len(policies) * len(n_arms)
    limits = dict(zip(settings["limits"], cells[count:], strict=True))

    def column(own: list[xr.Dataset | None], name: str, missing: Any) -> np.ndarray:
        return np.array([missing if cell is None else cell[name].item() for cell in own])

    rows = {
        name: column(cells[:count], name, x).reshape(len(policies), -1) for name, x in _ROW.items()
    }
    own = [limits.get(policy) for policy in policies]
    by_policy = {name: column(own, name, missing) for name, missing in _LIMIT.items()}
    series = zip(rows["gap"], rows["gap_se"], rows["gap_upper"], strict=True)
    laws, rates = zip(*(fit(n_arms, *one) for one in series), strict=True)
    by_policy |= {"fit": np.array(laws), "fit_rate": np.array(rates)}
    variables: dict[str, Any] = {name: (("policy", "n_arms"), x) for name, x in rows.items()}
    variables |= {name: ("policy", values) for name, values in by_policy.items()}
    return xr.Dataset(variables, {"policy": policies, "n_arms": n_arms})


def table(result: xr.Dataset) -> pd.DataFrame:
    """A sweep's finished cells, a learning run's seeds, or a survey's cases, one a row."""
    if result.attrs["kind"] == "sweep":
        frame = result.to_dataframe(["policy", "n_arms"]).reset_index()
        return frame[frame.stopped != "missing"].reset_index(drop=True)
    if result.attrs["kind"] == "learn":
        names = ["subsidy", "exact_subsidy", "reward", "reward_se", "lip_reward", "status"]
        return result[names].to_dataframe().reset_index()
    return result.to_dataframe().reset_index(drop="case" in result.dims)
