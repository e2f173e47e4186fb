"""Policies by name."""

from lipjax.bandit import Bandit
from lipjax.errors import LipjaxError, unknown
from lipjax.policies import ftva, id_policy, lookahead_policy, ranking
from lipjax.policies.interface import Policy
from lipjax.policies.model_predictive import planning
from lipjax.solve.priority_orders import RULES

BUILT_IN = {
    policy.name: policy
    for policy in (
        *(ranking.ranked(name, rule) for name, rule in RULES.items()),
        ftva.policy,
        id_policy.policy,
        planning(None),
        lookahead_policy.policy,
    )
}
FORMS = (*BUILT_IN.values(), *(own.over_time for own in BUILT_IN.values() if own.over_time))
OPTIMAL = "optimal"  # found by the exact engine, so it is a name but no `Policy`


def get(policy: str | Policy) -> Policy:
    """The built-in policy of this name. Any other `Policy` is passed through."""
    if isinstance(policy, Policy):
        return ranking.declared(policy)
    if not isinstance(policy, str):
        raise LipjaxError(
            f"a policy is a name or a Policy, not {type(policy).__name__}. For a priority order, "
            f"use lipjax.policies.priority(scores) or priority(order=[...])"
        )
    if policy == OPTIMAL:
        raise LipjaxError("the policy 'optimal' exists only in a sweep, on the exact engine")
    if policy not in BUILT_IN:
        raise unknown("policy", policy, [*BUILT_IN, OPTIMAL])
    return BUILT_IN[policy]


def for_criterion(policy: Policy, bandit: Bandit) -> Policy:
    """The form that the policy takes under the bandit's criterion."""
    if bandit.criterion.long_run or policy.over_time is None:
        return policy
    return policy.over_time._replace(name=policy.name)
