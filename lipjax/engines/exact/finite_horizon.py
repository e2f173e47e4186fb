"""The `exact` engine under a horizon or a discount: the law of the counts, step by step.

`optimal` comes from backward induction on the loss, which keeps the digits of a small gap.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lipjax import rows
from lipjax.engines.exact import long_run
from lipjax.engines.exact.state_space import Populations
from lipjax.engines.runtime import episodes
from lipjax.policies import Policy, Problem, fingerprints
from lipjax.policies.decisions import DecisionRule
from lipjax.solve.priority_orders import order_of
from lipjax.solve.relaxation import staged

_KEPT_ENTRIES = 2**23  # of the rows of the chain that are remembered


class ExactEpisode(NamedTuple):
    reward: float  # per arm, the weighted mean over steps
    loss: np.ndarray  # [step], per arm and without the weights
    law: np.ndarray  # [flat state]: the weighted mean share of arms


class _Moves(NamedTuple):
    """What a policy does in some placements."""

    active: np.ndarray  # [placement, flat state]: the mean active counts
    chain: np.ndarray  # [placement, next placement]


_Rule = Callable[[int, np.ndarray], _Moves]  # from the step, and the placements that can occur


def check(policy: Policy | None, problem: Problem) -> None:
    long_run.engine.check(policy, problem)


def cost(policy: Policy, problem: Problem) -> float:
    """Nanoseconds, or infinity if it cannot run."""
    size = long_run.n_placements(problem.bandit, problem.n_arms)
    steps = problem.bandit.criterion.n_steps
    if not policy.deterministic:
        return long_run.engine.cost(policy, problem) + steps * (5e4 + 2 * size**2)
    chain = long_run.chain_cost(problem, has_ties=False)
    planning = policy.step_cost * problem.bandit.n_states
    return 2 * chain + steps * (3e5 + size * (1500 + planning + 3 * size))


def memory(policy: Policy | None, problem: Problem) -> int:
    size = long_run.n_placements(problem.bandit, problem.n_arms)
    by_step = 4 * size * problem.bandit.criterion.n_steps if policy is None else 8 * _KEPT_ENTRIES
    return long_run.engine.memory(policy, problem) + int(by_step)


def course(policy: Policy | None, problem: Problem) -> ExactEpisode:
    """A policy of None is `optimal`."""
    populations, placements = long_run.space(problem)
    if policy is None:
        rule = _optimal(problem, populations, placements)
    elif policy.order is not None:
        rule = _by_order(policy, problem, populations, placements)
    else:
        rule = _by_allocation(policy, problem, populations, placements)
    start = problem.bandit.initial_counts(problem.n_arms)
    law = (placements == start).all(axis=1).astype(float)
    weights = staged(problem.relaxation).weights
    loss, visits = np.empty(len(weights)), np.zeros(rows.count(len(start)))
    for step, weight in enumerate(weights):
        possible = np.flatnonzero(law)
        active, chain = rule(step, possible)
        own = _visits(placements[possible], active)
        loss[step] = law[possible] @ episodes.loss_at(problem, own, step)
        visits += weight * law[possible] @ own
        law = law[possible] @ chain
        law /= law.sum()
    visits /= problem.n_arms
    return ExactEpisode(float(visits @ problem.bandit.rewards.ravel()), loss, rows.by_state(visits))


def _visits(counts: np.ndarray, active: np.ndarray) -> np.ndarray:
    """[placement, row]."""
    return rows.join((counts - active).T, active.T).T


def _by_order(
    policy: Policy, problem: Problem, populations: Populations, placements: np.ndarray
) -> _Rule:
    order, means, laws = order_of(policy, problem.relaxation), [], []
    for counts in placements:
        actives, weights = long_run.tie_splits(order, counts, problem.n_active)
        # Around one of the splits, so that counts which all of them share stay whole.
        means.append(actives[0] + weights @ (actives - actives[0]))
        laws.append(populations.next_law(counts, actives, weights))
    active, chain = np.array(means), np.array(laws)
    return lambda step, possible: _Moves(active[possible], chain[possible])


def _by_allocation(
    policy: Policy, problem: Problem, populations: Populations, placements: np.ndarray
) -> _Rule:
    decide = DecisionRule.of(policy, problem, fingerprints.of_code(policy, problem))

    @lru_cache(_KEPT_ENTRIES // len(placements))
    def next_law(placement: int, active: tuple[int, ...]) -> np.ndarray:
        return populations.next_law(placements[placement], np.array([active]), np.ones(1))

    def rule(step: int, possible: np.ndarray) -> _Moves:
        active = decide.active(placements, step, batch=len(placements))[possible]
        decisions = zip(possible.tolist(), map(tuple, active.tolist()), strict=True)
        return _Moves(active, np.array([next_law(*decision) for decision in decisions]))

    return rule


def _optimal(problem: Problem, populations: Populations, placements: np.ndarray) -> _Rule:
    owner, active, chain = long_run.decisions(problem, populations, placements)
    firsts, visits = np.unique(owner, return_index=True)[1], _visits(placements[owner], active)
    criterion = problem.bandit.criterion
    chosen = np.empty((criterion.n_steps, len(placements)), np.int32)
    to_come = np.zeros(len(placements))
    for step in reversed(range(criterion.n_steps)):
        loss = episodes.loss_at(problem, visits, step) + criterion.factor * (chain @ to_come)
        chosen[step] = np.lexsort([loss, owner])[firsts]
        to_come = loss[chosen[step]]

    def rule(step: int, possible: np.ndarray) -> _Moves:
        return _Moves(active[chosen[step, possible]], chain[chosen[step, possible]])

    return rule
