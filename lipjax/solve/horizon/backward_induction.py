"""Passes through the steps of an episode: values backwards, and the shares of arms forwards.

Q_t(x,u) = r(x,u) + (1 − u)·λ_t + β·Σ_y p(y|x,u) max_v Q_{t+1}(y,v)
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lipjax import rows
from lipjax.bandit import Bandit, Block
from lipjax.solve.horizon import linear_programme
from lipjax.solve.tolerances import Scales

_ROUNDS = 6  # of a guess. Most that settle at all do so in fewer
_DENSE = 40_000  # entries of a kernel up to which a dense product is the quicker


class Stages(NamedTuple):
    """The relaxed problem of an episode, in arrays."""

    kernel: sparse.csr_array  # [row, next flat state]
    moves: sparse.csr_array | np.ndarray  # the same, in the form that multiplies faster
    rewards: np.ndarray  # [row], less their type's `centre`
    centre: np.ndarray  # [type]: a constant that is set aside, so that it takes no digits
    start: np.ndarray  # [flat state]: shares of all arms
    weights: np.ndarray  # [step]
    factor: float
    budget: float  # of each resource, in its unit
    at_most: bool
    costs: np.ndarray  # [resource, flat state, action], each in its unit
    units: np.ndarray  # [resource]: with costs, its budget
    allowed: np.ndarray  # bool [flat state, action]
    blocks: tuple[Block, ...]

    @classmethod
    def of(cls, bandit: Bandit) -> "Stages":
        kernel, criterion, centre = bandit.kernel, bandit.criterion, np.empty(len(bandit.arms))
        rewards, costs, units = bandit.rewards, bandit.costs, np.ones(1)
        if bandit.has_costs:
            # What a forbidden action would do must set no scale, and reach no state.
            kernel = sparse.csr_array(kernel * bandit.allowed.reshape(-1, 1))
            kernel.eliminate_zeros()
            rewards, units = np.where(bandit.allowed, rewards, rewards[:, :1]), bandit.budgets
            costs = costs * bandit.allowed / units[:, None, None]
        for block in bandit.blocks:
            centre[block.types] = Scales.of(rewards[block.flat]).centre
        return cls(
            kernel=kernel,
            moves=kernel.toarray() if np.prod(kernel.shape) <= _DENSE else kernel,
            rewards=(rewards - centre[bandit.type_of, None]).ravel(),
            centre=centre,
            start=bandit.initial * bandit.shares[bandit.type_of],
            weights=criterion.weights(),
            factor=criterion.factor,
            budget=1.0 if bandit.has_costs else bandit.budget,
            at_most=bandit.at_most,
            costs=costs,
            units=units,
            allowed=bandit.allowed,
            blocks=bandit.blocks,
        )

    @property
    def budgets(self) -> np.ndarray:
        """[resource]."""
        return np.full(len(self.units), self.budget)

    def constraints(self) -> linear_programme.StepConstraints:
        return linear_programme.StepConstraints.of(self.kernel, self.costs, self.allowed)

    def spent(self, plan: np.ndarray) -> np.ndarray:
        """[step, resource]: what a plan [step, row] takes."""
        active = rows.under_each_action(self.allowed.shape[1])[1:]
        spent = np.zeros((len(plan), len(self.costs)))
        for k, costs in enumerate(self.costs.reshape(len(self.costs), -1)):
            for own in active:
                spent[:, k] += (plan[:, own] * costs[own]).sum(axis=1)
        return spent

    def q_values(self, later: np.ndarray) -> np.ndarray:
        """[row]: Q without the subsidy, from the next step's values [flat state]."""
        return self.rewards + self.factor * (self.moves @ later)

    def reward_scale(self, plan: np.ndarray) -> float:
        """The mean size of the rewards that a plan [step, row] collects."""
        return float(self.weights @ plan @ np.abs(self.rewards))

    def reachable(self) -> np.ndarray:
        """bool [step, flat state]: where some policy can have arms."""
        return linear_programme.reachable(self.moves, self.start > 0, len(self.weights))


class PrimalDual(NamedTuple):
    """What a method makes of the linear programme, before it is checked."""

    subsidies: np.ndarray  # [step], or with several resources their prices [step × resource]
    plan: np.ndarray  # [step, row]


class StepValues(NamedTuple):
    step_index: np.ndarray  # [step, flat state]
    size: np.ndarray  # [step, flat state]: of the numbers whose difference the index is
    first: np.ndarray  # [flat state]: max_u Q_0


def backward(stages: Stages, subsidies: np.ndarray) -> StepValues:
    index, size = np.empty((2, len(subsidies), len(stages.start)))
    value = np.zeros(len(stages.start))
    for step in reversed(range(len(subsidies))):
        q = stages.q_values(value)
        passive, active = q[rows.PASSIVE] + subsidies[step], q[rows.ACTIVE]
        index[step] = active - passive
        value = np.maximum(passive, active)
        size[step] = np.abs(value) + abs(subsidies[step])
    return StepValues(index, size, value)


class Guess(NamedTuple):
    """A plan that meets the budget, and a basis of the programme whose dual is feasible."""

    subsidies: np.ndarray  # [step]
    plan: np.ndarray  # [step, row]
    used: np.ndarray  # bool [step, row]: one action in each state, and both in a marginal one
    slack: np.ndarray  # bool [step]: slots are left, so that no state is marginal


def guess(stages: Stages, reached: np.ndarray) -> Guess:
    """Price each step at the state where the budget runs out, move the arms by the indices that
    follow, and repeat. If that settles, the guess is optimal."""
    masses = np.tile(stages.start, (len(reached), 1))
    masses[1:] = reached[1:] / reached[1:].sum(axis=1, keepdims=True)
    best, least_gap, marginal_before = None, np.inf, np.empty(0)
    for _ in range(_ROUNDS):
        subsidies, gains, marginal = _marginal_prices(stages, masses)
        plan = _greedy_plan(stages, gains)
        index = gains - subsidies[:, None]
        loss = np.maximum(_by_row(index, -index), 0)
        unused = stages.budget - plan[:, rows.ACTIVE].sum(axis=1)
        gap = stages.weights @ ((plan * loss).sum(axis=1) + subsidies * unused)
        if best is None or gap < least_gap:
            used, slack = _by_row(index <= 0, index > 0), marginal < 0
            used[np.flatnonzero(~slack), rows.of(marginal[~slack], 1)] = True
            best, least_gap = Guess(subsidies, plan, used, slack), gap
        if not gap > 0 or np.array_equal(marginal, marginal_before):
            break
        masses, marginal_before = rows.by_state(plan), marginal
    assert best is not None
    return best


def _by_row(passive: np.ndarray, active: np.ndarray) -> np.ndarray:
    """[step, row], from the values [step, flat state] under each action."""
    return np.stack([passive, active], axis=2).reshape(len(passive), -1)


def _marginal_prices(
    stages: Stages, masses: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each step's subsidy, what acting gains before it, and the marginal state or −1."""
    count, size = masses.shape
    subsidies, gains, marginal = np.zeros(count), np.empty((count, size)), np.full(count, -1)
    value = np.zeros(size)
    for step in reversed(range(count)):
        q = stages.q_values(value)
        gains[step] = gain = q[rows.ACTIVE] - q[rows.PASSIVE]
        order = (-gain).argsort(kind="stable")
        mass_so_far = masses[step][order].cumsum()
        state = order[mass_so_far[:-1].searchsorted(stages.budget)]
        if gain[state] > 0 or not stages.at_most:
            subsidies[step], marginal[step] = gain[state], state
        value = np.maximum(q[rows.PASSIVE] + subsidies[step], q[rows.ACTIVE])
    return subsidies, gains, marginal


def _greedy_plan(stages: Stages, gains: np.ndarray) -> np.ndarray:
    """[step, row]: the plan that serves the highest `gains` [step, flat state] first."""
    plan = np.empty((len(gains), len(stages.rewards)))
    mass, arriving = stages.start, stages.moves.T
    orders = (-gains).argsort(axis=1, kind="stable")
    for shares, gain, order in zip(plan, gains, orders, strict=True):
        willing = np.where(gain > 0, mass, 0) if stages.at_most else mass
        wanted = willing[order]
        left = stages.budget - (wanted.cumsum() - wanted)
        shares[rows.ACTIVE][order] = np.minimum(np.maximum(left, 0), wanted)
        shares[rows.PASSIVE] = mass - shares[rows.ACTIVE]
        mass = arriving @ shares
    return plan
