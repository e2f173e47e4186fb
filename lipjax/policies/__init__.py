"""Who is activated: priority rules, FTVA, ID, LP-update and lookahead, behind one interface."""

from typing import TYPE_CHECKING

from lipjax import cohorts
from lipjax.policies.interface import Policy, Problem
from lipjax.policies.lookahead_policy import lookahead
from lipjax.policies.model_predictive import lp_update
from lipjax.policies.named import get
from lipjax.policies.ranking import priority

if TYPE_CHECKING:
    from lipjax.cohorts import schedule

__all__ = ["Policy", "Problem", "get", "lookahead", "lp_update", "priority", "schedule"]


def __getattr__(name: str) -> object:
    if name == "schedule":  # released under this name too. A sweep need not load it
        return cohorts.schedule
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
