"""The mean-field map μ → μP(μ), its stability, the verdict, and the law of the gap.

`prepare` and `step` are the map itself, to jit and vmap inside `with jax.enable_x64():`.
"""

from lipjax.meanfield.asymptotics.forecast.curve import Forecast
from lipjax.meanfield.asymptotics.law import GapLaw, gap_law
from lipjax.meanfield.asymptotics.propagation_of_chaos import dependence, path_distance
from lipjax.meanfield.attractors.verdict import (
    Attractor,
    AttractorReport,
    check_attractor,
    scan_budgets,
)
from lipjax.meanfield.dynamics.kernel import prepare, step

__all__ = [
    "Attractor",
    "AttractorReport",
    "Forecast",
    "GapLaw",
    "check_attractor",
    "dependence",
    "gap_law",
    "path_distance",
    "prepare",
    "scan_budgets",
    "step",
]
