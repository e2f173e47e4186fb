"""Policies by name."""

from lipjax.bandit import Bandit, require_two_actions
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
_LONG_RUN = (*BUILT_IN.values(), *(own.with_costs for own in BUILT_IN.values() if own.with_costs))
FORMS = (*_LONG_RUN, *(own.over_time for own in _LONG_RUN if own.over_time))
OPTIMAL = "optimal"  # found by the exact engine, so it is a name but no `Policy`


def get(policy: str | Policy, bandit: Bandit | None = None) -> Policy:
    """The built-in policy of this name. Any other `Policy` is passed through.

    With a `bandit`, it is the form that the policy takes under that model's costs and criterion.
    """
    if bandit is not None:
        return for_model(get(policy), bandit)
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


def for_model(policy: Policy, bandit: Bandit) -> Policy:
    """The form that the policy takes under the bandit's costs and criterion."""
    if bandit.has_costs and policy.with_costs is not None:
        policy = policy.with_costs._replace(name=policy.name)
    elif policy.order is not None:
        require_two_actions(bandit, f"the policy {policy.name!r}")
    if bandit.criterion.long_run or policy.over_time is None:
        return policy
    return policy.over_time._replace(name=policy.name)
