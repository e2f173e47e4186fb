"""The `exact` engine: long-run averages from the Markov chain of counts, for small cases."""

import math
import warnings
from bisect import bisect_left
from collections.abc import Iterable
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from lipjax.bandit import Bandit
from lipjax.engines import initial_states, losses
from lipjax.engines.exact import choices
from lipjax.engines.exact.state_space import Populations
from lipjax.engines.interface import Averages, Solver
from lipjax.errors import LipjaxError, LipjaxWarning
from lipjax.policies import Policy, Problem
from lipjax.policies.interface import Outcomes
from lipjax.solve.markov.chain import Chains, closed_classes, generator, stationary
from lipjax.solve.priority_orders import Order, order_of

MAX_PLACEMENTS = 2100  # three states to N = 63, two states to N = 2,099
MAX_DECISION_ENTRIES = 12_000_000  # (placement, decision, next placement) for `optimal`
_ROUNDING = 1e-13  # of a decision's loss and biases: a smaller improvement is none
_MOST_WAYS = 1e8  # to act in one placement, budgets aside, that are searched for those that fit
_MOST_DRAWS = 300_000  # (placement, decision) for a policy with costs that draws at random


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


@lru_cache(maxsize=8)
def _n_affordable(problem: Problem, most: float) -> float:
    """`_n_decisions` for any model. With costs they are counted, and past `most` it is infinite."""
    if not problem.bandit.has_costs:
        return _n_decisions(problem.bandit, problem.n_arms)
    count = 0
    for counts in space(problem)[1]:
        if choices.n_ways(problem.bandit, counts) > _MOST_WAYS or count > most:
            return math.inf
        count += len(choices.every(problem, counts))
    return count if count <= most else math.inf


def _cost(policy: Policy, problem: Problem) -> float:
    if policy.allocator is not None:
        return chain_cost(problem, policy.allocator.draws(problem))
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
    if bandit.has_costs:
        return size * _placement_cost(problem, size, has_ties)
    ways = _n_decisions(bandit.replace(at_most=False), n_arms)
    each = 3 * ways + 2e4 * (len(bandit.arms) + bandit.n_states) + size**2 / 5
    if has_ties:
        return size * each + ways * (3e4 + ways / 10)
    return size * each


def _placement_cost(problem: Problem, size: float, draws: bool) -> float:
    """With costs. A policy that draws is taken to use every way to act."""
    bandit, halves = problem.bandit, n_placements(problem.bandit, problem.n_arms // 2 + 1)
    each = bandit.n_actions * (3 * halves**2 + 1e5 * len(bandit.arms))
    even = np.ceil(problem.n_arms * bandit.shares / np.diff(bandit.offsets))[bandit.type_of]
    ways = min(choices.n_ways(bandit, even), bandit.n_actions ** min(problem.n_arms, 30))
    return each * (ways if draws else 1) + size**2 / 5


def _memory(policy: Policy | None, problem: Problem) -> int:
    options = 16 * MAX_DECISION_ENTRIES if policy is None else 0
    return int(64 * n_placements(problem.bandit, problem.n_arms) ** 2 + options)


def check(policy: Policy | None, problem: Problem) -> None:
    check_size(problem, optimal=policy is None)
    if policy is None:
        return
    choices.check(policy, problem)
    draws = policy.allocator is not None and policy.allocator.draws(problem)
    if draws and _n_affordable(problem, _MOST_DRAWS) > _MOST_DRAWS:
        raise LipjaxError(
            f"at N = {problem.n_arms:,} the policy {policy.name!r} draws among too many "
            f"allocations for the exact engine. Use the engine 'counts'"
        )


def check_size(problem: Problem, optimal: bool) -> None:
    bandit, n_arms = problem.bandit, problem.n_arms
    size = n_placements(bandit, n_arms)
    if size > MAX_PLACEMENTS:
        count = f"{size:,}" if size < math.inf else "more than 10¹³"
        raise LipjaxError(
            f"at N = {n_arms:,} the chain of counts has {count} states, and the exact engine's "
            f"limit is {MAX_PLACEMENTS:,}. {_way_out(problem, optimal)}"
        )
    entries = size * _n_affordable(problem, MAX_DECISION_ENTRIES / size) if optimal else 0
    if entries > MAX_DECISION_ENTRIES:
        count = f"{entries:,.0f}" if entries < math.inf else "too many"
        raise LipjaxError(
            f"at N = {n_arms:,} the policy 'optimal' needs {count} transition "
            f"probabilities, and its limit is {MAX_DECISION_ENTRIES:,}. "
            f"{_way_out(problem, optimal)}"
        )


def _way_out(problem: Problem, optimal: bool) -> str:
    """It names the largest N that fits."""
    bandit = problem.bandit if problem.unsized is None else problem.unsized

    def is_too_large(n_arms: int) -> bool:
        size = n_placements(bandit, n_arms)
        if size > MAX_PLACEMENTS or not optimal:
            return size > MAX_PLACEMENTS
        try:
            with warnings.catch_warnings(action="ignore", category=LipjaxWarning):
                smaller = Problem.of(bandit, n_arms)
        except LipjaxError:  # too few arms for the budget or the types
            return False
        return size * _n_affordable(smaller, MAX_DECISION_ENTRIES / size) > MAX_DECISION_ENTRIES

    largest = 1 + bisect_left(range(2, problem.n_arms), True, key=is_too_large)
    other = "another policy on the engine 'counts'" if optimal else "the engine 'counts'"
    try:
        bandit.at_size(largest)
    except LipjaxError:
        return f"No N fits. Use {other}"
    return f"Use {other}, or a smaller N: the largest that fits is {largest:,}"


def _averages(policy: Policy | None, problem: Problem, start: str) -> Averages:
    if policy is None:
        return optimal_averages(problem, start)
    populations, placements = space(problem)
    return _following(problem, populations, choices.of(policy, problem, placements), start)


def priority_averages(problem: Problem, order: Order, start: str = "stationary") -> Averages:
    """A priority policy's averages. `start` matters only if the chain is reducible."""
    populations, placements = space(problem)
    each = (choices.by_order(order, counts, problem.n_active) for counts in placements)
    return _following(problem, populations, each, start)


def _following(
    problem: Problem, populations: Populations, each: Iterable[Outcomes], start: str
) -> Averages:
    """For a policy that has these outcomes in the placements."""
    rows, values = [], []
    for ways, weights in each:
        rows.append(populations.next_law(ways, weights))
        values.append(weights @ _values(problem, ways))
    return _long_run(problem, populations, np.array(rows), np.array(values), start)


def optimal_averages(problem: Problem, start: str = "stationary") -> Averages:
    """The same for the best policy under the hard budget, by multichain policy iteration."""
    populations, placements = space(problem)
    owner, ways, rows = decisions(problem, populations, placements)
    values = _values(problem, ways)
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
    ways: np.ndarray  # [decision, flat state, action]
    chain: np.ndarray  # [decision, next placement]


def decisions(problem: Problem, populations: Populations, placements: np.ndarray) -> Decisions:
    options = [choices.every(problem, counts) for counts in placements]
    owner = np.repeat(np.arange(len(options)), [len(own) for own in options])
    ways, one = np.vstack(options), np.ones(1)
    return Decisions(owner, ways, np.array([populations.next_law(way[None], one) for way in ways]))


def space(problem: Problem) -> tuple[Populations, np.ndarray]:
    populations = Populations(problem.bandit)
    return populations, populations.placements(tuple(problem.bandit.type_counts(problem.n_arms)))


def _values(problem: Problem, ways: np.ndarray) -> np.ndarray:
    """[way, 3]: the reward, the loss, and the part of it that is unspent budget."""
    visits = ways.reshape(len(ways), -1)
    unspent = losses.of_unspent(problem, visits) / problem.n_arms
    return np.column_stack([losses.reward_and_loss(problem, visits), unspent])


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
    reward, gap, unspent = law @ values
    shares = law @ populations.placements(tuple(sizes)) / problem.n_arms
    return Averages(reward, gap, shares, unspent)


engine = Solver("exact", check, _cost, _memory, _averages)
