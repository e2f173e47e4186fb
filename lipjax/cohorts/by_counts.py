"""A schedule by `lookahead`, which decides how many arms of each state to activate.

That policy is written in JAX, so it is loaded only when it is asked for. This is the one place
where `cohorts` imports a later layer.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lipjax.solve import Relaxation

LOOKAHEAD = "lookahead"

Decider = Callable[[Relaxation, np.ndarray], np.ndarray]  # from counts to active counts


def decider(policy: object) -> Decider | None:
    """None for any policy but `lookahead`, by name or with an effort of its own."""
    is_named = isinstance(policy, str) and policy == LOOKAHEAD
    if is_named or getattr(policy, "deterministic", False):
        return partial(_decide, policy)
    return None


def _decide(policy: Any, relaxation: Relaxation, counts: np.ndarray) -> np.ndarray:
    from lipjax.policies import decisions, interface, named

    bandit, n_arms = relaxation.bandit, int(counts.sum())
    problem = interface.Problem(bandit, relaxation, n_arms, round(bandit.budget * n_arms))
    rule = decisions.DecisionRule.of(named.for_model(named.get(policy), bandit), problem)
    active: np.ndarray = rule.active(counts[None], batch=1)[0]
    return active
