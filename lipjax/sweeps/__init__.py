"""The jobs: sweep, survey, learn, simulate and study. Each file owns its cells and its result."""

from typing import TYPE_CHECKING

from lipjax import lazy

if TYPE_CHECKING:
    from lipjax.sweeps.results import CellsFailed, open_results, table
    from lipjax.sweeps.study import dry_run, run_study
    from lipjax.sweeps.surveying import survey
    from lipjax.sweeps.sweeping import sweep
    from lipjax.sweeps.training import learn
    from lipjax.sweeps.trajectories import simulate

__all__ = [
    "CellsFailed",
    "dry_run",
    "learn",
    "open_results",
    "run_study",
    "simulate",
    "survey",
    "sweep",
    "table",
]
__getattr__ = lazy.loader(
    __name__,
    {
        "CellsFailed": "results",
        "dry_run": "study",
        "learn": "training",
        "open_results": "results",
        "run_study": "study",
        "simulate": "trajectories",
        "survey": "surveying",
        "sweep": "sweeping",
        "table": "results",
    },
)


def __dir__() -> list[str]:
    return __all__
