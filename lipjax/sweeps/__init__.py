"""Plan cells, run them, estimate gaps, and store the results."""

from lipjax.sweeps.execution import CellsFailed
from lipjax.sweeps.requests import learn, sweep
from lipjax.sweeps.results import table
from lipjax.sweeps.store import open_results
from lipjax.sweeps.study import dry_run, run_study
from lipjax.sweeps.trajectories import simulate

__all__ = [
    "CellsFailed",
    "dry_run",
    "learn",
    "open_results",
    "run_study",
    "simulate",
    "sweep",
    "table",
]
