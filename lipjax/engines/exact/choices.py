"""What a policy does with the arms of one placement, with the chance of each outcome."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.special import gammaln

from lipjax.bandit import Bandit
from lipjax.engines import budgets
from lipjax.errors import LipjaxError
from lipjax.policies import Policy, Problem, fingerprints
from lipjax.policies.decisions import DecisionRule
from lipjax.policies.interface import Outcomes
from lipjax.solve.allocation import affordable, splits
from lipjax.solve.priority_orders import Order, order_of

_BATCH = 32  # placements at a time, so that the cells of all N share a compilation
_NEGLIGIBLE = 100  # a tie's split that is this many e-folds below the likeliest weighs under 1e-40


def check(policy: Policy, problem: Problem) -> None:
    """Raise unless the chances of the policy's outcomes are known."""
    if policy.allocator is not None or policy.deterministic:
        return
    if problem.bandit.has_costs:
        raise LipjaxError(
            f"the exact engine needs a rule on the counts whose chances it knows, and "
            f"{policy.name!r} is not one. Use the engine 'auto'"
        )
    order_of(policy, problem.relaxation, "the exact engine")


def of(policy: Policy, problem: Problem, placements: np.ndarray) -> Iterable[Outcomes]:
    """In each placement, for a policy that is the same at every step."""
    if policy.order is not None:
        order = order_of(policy, problem.relaxation)
        return (by_order(order, counts, problem.n_active) for counts in placements)
    if policy.allocator is not None:
        return policy.allocator.outcomes(problem, placements)
    ways = deterministic(policy, problem, _BATCH)(0, placements)
    return (Outcomes(way[None], np.ones(1)) for way in ways)


def _with_passive(counts: np.ndarray, actives: np.ndarray) -> np.ndarray:
    """[way, flat state, action], for two actions."""
    return np.stack([counts - actives, actives], axis=-1)


def by_order(order: Order, counts: np.ndarray, n_active: int) -> Outcomes:
    """The allocations that a uniform tie-break can give, and their hypergeometric weights."""
    running = np.bincount(order.levels, counts)[: order.n_eligible].cumsum()
    level = np.count_nonzero(running <= n_active)
    above = np.where(order.levels < level, counts, 0)
    if level == order.n_eligible:
        return Outcomes(_with_passive(counts, above[None]), np.ones(1))
    tied = np.flatnonzero((order.levels == level) & (counts > 0))
    ways = splits(n_active - above.sum(), counts[tied])
    log = -(gammaln(ways + 1) + gammaln(counts[tied] - ways + 1)).sum(axis=1)
    kept = log > log.max() - _NEGLIGIBLE
    actives, weights = np.tile(above, (kept.sum(), 1)), np.exp(log[kept] - log.max())
    actives[:, tied] = ways[kept]
    return Outcomes(_with_passive(counts, actives), weights / weights.sum())


def deterministic(
    policy: Policy, problem: Problem, batch: int | None = None
) -> Callable[[int, np.ndarray], np.ndarray]:
    """From a step and placements to the allocations [placement, flat state, action], checked."""
    rule = DecisionRule.of(policy, problem, fingerprints.of_code(policy, problem))
    budget = budgets.of(problem)

    def allocations(step: int, placements: np.ndarray) -> np.ndarray:
        found = rule.active(placements, step, batch=batch or len(placements))
        ways = _with_passive(placements, found) if found.ndim == 2 else np.array(found, np.int64)
        ways[:, :, 0] = placements - ways[:, :, 1:].sum(axis=2)
        visits = ways.reshape(len(ways), -1)
        if not budget.admits(visits) or (visits < 0).any():
            raise budgets.broken(policy.name, problem, visits)
        return ways

    return allocations


def every(problem: Problem, counts: np.ndarray) -> np.ndarray:
    """[way, flat state, action]: all allocations that keep to the budget."""
    bandit = problem.bandit
    if bandit.has_costs:
        return affordable(bandit, counts, bandit.capacity(problem.n_arms))
    totals = range(0 if bandit.at_most else problem.n_active, problem.n_active + 1)
    return _with_passive(counts, np.vstack([splits(total, counts) for total in totals]))


def n_ways(bandit: Bandit, counts: np.ndarray) -> float:
    """The number of allocations of the counts [flat state], if there were no budget."""
    actions = bandit.allowed.sum(axis=1)
    log = (gammaln(counts + actions) - gammaln(actions) - gammaln(counts + 1)).sum()
    return float(np.exp(min(log, 700)))
