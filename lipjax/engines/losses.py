"""The gap without the noise of the rewards.

If Q solves the optimality equation at λ*, then in the long run, for any policy,

    bound − reward = E[ mean over arms of (max_v Q(X,v) − Q(X,U)) ] + λ*·E[M − ΣU]/N.

The first term is |index| for each arm that acts against the sign of its index. The second is for
unused slots, and is zero under a budget of exactly M. Neither is ever negative.
"""

from functools import reduce

import numpy as np
from scipy import sparse

from lipjax import rows
from lipjax.policies import Problem
from lipjax.solve import Relaxation

_HARMLESS = 1e-6  # of the rewards' spread: a bias that no run of a usual length could see


def by_action(*advantages: rows.Values) -> tuple[rows.Values, ...]:
    """max_v Q(x,v) − Q(x,u) for each action u, from Q(x,u) − Q(x,0) for each but the passive one.

    With two actions, that one advantage is the index.
    """
    maximum = advantages[0].__array_namespace__().maximum
    best: rows.Values = maximum(reduce(maximum, advantages), 0)
    return best, *(best - own for own in advantages)


def by_row(problem: Problem) -> np.ndarray:
    """[row]: what one arm loses in one step."""
    return _by_row(problem.relaxation)


def _by_row(relaxation: Relaxation) -> np.ndarray:
    return rows.join(*by_action(relaxation.flat_index))


def by_slot(problem: Problem) -> float:
    """What one unused slot loses in one step."""
    return problem.relaxation.subsidy if problem.bandit.at_most else 0.0


def of_shares(relaxation: Relaxation, visits: np.ndarray) -> float:
    """The loss per arm of a step in which these shares of all arms [row] are in each row."""
    bandit, loss = relaxation.bandit, visits @ _by_row(relaxation)
    if bandit.at_most:
        loss += relaxation.subsidy * max(bandit.budget - rows.total_active(visits), 0)
    return float(loss)


def reward_and_loss(problem: Problem, visits: np.ndarray, steps: int = 1) -> np.ndarray:
    """[..., 2]: per arm and step, from the visits [..., row] that `steps` steps made in all."""
    reward = (visits * problem.bandit.rewards.ravel()).sum(axis=-1)
    unused = problem.n_active * steps - rows.total_active(visits)
    loss = (visits * by_row(problem)).sum(axis=-1) + by_slot(problem) * unused
    return np.stack([reward, loss], axis=-1) / (problem.n_arms * steps)


def can_follow(problem: Problem, visited: np.ndarray) -> bool:
    """Whether any policy could still lose, after arms were in the rows `visited`, bool [row]."""
    if by_slot(problem) > 0:
        return True
    kernel, lossy = problem.bandit.kernel, rows.by_state(by_row(problem) > 0)
    reached = rows.by_state(visited)
    while not (reached & lossy).any():
        further = reached | (reached.repeat(rows.N_ACTIONS) @ kernel > 0)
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
    spread = shares @ np.abs(rewards - shares @ rewards) + abs(problem.relaxation.subsidy)
    return bias if bias > _HARMLESS * spread else 0.0
