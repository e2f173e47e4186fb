"""lipjax: a JAX simulator for large restless bandits.

Names load on first use, so that importing the package is quick and changes no global setting.
"""

import sys
from typing import TYPE_CHECKING

from lipjax import lazy

__version__ = "0.2.1"

if TYPE_CHECKING:
    from lipjax import models, plot, policies
    from lipjax.bandit import Arm, Bandit
    from lipjax.cohorts import estimate, schedule
    from lipjax.errors import LipjaxError, LipjaxWarning
    from lipjax.formats import load, save
    from lipjax.meanfield import check_attractor, gap_law
    from lipjax.solve import relax, whittle_index
    from lipjax.sweeps import learn, run_study, simulate, survey, sweep

_HOMES = {
    "Arm": "bandit",
    "Bandit": "bandit",
    "LipjaxError": "errors",
    "LipjaxWarning": "errors",
    "check_attractor": "meanfield",
    "estimate": "cohorts",
    "gap_law": "meanfield",
    "learn": "sweeps",
    "load": "formats",
    "relax": "solve",
    "run_study": "sweeps",
    "save": "formats",
    "schedule": "cohorts",
    "simulate": "sweeps",
    "survey": "sweeps",
    "sweep": "sweeps",
    "whittle_index": "solve",
}
_PACKAGES = ("engines", "learning", "meanfield", "models", "plot", "policies", "sweeps")

__all__ = [
    "Arm",
    "Bandit",
    "LipjaxError",
    "LipjaxWarning",
    "check_attractor",
    "estimate",
    "gap_law",
    "learn",
    "load",
    "models",
    "plot",
    "policies",
    "relax",
    "run_study",
    "save",
    "schedule",
    "simulate",
    "survey",
    "sweep",
    "whittle_index",
]


_load = lazy.loader(__name__, _HOMES | {name: name for name in _PACKAGES})


def _offer_environment() -> None:
    if "gymnasium" in sys.modules:
        from lipjax.learning.online.registration import register

        register()


_offer_environment()


def __getattr__(name: str) -> object:
    found = _load(name)
    _offer_environment()  # Gymnasium may have been imported after lipjax
    return found


def __dir__() -> list[str]:
    return sorted(__all__)
