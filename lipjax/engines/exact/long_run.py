"""The `exact` engine: long-run averages from the Markov chain of counts, for small cases."""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from lipjax.bandit import Bandit
from lipjax.engines import initial_states, losses
from lipjax.engines.exact.state_space import Populations, splits
from lipjax.engines.interface import Averages, Solver
from lipjax.errors import LipjaxError
from lipjax.policies import Policy, Problem, fingerprints
from lipjax.policies.decisions import DecisionRule
from lipjax.rows import join
from lipjax.solve.markov.chain import Chains, closed_classes, generator, stationary
from lipjax.solve.priority_orders import Order, order_of

MAX_PLACEMENTS = 2100  # three states to N = 63, two states to N = 2,099
MAX_DECISION_ENTRIES = 12_000_000  # (placement, decision, next placement) for `optimal`
_ROUNDING = 1e-13  # of a decision's loss and biases: a smaller improvement is none
_NEGLIGIBLE = 100  # a tie's split that is this many e-folds below the likeliest weighs under 1e-40


def n_placements(bandit: Bandit, n_arms: int) -> float:
    """The number of states of the chain of counts, or infinity if it is astronomical."""
    sizes, states = bandit.type_counts(n_arms), np.diff(bandit.offsets)
    log = (gammaln(sizes + states) - gammaln(states) - gammaln(sizes + 1)).sum()
    return round(math.exp(log)) if log < 30 else math.inf


def _n_decisions(bandit: Bandit, n_arms: int) -> float:
    """The number of pairs of a placement and the counts that are activated in it."""
    by_active = np.ones(1)
    for arm, size in zip(bandit.arms, bandit.type_counts(n_arms).tolist(), strict=True):
        ways = np.array([math.comb(m + arm.n_states - 1, m) for m in range(size + 1)], float)
        by_active = np.convolve(by_active, ways * ways[::-1])
    most = bandit.n_active(n_arms)
    return float(by_active[0 if bandit.at_most else most : most + 1].sum())


def _cost(policy: Policy, problem: Problem) -> float:
    if policy.deterministic:
        planning = n_placements(problem.bandit, problem.n_arms) * problem.bandit.n_states
        return chain_cost(problem, has_ties=False) + planning * (1 + policy.step_cost)
    if policy.order is None:
        return math.inf
    return chain_cost(problem, order_of(policy, problem.relaxation).has_ties)


def chain_cost(problem: Problem, has_ties: bool) -> float:
    bandit, n_arms = problem.bandit, problem.n_arms
    if (size := n_placements(bandit, n_arms)) > MAX_PLACEMENTS:
        return math.inf
    choices = _n_decisions(bandit.replace(at_most=False), n_arms)
    each = 3 * choices + 2e4 * (len(bandit.arms) + bandit.n_states) + size**2 / 5
    if has_ties:
        return size * each + choices * (3e4 + choices / 10)
    return size * each


def _memory(policy: Policy | None, problem: Problem) -> int:
    choices = 16 * MAX_DECISION_ENTRIES if policy is None else 0
    return int(64 * n_placements(problem.bandit, problem.n_arms) ** 2 + choices)


def _check(policy: Policy | None, problem: Problem) -> None:
    check_size(problem, optimal=policy is None)
    if policy is not None and not policy.deterministic:
        order_of(policy, problem.relaxation, "the exact engine")


def check_size(problem: Problem, optimal: bool) -> None:
    bandit, n_arms = problem.bandit, problem.n_arms
    size = n_placements(bandit, n_arms)
    other = "Use a smaller N" if optimal else "Use the engine 'counts'"
    if size > MAX_PLACEMENTS:
        count = f"{size:,}" if size < math.inf else "more than 10¹³"
        raise LipjaxError(
            f"at N = {n_arms:,} the chain of counts has {count} states, and the exact engine's "
            f"limit is {MAX_PLACEMENTS:,}. {other}"
            + (", or another policy on the engine 'counts'" if optimal else "")
        )
    if optimal and (entries := size * _n_decisions(bandit, n_arms)) > MAX_DECISION_ENTRIES:
        raise LipjaxError(
            f"at N = {n_arms:,} the policy 'optimal' needs {entries:,.0f} transition "
            f"probabilities, and its limit is {MAX_DECISION_ENTRIES:,}. {other}, or another "
            f"policy on the engine 'counts'"
        )


def _averages(policy: Policy | None, problem: Problem, start: str) -> Averages:
    if policy is None:
        return optimal_averages(problem, start)
    if policy.deterministic:
        return _deterministic_averages(problem, policy, start)
    return priority_averages(problem, order_of(policy, problem.relaxation), start)


def _deterministic_averages(problem: Problem, policy: Policy, start: str) -> Averages:
    populations, placements = space(problem)
    rule = DecisionRule.of(policy, problem, fingerprints.of_code(policy, problem))
    active, one = rule.active(placements), np.ones(1)
    pairs = zip(placements, active, strict=True)
    chain = np.array([populations.next_law(counts, own[None], one) for counts, own in pairs])
    return _long_run(problem, populations, chain, _values(problem, placements, active), start)


def priority_averages(problem: Problem, order: Order, start: str = "stationary") -> Averages:
    """A priority policy's averages. `start` matters only if the chain is reducible."""
    populations, placements = space(problem)
    rows, values = [], []
    for counts in placements:
        actives, weights = tie_splits(order, counts, problem.n_active)
        rows.append(populations.next_law(counts, actives, weights))
        values.append(weights @ _values(problem, counts, actives))
    return _long_run(problem, populations, np.array(rows), np.array(values), start)


def optimal_averages(problem: Problem, start: str = "stationary") -> Averages:
    """The same for the best policy under the hard budget, by multichain policy iteration."""
    populations, placements = space(problem)
    owner, active, rows = decisions(problem, populations, placements)
    values = _values(problem, placements[owner], active)
    chosen = _least_loss_policy(owner, rows, values[:, 1])
    return _long_run(problem, populations, rows[chosen], values[chosen], start)


def _least_loss_policy(owner: np.ndarray, chain: np.ndarray, loss: np.ndarray) -> np.ndarray:
    """[placement]: the best decision in each.

    Each comparison is judged against the size of its own terms. Against the largest loss of all,
    a penalty of 1e18 that is never paid would hide every improvement.
    """
    firsts = np.unique(owner, return_index=True)[1]
    chosen, tried = np.lexsort([loss, owner])[firsts], set()
    while chosen.tobytes() not in tried:  # only rounding can lead back to an earlier policy
        tried.add(chosen.tobytes())
        chains = Chains(generator(chain[chosen])[None])
        gain, bias = (x[0, :, 0] for x in chains.gain_and_bias(loss[None, chosen, None], False))
        reach, worth = chain @ gain, loss + chain @ bias
        noise = _ROUNDING * (loss + chain @ np.abs(bias))
        least_reach = np.minimum.reduceat(reach, firsts)[owner]
        worth[reach > least_reach + _ROUNDING * np.abs(reach) + noise] = np.inf
        best = np.lexsort([worth, owner])[firsts]
        better = worth[best] < worth[chosen] - np.maximum(noise[best], noise[chosen])
        chosen = np.where(better, best, chosen)
    return chosen


class Decisions(NamedTuple):
    """Every way to spend the budget in every placement."""

    owner: np.ndarray  # [decision]: its placement, in rising order
    active: np.ndarray  # [decision, flat state]
    chain: np.ndarray  # [decision, next placement]


def decisions(problem: Problem, populations: Populations, placements: np.ndarray) -> Decisions:
    totals = range(0 if problem.bandit.at_most else problem.n_active, problem.n_active + 1)
    options = [np.vstack([splits(total, counts) for total in totals]) for counts in placements]
    owner = np.repeat(np.arange(len(options)), [len(own) for own in options])
    active, one = np.vstack(options), np.ones(1)
    pairs = zip(placements[owner], active, strict=True)
    chain = np.array([populations.next_law(counts, own[None], one) for counts, own in pairs])
    return Decisions(owner, active, chain)


def space(problem: Problem) -> tuple[Populations, np.ndarray]:
    populations = Populations(problem.bandit)
    return populations, populations.placements(tuple(problem.bandit.type_counts(problem.n_arms)))


def _values(problem: Problem, counts: np.ndarray, actives: np.ndarray) -> np.ndarray:
    visits = join((counts - actives).T, actives.T).T
    return losses.reward_and_loss(problem, visits)


def tie_splits(order: Order, counts: np.ndarray, n_active: int) -> tuple[np.ndarray, np.ndarray]:
    """The active counts that a uniform tie-break can give, and their hypergeometric weights."""
    running = np.bincount(order.levels, counts)[: order.n_eligible].cumsum()
    level = np.count_nonzero(running <= n_active)
    above = np.where(order.levels < level, counts, 0)
    if level == order.n_eligible:
        return above[None], np.ones(1)
    tied = np.flatnonzero((order.levels == level) & (counts > 0))
    ways = splits(n_active - above.sum(), counts[tied])
    log = -(gammaln(ways + 1) + gammaln(counts[tied] - ways + 1)).sum(axis=1)
    kept = log > log.max() - _NEGLIGIBLE
    actives, weights = np.tile(above, (kept.sum(), 1)), np.exp(log[kept] - log.max())
    actives[:, tied] = ways[kept]
    return actives, weights / weights.sum()


def _long_run(
    problem: Problem, populations: Populations, chain: np.ndarray, values: np.ndarray, start: str
) -> Averages:
    bandit, sizes = problem.bandit, problem.bandit.type_counts(problem.n_arms).tolist()
    classes = closed_classes(chain[None] > 0)[0]
    firsts = np.unique(classes[classes >= 0])
    reached = np.ones(len(chain))
    if len(firsts) > 1:
        laws = bandit.by_type(initial_states.law(problem.relaxation, start))
        parts = (populations.scattered(k, sizes[k], law) for k, law in enumerate(laws))
        reached = Chains(generator(chain)[None]).limit(reduce(populations.add, parts).p[None])[0]
    law = np.zeros(len(chain))
    for first in firsts:
        members = np.flatnonzero(classes == first)
        law[members] = reached[members].sum() * stationary(chain[np.ix_(members, members)])
    law /= law.sum()
    reward, gap = law @ values
    return Averages(reward, gap, law @ populations.placements(tuple(sizes)) / problem.n_arms)


engine = Solver("exact", _check, _cost, _memory, _averages)
