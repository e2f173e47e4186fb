"""What a step may spend, and the checks that it did no more."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lipjax import rows
from lipjax.engines import losses
from lipjax.engines.interface import Visits
from lipjax.errors import LipjaxError
from lipjax.policies import Problem

_ROUNDING = 2e-14  # of a capacity: two sums of the same costs may differ by so much


class Slots(NamedTuple):
    """The numbers of active arms that are allowed."""

    fewest: np.int64
    most: np.int64
    enough: np.int64  # active arms that leave no valuable slot unused

    def is_broken_by(self, spent: rows.Values) -> rows.Values:
        return (spent < self.fewest) | (spent > self.most)

    def watch(self, visits: Visits, along: int) -> tuple[Array, Array]:
        """bool [replicate]: whether something of value is left unspent, and whether it is broken.

        The flat states run `along` that axis of the visits.
        """
        spent = reduce(jnp.add, visits[1:]).sum(axis=along)
        return spent < self.enough, self.is_broken_by(spent)

    def admits(self, visits: np.ndarray) -> bool:
        """Whether all steps' visits [..., row] keep to it."""
        return not self.is_broken_by(rows.total_active(visits)).any()


class Resources(NamedTuple):
    """The same for a model with costs."""

    costs: np.ndarray  # [resource, action, flat state]: a forbidden action exceeds the capacity
    capacity: np.ndarray  # [resource]
    available: np.ndarray  # [resource]: the same, without room for rounding
    enough: np.ndarray  # [resource]: spending less is a loss in the long run
    n_arms: np.int64

    def watch(self, visits: Visits, along: int) -> tuple[Array, Array]:
        arms = reduce(jnp.add, visits).sum(axis=along)
        lost, broken = jnp.zeros(len(arms), bool), arms != self.n_arms
        for costs, capacity, enough in zip(self.costs, self.capacity, self.enough, strict=True):
            pairs = zip(costs[1:], visits[1:], strict=True)
            terms = (jnp.expand_dims(cost, 1 - along) * own for cost, own in pairs)
            spent = reduce(jnp.add, terms).sum(axis=along)
            lost, broken = lost | (spent < enough), broken | (spent > capacity)
        return lost, broken

    def admits(self, visits: np.ndarray) -> bool:
        spent = visits @ self.costs.transpose(2, 1, 0).reshape(-1, len(self.capacity))
        return bool((spent <= self.capacity).all() and (visits.sum(axis=-1) == self.n_arms).all())


Budget = Slots | Resources


def of(problem: Problem) -> Budget:
    bandit, n_arms = problem.bandit, problem.n_arms
    if not bandit.has_costs:
        fewest = 0 if bandit.at_most else problem.n_active
        enough = problem.n_active if losses.by_slot(problem) > 0 else 0
        return Slots(np.int64(fewest), np.int64(problem.n_active), np.int64(enough))
    capacity = bandit.capacity(n_arms) * (1 + _ROUNDING)
    costs = np.where(bandit.allowed, bandit.costs, 2 * capacity[:, None, None])
    available = n_arms * bandit.budgets
    least = np.where(problem.relaxation.prices > 0, available * losses.ALL_SPENT, 0)
    return Resources(costs.transpose(0, 2, 1), capacity, available, least, np.int64(n_arms))


def broken(name: str, problem: Problem, visits: np.ndarray | None = None) -> LipjaxError:
    """The error for a policy that broke it. The visits [..., row] show a forbidden action."""
    bandit, n_arms = problem.bandit, problem.n_arms
    if not bandit.has_costs:
        rule = "at most" if bandit.at_most else "exactly"
        return LipjaxError(
            f"policy {name!r} broke the budget: it must activate {rule} {problem.n_active} of the "
            f"{n_arms} arms at every step"
        )
    taken = False if visits is None else visits.reshape(-1, *bandit.allowed.shape).any(axis=0)
    for state, action in np.argwhere(taken & ~bandit.allowed):
        k = bandit.type_of[state]
        arm = bandit.arms[k]
        return LipjaxError(
            f"policy {name!r} took the action {arm.actions[action]!r} in state "
            f"{arm.states[state - bandit.offsets[k]]!r} of arm {arm.name!r}, where it is forbidden"
        )
    most = ", ".join(f"{own:g}" for own in n_arms * bandit.budgets)
    return LipjaxError(
        f"policy {name!r} broke the budget: at every step it must give each of the {n_arms} arms "
        f"an allowed action from 0 to {bandit.n_actions - 1}, and spend at most {most}"
    )
