"""Passes through the steps of an episode: values backwards, and the shares of arms forwards.

Q_t(x,u) = r(x,u) + (1 − u)·λ_t + β·Σ_y p(y|x,u) max_v Q_{t+1}(y,v)
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lipjax import rows
from lipjax.bandit import Bandit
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
    budget: float
    at_most: bool

    @classmethod
    def of(cls, bandit: Bandit) -> "Stages":
        kernel, criterion, centre = bandit.kernel, bandit.criterion, np.empty(len(bandit.arms))
        for block in bandit.blocks:
            centre[block.types] = Scales.of(block.rewards).centre
        return cls(
            kernel=kernel,
            moves=kernel.toarray() if np.prod(kernel.shape) <= _DENSE else kernel,
            rewards=(bandit.rewards - centre[bandit.type_of, None]).ravel(),
            centre=centre,
            start=bandit.initial * bandit.shares[bandit.type_of],
            weights=criterion.weights(),
            factor=criterion.factor,
            budget=bandit.budget,
            at_most=bandit.at_most,
        )

    def worth(self, later: np.ndarray) -> np.ndarray:
        """[row]: Q without the subsidy, from the next step's values [flat state]."""
        return self.rewards + self.factor * (self.moves @ later)

    def size(self, plan: np.ndarray) -> float:
        """The mean size of the rewards that a plan [step, row] collects."""
        return float(self.weights @ plan @ np.abs(self.rewards))

    def reachable(self) -> np.ndarray:
        """bool [step, flat state]: where some policy can have arms."""
        reached = np.empty((len(self.weights), len(self.start)), bool)
        reached[0] = self.start > 0
        for step in range(1, len(reached)):
            reached[step] = self.moves.T @ reached[step - 1].repeat(rows.N_ACTIONS) > 0
            if (reached[step] == reached[step - 1]).all():
                reached[step:] = reached[step]
                break
        return reached


class Answer(NamedTuple):
    """What a method makes of the linear programme, before it is checked."""

    subsidies: np.ndarray  # [step]
    plan: np.ndarray  # [step, row]


class StepValues(NamedTuple):
    step_index: np.ndarray  # [step, flat state]
    size: np.ndarray  # [step, flat state]: of the numbers whose difference the index is
    first: np.ndarray  # [flat state]: max_u Q_0


def backward(stages: Stages, subsidies: np.ndarray) -> StepValues:
    index, size = np.empty((2, len(subsidies), len(stages.start)))
    value = np.zeros(len(stages.start))
    for step in reversed(range(len(subsidies))):
        worth = stages.worth(value)
        passive, active = worth[rows.PASSIVE] + subsidies[step], worth[rows.ACTIVE]
        index[step], value = active - passive, np.maximum(passive, active)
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
    best, least, before = None, np.inf, np.empty(0)
    for _ in range(_ROUNDS):
        subsidies, gains, marginal = _priced(stages, masses)
        plan = _served(stages, gains)
        index = gains - subsidies[:, None]
        loss = np.maximum(rows.join(index.T, -index.T).T, 0)
        unused = stages.budget - plan[:, rows.ACTIVE].sum(axis=1)
        gap = stages.weights @ ((plan * loss).sum(axis=1) + subsidies * unused)
        if best is None or gap < least:
            used = rows.join((index <= 0).T, (index > 0).T).T.copy()
            slack = marginal < 0
            used[np.flatnonzero(~slack), rows.of(marginal[~slack], 1)] = True
            best, least = Guess(subsidies, plan, used, slack), gap
        if not gap > 0 or np.array_equal(marginal, before):
            break
        masses, before = rows.by_state(plan), marginal
    assert best is not None
    return best


def _priced(stages: Stages, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each step's subsidy, what acting gains before it, and the marginal state or −1."""
    count, size = masses.shape
    subsidies, gains, marginal = np.zeros(count), np.empty((count, size)), np.full(count, -1)
    value = np.zeros(size)
    for step in reversed(range(count)):
        worth = stages.worth(value)
        gains[step] = gain = worth[rows.ACTIVE] - worth[rows.PASSIVE]
        order = (-gain).argsort(kind="stable")
        state = order[masses[step][order].cumsum()[:-1].searchsorted(stages.budget)]
        if gain[state] > 0 or not stages.at_most:
            subsidies[step], marginal[step] = gain[state], state
        value = np.maximum(worth[rows.PASSIVE] + subsidies[step], worth[rows.ACTIVE])
    return subsidies, gains, marginal


def _served(stages: Stages, gains: np.ndarray) -> np.ndarray:
    """[step, row]: the plan that serves the highest `gains` [step, flat state] first."""
    plan = np.empty((len(gains), len(stages.rewards)))
    mass, arriving = stages.start, stages.moves.T
    for own, gain, order in zip(plan, gains, (-gains).argsort(axis=1, kind="stable"), strict=True):
        wanted = np.where(gain > 0, mass, 0)[order] if stages.at_most else mass[order]
        left = stages.budget - (wanted.cumsum() - wanted)
        own[rows.ACTIVE][order] = np.minimum(np.maximum(left, 0), wanted)
        own[rows.PASSIVE] = mass - own[rows.ACTIVE]
        mass = arriving @ own
    return plan
