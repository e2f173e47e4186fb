"""The jobs: sweep, survey, learn, simulate and study. Each file owns its cells and its result."""

from typing import TYPE_CHECKING

from lipjax import lazy

if TYPE_CHECKING:
    from lipjax.sweeps.jobs.learn.job import learn
    from lipjax.sweeps.jobs.simulate import simulate
    from lipjax.sweeps.jobs.study import dry_run, run_study
    from lipjax.sweeps.jobs.survey import survey
    from lipjax.sweeps.jobs.sweep import sweep
    from lipjax.sweeps.results import CellsFailed, open_results, table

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
        "dry_run": "jobs.study",
        "learn": "jobs.learn.job",
        "open_results": "results",
        "run_study": "jobs.study",
        "simulate": "jobs.simulate",
        "survey": "jobs.survey",
        "sweep": "jobs.sweep",
        "table": "results",
    },
)


def __dir__() -> list[str]:
    return __all__
