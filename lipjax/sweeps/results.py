"""Results of any job: as a table, and from a folder."""

import os
from importlib import import_module

import pandas as pd
import xarray as xr

from lipjax.batch.execution import CellsFailed
from lipjax.batch.plan import Job
from lipjax.batch.store import Store
from lipjax.errors import unknown

__all__ = ["CellsFailed", "job_of", "open_results", "table"]

# The module that holds the `JOB` of each kind of result. Each is loaded only when it is needed.
_JOBS = {"sweep": "sweep", "survey": "survey", "learn": "learn.job", "attractor": "attractor"}


def job_of(kind: str) -> Job:
    if kind not in _JOBS:
        raise unknown("kind of result", kind, _JOBS)
    return import_module(f"lipjax.sweeps.jobs.{_JOBS[kind]}").JOB


def table(result: xr.Dataset) -> pd.DataFrame:
    """A sweep's finished cells, a learning run's seeds, or a survey's cases, one a row."""
    if result.attrs["kind"] in _JOBS:
        return job_of(result.attrs["kind"]).table(result)
    return result.to_dataframe().reset_index()


def open_results(folder: str | os.PathLike[str]) -> dict[str, xr.Dataset]:
    """Every result in a folder by its name, with whatever is finished of interrupted runs."""
    return Store(folder).results(job_of)
