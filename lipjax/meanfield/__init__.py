"""The mean-field map μ → μP(μ), its stability, the verdict, and the law of the gap.

`prepare` and `step` are the map itself, to jit and vmap inside `with jax.enable_x64():`.
"""

from lipjax.meanfield.kernel import prepare, step
from lipjax.meanfield.law import GapLaw, gap_law
from lipjax.meanfield.limits import dependence, path_distance
from lipjax.meanfield.verdict import Attractor, AttractorReport, check_attractor, scan_budgets

__all__ = [
    "Attractor",
    "AttractorReport",
    "GapLaw",
    "check_attractor",
    "dependence",
    "gap_law",
    "path_distance",
    "prepare",
    "scan_budgets",
    "step",
]
