"""The gap without the noise of the rewards.

If Q solves the optimality equation at λ*, then in the long run, for any policy,

    bound − reward = E[ mean over arms of (max_v Q(X,v) − Q(X,U)) ] + λ*·E[M − ΣU]/N.

The first term is |index| for each arm that acts against the sign of its index. The second is for
unused slots, and is zero under a budget of exactly M. Neither is ever negative.
"""

import numpy as np

from lipjax import rows
from lipjax.policies import Problem


def by_row(problem: Problem) -> np.ndarray:
    """[row]: what one arm loses in one step."""
    return np.maximum(np.outer(problem.relaxation.flat_index, [1, -1]), 0).ravel()


def by_slot(problem: Problem) -> float:
    """What one unused slot loses in one step."""
    return problem.relaxation.subsidy if problem.bandit.at_most else 0.0


def reward_and_loss(problem: Problem, visits: np.ndarray, steps: int = 1) -> np.ndarray:
    """[..., 2]: per arm and step, from the visits [..., row] that `steps` steps made in all."""
    reward = (visits * problem.bandit.rewards.ravel()).sum(axis=-1)
    unused = problem.n_active * steps - visits[..., rows.ACTIVE].sum(axis=-1)
    loss = (visits * by_row(problem)).sum(axis=-1) + by_slot(problem) * unused
    return np.stack([reward, loss], axis=-1) / (problem.n_arms * steps)
