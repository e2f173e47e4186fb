"""The Lagrangian relaxation under a discount, with one subsidy for all steps, in plain arrays.

It stands apart from `solve/`, which vouches for every digit and prices each step. That is too slow
for the many refits behind standard errors and cross-validation, which need three digits, and has no
answer for a large cohort under a horizon, or where the long run has several ends.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from lipjax.bandit import Bandit, Block, Criterion
from lipjax.cohorts.multichain import RETURN
from lipjax.solve.horizon.optimal_plan import MAX_STEPS
from lipjax.solve.priority_orders import Order

_MOST_PAIRS = 50_000  # of step and state, that `relax` is given
_SAMPLE = 1000  # arms
_MOST_ROUNDS = 50  # of cutting planes, and of policy iteration
_SOLVED, _RESOLVED = 1e-9, 1e-7  # of the rewards' range: in the bound, and in an index


class Prices(NamedTuple):
    flat_index: np.ndarray
    subsidy: float
    bound: float
    resolution: float  # of the index

    def order(self, at_most: bool) -> Order:
        """Indices that agree to the digits that can be trusted are tied."""
        index = np.round(self.flat_index / self.resolution) * self.resolution + 0.0
        return Order.of(index, self.flat_index + self.subsidy > self.resolution, at_most)


class _Tangent(NamedTuple):
    """What one policy earns, as a line in the subsidy that touches the dual function."""

    reward: float
    slope: float  # its passive share, less the one that the budget asks for

    def at(self, subsidy: float) -> float:
        return self.reward + self.slope * subsidy


class Aim(NamedTuple):
    """A bandit but for its arms."""

    start: np.ndarray  # [flat state]: shares of all arms
    budget: float
    at_most: bool
    criterion: Criterion
    discount: float  # that gives the future the same total weight as the criterion does

    @classmethod
    def of(cls, bandit: Bandit, start: np.ndarray) -> "Aim":
        criterion = bandit.criterion
        discount = min(criterion.factor, 1 - RETURN)
        if criterion.horizon is not None:
            discount = 1 - float(criterion.weights()[0])
        return cls(start, bandit.budget, bandit.at_most, criterion, discount)

    def start_of(self, blocks: Sequence[Block]) -> np.ndarray:
        """[flat state], if these were all the arms."""
        start = np.zeros(len(self.start))
        for block in blocks:
            start[block.flat] = self.start[block.flat]
        return start / start.sum()


def is_needed(bandit: Bandit, ends_by_id: bool) -> bool:
    """Whether `relax` would be slow or would refuse. `ends_by_id` says that there is an arm for
    each id, with final states."""
    if bandit.criterion.long_run:
        return ends_by_id
    steps = bandit.criterion.n_steps
    return steps > MAX_STEPS or steps * bandit.n_states > _MOST_PAIRS


def approximation_note(bandit: Bandit) -> str:
    return (
        f"with {bandit.criterion}, {bandit.n_states:,} states are too many to price each step, so "
        f"the index is that of one subsidy for all steps, and is approximate"
    )


def solve(
    blocks: Sequence[Block], aim: Aim, roughly: bool = False, near: np.ndarray | None = None
) -> Prices:
    """`roughly` takes the subsidy from a sample, where there are very many arms. An index
    [flat state] that is `near` the answer then saves steps."""
    every = sum(len(block.types) for block in blocks) // _SAMPLE
    if not roughly or every < 2:
        return _Dual(blocks, aim).minimum()
    return _Dual(blocks, aim, near).at(_Dual(_sample(blocks, every), aim).minimum().subsidy)


def _sample(blocks: Sequence[Block], every: int) -> list[Block]:
    return [Block._make(part[::every] for part in block) for block in blocks]


def horizon_bound(blocks: Sequence[Block], aim: Aim, near: float) -> float:
    """A bound for the horizon itself, from the best constant subsidy around `near`.

    That of `solve` is none: its discount gives weight to steps after the horizon, when more people
    have left. Every subsidy gives a bound, so a rough search on a sample is enough.
    """
    sample = _sample(blocks, max(sum(len(block.types) for block in blocks) // _SAMPLE, 1))
    reach = abs(near) + (max(np.ptp(block.rewards) for block in blocks) or 1.0)
    best = minimize_scalar(
        lambda subsidy: _horizon_dual(sample, aim, subsidy),
        bounds=(0 if aim.at_most else near - reach, near + reach),
        options={"xatol": 1e-4 * reach},
    )
    return _horizon_dual(blocks, aim, float(best.x))


def _horizon_dual(blocks: Sequence[Block], aim: Aim, subsidy: float) -> float:
    """By backward induction, until each further step adds what the last one did."""
    weights, factor = aim.criterion.weights(), aim.criterion.factor
    start, total = aim.start_of(blocks), 0.0
    for block in blocks:
        rewards = block.rewards + np.array([subsidy, 0])
        values, added = np.zeros((2, *block.flat.shape))
        settled = _SOLVED * np.ptp(rewards)
        for step in range(1, len(weights) + 1):
            q = rewards + factor * np.einsum("kxuy,ky->kxu", block.transitions, values)
            before, added = added, np.maximum(q[..., 0], q[..., 1]) - values
            values = values + added
            if np.abs(added - factor * before).max() * (len(weights) - step) <= settled:
                values += added * weights[1 : len(weights) - step + 1].sum() / weights[0]
                break
        total += weights[0] * (start[block.flat] * values).sum()
    return float(total) - subsidy * (1 - aim.budget)


def q_values(block: Block, active: np.ndarray, rewards: np.ndarray, discount: float) -> np.ndarray:
    """[type, state, action, k], for rewards of that shape, of the policy that acts with the
    chances `active` [type, state]."""
    p, share = block.transitions, active[..., None]
    chain = (1 - share) * p[:, :, 0] + share * p[:, :, 1]
    earned = (1 - share) * rewards[:, :, 0] + share * rewards[:, :, 1]
    values = np.linalg.solve(np.eye(p.shape[1]) - discount * chain, earned)
    later = p.reshape(len(p), -1, p.shape[1]) @ values
    return rewards + discount * later.reshape(rewards.shape)


class _Dual:
    """The dual function. Each solve begins from the last policy."""

    def __init__(self, blocks: Sequence[Block], aim: Aim, near: np.ndarray | None = None) -> None:
        self._blocks, self._aim = blocks, aim
        self._start = aim.start_of(blocks)
        active = np.zeros(len(aim.start)) if near is None else (near > 0).astype(float)
        self._active = [active[block.flat] for block in blocks]
        self._range = max(np.ptp(block.rewards) for block in blocks) or 1.0

    def minimum(self) -> Prices:
        """By cutting planes, between the policies that always and never act."""
        low, high = self._constant(active=1), self._constant(active=0)
        for _ in range(_MOST_ROUNDS):
            subsidy = (low.reward - high.reward) / (high.slope - low.slope)
            index, tangent = self._improved(subsidy)
            if tangent.at(subsidy) - low.at(subsidy) <= _SOLVED * self._range:
                break
            if tangent.slope < 0:
                low = tangent
            else:
                high = tangent
        if self._aim.at_most and subsidy < 0:
            return self.at(0.0)
        return Prices(index, subsidy, tangent.at(subsidy), _RESOLVED * self._range)

    def at(self, subsidy: float) -> Prices:
        index, tangent = self._improved(subsidy)
        return Prices(index, subsidy, tangent.at(subsidy), _RESOLVED * self._range)

    def _constant(self, active: int) -> _Tangent:
        for own in self._active:
            own[:] = active
        return self._evaluated(0.0)[1]

    def _improved(self, subsidy: float) -> tuple[np.ndarray, _Tangent]:
        """Policy iteration."""
        for _ in range(_MOST_ROUNDS):
            index, tangent = self._evaluated(subsidy)
            changed = False
            for block, active in zip(self._blocks, self._active, strict=True):
                wrong = index[block.flat] * (1 - 2 * active) > _RESOLVED * self._range
                active[wrong] = 1 - active[wrong]
                changed |= bool(wrong.any())
            if not changed:
                break
        return index, tangent

    def _evaluated(self, subsidy: float) -> tuple[np.ndarray, _Tangent]:
        index, totals = np.zeros(len(self._start)), np.zeros(2)
        for block, active in zip(self._blocks, self._active, strict=True):
            # Rewards and passive steps are counted apart. Values near 0 keep more digits.
            centre = block.rewards[:, :1, :1]
            passive = np.broadcast_to([1.0, 0.0], block.rewards.shape)
            both = np.stack([block.rewards - centre, passive], axis=-1)
            q = q_values(block, active, both, self._aim.discount)
            advantage = q[:, :, 1] - q[:, :, 0]
            index[block.flat] = advantage[..., 0] + subsidy * advantage[..., 1]
            values, start = q[:, :, 0] + active[..., None] * advantage, self._start[block.flat]
            totals += (1 - self._aim.discount) * np.tensordot(start, values, 2)
            totals[0] += (start * centre[..., 0]).sum()
        return index, _Tangent(float(totals[0]), float(totals[1]) - (1 - self._aim.budget))
