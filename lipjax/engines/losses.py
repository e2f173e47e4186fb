"""The gap without the noise of the rewards.

If Q solves the optimality equation at λ*, then in the long run, for any policy,

    bound − reward = E[ mean over arms of (max_v Q(X,v) − Q(X,U)) ] + λ*·E[M − ΣU]/N.

The first term is |index| for each arm that acts against the sign of its index. The second is for
unused slots, and is zero under a budget of exactly M. Neither is ever negative. With costs
the second is λ*·E[budget − mean cost], summed over the resources.
"""

import operator
from functools import reduce

import numpy as np
from scipy import sparse

from lipjax import rows
from lipjax.bandit import Bandit
from lipjax.policies import Problem
from lipjax.solve import Relaxation

ALL_SPENT = 1 - 1e-13  # of a budget: what is left beyond that is the rounding of the costs
_HARMLESS = 1e-6  # of the rewards' spread: a bias that no run of a usual length could see


def by_action(*advantages: rows.Values) -> tuple[rows.Values, ...]:
    """max_v Q(x,v) − Q(x,u) for each action u, from Q(x,u) − Q(x,0) for each but the passive one.

    With two actions, that one advantage is the index.
    """
    maximum = advantages[0].__array_namespace__().maximum
    best: rows.Values = maximum(reduce(maximum, advantages), 0)
    return best, *(operator.sub(best, own) for own in advantages)


def by_row(problem: Problem) -> np.ndarray:
    """[row]: what one arm loses in one step."""
    return _by_row(problem.relaxation)


def _by_row(relaxation: Relaxation) -> np.ndarray:
    return rows.join(*by_action(*beyond_passive(relaxation.flat_advantage)))


def beyond_passive(advantage: np.ndarray) -> tuple[np.ndarray, ...]:
    """The arguments of `by_action`, from [..., action]. No arm takes a forbidden action, so it
    gets 0 and not −∞."""
    return tuple(np.moveaxis(np.where(advantage > -np.inf, advantage, 0), -1, 0)[1:])


def by_slot(problem: Problem) -> float:
    """What one unused slot loses in one step. With costs, a slot is the dearest action."""
    return float(slot_prices(problem.bandit, problem.relaxation.prices))


def slot_prices(bandit: Bandit, prices: np.ndarray) -> np.ndarray:
    """`by_slot` [...], at the prices [..., resource]."""
    dearest = np.where(bandit.allowed, bandit.costs, 0).max(axis=(1, 2))
    return np.asarray(prices @ dearest * bandit.at_most)


def price_scale(relaxation: Relaxation) -> float:
    """The size of the subsidy, or with costs the worth of one arm's budgets."""
    if relaxation.bandit.has_costs:
        return float(relaxation.prices @ relaxation.bandit.budgets)
    return abs(relaxation.subsidy)


def unspent(bandit: Bandit, visits: np.ndarray, arm_steps: float) -> np.ndarray:
    """[..., resource]: what the visits [..., row] of so many arm-steps leave of the budgets."""
    available = arm_steps * bandit.budgets
    spent = np.stack([(visits * own.ravel()).sum(axis=-1) for own in bandit.costs], axis=-1)
    return np.where(spent < available * ALL_SPENT, available - spent, 0)


def unspent_loss(relaxation: Relaxation, visits: np.ndarray) -> float:
    """The part of `of_shares` that is budget left unspent."""
    bandit = relaxation.bandit
    if bandit.has_costs:
        return float(unspent(bandit, visits, 1) @ relaxation.prices)
    return bandit.at_most * relaxation.subsidy * max(bandit.budget - rows.total_active(visits), 0)


def of_shares(relaxation: Relaxation, visits: np.ndarray) -> float:
    """The loss per arm of a step in which these shares of all arms [row] are in each row."""
    return float(visits @ _by_row(relaxation) + unspent_loss(relaxation, visits))


def of_unspent(problem: Problem, visits: np.ndarray, steps: int = 1) -> np.ndarray:
    """[...]: what all arms lose by unspent budget, from the visits [..., row] of so many steps."""
    if not problem.bandit.has_costs:
        return by_slot(problem) * (problem.n_active * steps - rows.total_active(visits))
    left = unspent(problem.bandit, visits, problem.n_arms * steps)
    return np.asarray((left * problem.relaxation.prices).sum(axis=-1))


def reward_and_loss(problem: Problem, visits: np.ndarray, steps: int = 1) -> np.ndarray:
    """[..., 2]: per arm and step, from the visits [..., row] that `steps` steps made in all."""
    reward = (visits * problem.bandit.rewards.ravel()).sum(axis=-1)
    loss = (visits * by_row(problem)).sum(axis=-1) + of_unspent(problem, visits, steps)
    return np.stack([reward, loss], axis=-1) / (problem.n_arms * steps)


def can_follow(problem: Problem, visited: np.ndarray) -> bool:
    """Whether any policy could still lose, after arms were in the rows `visited`, bool [row]."""
    if by_slot(problem) > 0:
        return True
    kernel, n_actions = problem.bandit.kernel, problem.bandit.n_actions
    lossy, reached = (rows.by_state(own, n_actions) for own in (by_row(problem) > 0, visited))
    while not (reached & lossy).any():
        further = reached | (reached.repeat(n_actions) @ kernel > 0)
        if (further == reached).all():
            return False
        reached = further
    return True


def surprises(problem: Problem) -> tuple[sparse.coo_array, np.ndarray]:
    """The model's moves, and for each, how far max_u Q where it ends is from its row's mean."""
    kernel, value = problem.bandit.kernel, problem.relaxation.flat_q_values.max(axis=1)
    entries = kernel.tocoo()
    return entries, value[entries.col] - (kernel @ value)[entries.row]


def rounding_bias(problem: Problem, resolution: float, shares: np.ndarray) -> float:
    """To first order, the most that rounding the probabilities moves the reward, when these
    shares of all arms [row] are in each row. 0 if that is lost beside the rewards' spread."""
    entries, deviations = surprises(problem)
    errors = np.minimum(entries.data, resolution / 2)
    bias = float(shares[entries.row] @ (errors * np.abs(deviations)))
    rewards = problem.bandit.rewards.ravel()
    spread = shares @ np.abs(rewards - shares @ rewards) + price_scale(problem.relaxation)
    return bias if bias > _HARMLESS * spread else 0.0
