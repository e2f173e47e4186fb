"""Who is activated: priority rules, FTVA, ID and LP-update, behind one interface."""

from lipjax.cohorts import schedule  # released under this name too
from lipjax.policies.interface import Policy, Problem
from lipjax.policies.named import get
from lipjax.policies.planning import lp_update
from lipjax.policies.ranking import priority

__all__ = ["Policy", "Problem", "get", "lp_update", "priority", "schedule"]
