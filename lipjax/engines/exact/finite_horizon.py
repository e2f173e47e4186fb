"""The `exact` engine under a horizon or a discount: the law of the counts, step by step.

`optimal` comes from backward induction on the loss, which keeps the digits of a small gap.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lipjax import rows
from lipjax.engines.exact import choices, long_run
from lipjax.engines.exact.state_space import Populations
from lipjax.engines.runtime import episodes
from lipjax.policies import Policy, Problem
from lipjax.solve.relaxation import staged

_KEPT_ENTRIES = 2**23  # of the rows of the chain that are remembered


class ExactEpisode(NamedTuple):
    reward: float  # per arm, the weighted mean over steps
    loss: np.ndarray  # [step], per arm and without the weights
    law: np.ndarray  # [flat state]: the weighted mean share of arms


class _Moves(NamedTuple):
    """What a policy does in some placements."""

    visits: np.ndarray  # [placement, row]: their mean
    chain: np.ndarray  # [placement, next placement]


_Rule = Callable[[int, np.ndarray], _Moves]  # from the step, and the placements that can occur
check = long_run.check


def cost(policy: Policy, problem: Problem) -> float:
    """Nanoseconds, or infinity if it cannot run."""
    size = long_run.n_placements(problem.bandit, problem.n_arms)
    steps = problem.bandit.criterion.n_steps
    if not policy.deterministic:
        return long_run.engine.cost(policy, problem) + steps * (5e4 + 2 * size**2)
    chain = long_run.chain_cost(problem, has_ties=False)
    planning = policy.step_cost * problem.bandit.n_states
    planning += policy.allocator.step_cost(problem) if policy.allocator else 0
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
    elif policy.order is not None or not (policy.deterministic or policy.at_step):
        rule = _unchanging(policy, problem, populations, placements)
    else:
        rule = _by_allocation(policy, problem, populations, placements)
    start = problem.bandit.initial_counts(problem.n_arms)
    law = (placements == start).all(axis=1).astype(float)
    weights = staged(problem.relaxation).weights
    loss, visits = np.empty(len(weights)), np.zeros(problem.bandit.rewards.size)
    for step, weight in enumerate(weights):
        possible = np.flatnonzero(law)
        own, chain = rule(step, possible)
        loss[step] = law[possible] @ episodes.loss_at(problem, own, step)
        visits += weight * law[possible] @ own
        law = law[possible] @ chain
        law /= law.sum()
    visits /= problem.n_arms
    shares = rows.by_state(visits, problem.bandit.n_actions)
    return ExactEpisode(float(visits @ problem.bandit.rewards.ravel()), loss, shares)


def _unchanging(
    policy: Policy, problem: Problem, populations: Populations, placements: np.ndarray
) -> _Rule:
    means, laws = [], []
    for ways, weights in choices.of(policy, problem, placements):
        # Around one of the ways, so that counts which all of them share stay whole.
        means.append(ways[0].ravel() + weights @ (ways - ways[0]).reshape(len(ways), -1))
        laws.append(populations.next_law(ways, weights))
    visits, chain = np.array(means), np.array(laws)
    return lambda step, possible: _Moves(visits[possible], chain[possible])


def _by_allocation(
    policy: Policy, problem: Problem, populations: Populations, placements: np.ndarray
) -> _Rule:
    allocations = choices.deterministic(policy, problem)

    @lru_cache(_KEPT_ENTRIES // len(placements))
    def next_law(visits: tuple[int, ...]) -> np.ndarray:
        return populations.next_law(np.reshape(visits, (1, placements.shape[1], -1)), np.ones(1))

    def rule(step: int, possible: np.ndarray) -> _Moves:
        visits = allocations(step, placements)[possible].reshape(len(possible), -1)
        return _Moves(visits, np.array([next_law(tuple(own)) for own in visits.tolist()]))

    return rule


def _optimal(problem: Problem, populations: Populations, placements: np.ndarray) -> _Rule:
    owner, ways, chain = long_run.decisions(problem, populations, placements)
    firsts, visits = np.unique(owner, return_index=True)[1], ways.reshape(len(ways), -1)
    criterion = problem.bandit.criterion
    chosen = np.empty((criterion.n_steps, len(placements)), np.int32)
    to_come = np.zeros(len(placements))
    for step in reversed(range(criterion.n_steps)):
        loss = episodes.loss_at(problem, visits, step) + criterion.factor * (chain @ to_come)
        chosen[step] = np.lexsort([loss, owner])[firsts]
        to_come = loss[chosen[step]]

    def rule(step: int, possible: np.ndarray) -> _Moves:
        return _Moves(visits[chosen[step, possible]], chain[chosen[step, possible]])

    return rule
