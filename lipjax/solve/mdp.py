"""One arm's average-reward MDP at a given subsidy, by policy iteration batched over types.

Under a fixed policy everything is affine in the subsidy λ, so values are kept as pairs: the last
axis holds the part from the rewards and the part from one unit of subsidy.

Policies are compared by the Laurent series of the discounted advantage of acting, as the discount
tends to 1 (Puterman, chapter 10). Its first term compares gains, and matters only for policies
with several closed classes. The second is Q(x,1) − Q(x,0). Later terms break its ties.
"""

from typing import NamedTuple

import numpy as np

from lipjax.bandit import Block
from lipjax.errors import LipjaxError
from lipjax.solve.chain import Chains, generator

EPS = float(np.finfo(float).eps)


class Mdps(NamedTuple):
    """Types of equal size. Rewards are centred, so that a large constant costs no accuracy."""

    rates: np.ndarray  # [type, action, state, next]: P − I
    change: np.ndarray  # [type, state, next]: P1 − P0
    speed: np.ndarray  # [type, state]: the larger probability of leaving
    rewards: np.ndarray  # [type, state, action]
    centre: np.ndarray  # [type]: what was taken off the rewards

    @classmethod
    def of(cls, block: Block) -> "Mdps":
        rates = generator(block.transitions.transpose(0, 2, 1, 3))
        speed = -np.einsum("kuii->kui", rates).min(axis=1)
        centre = np.median(block.rewards.max(axis=2), axis=1)
        rewards = block.rewards - centre[:, None, None]
        return cls(rates, rates[:, 1] - rates[:, 0], speed, rewards, centre)

    def take(self, types: np.ndarray) -> "Mdps":
        """The types at these increasing positions."""
        return self if len(types) == len(self.centre) else Mdps(*(part[types] for part in self))

    def chains(self, active: np.ndarray) -> Chains:
        """The chains under a policy [type, state] of booleans, or of probabilities of acting."""
        if active.dtype == bool:
            return Chains(np.where(active[..., None], self.rates[:, 1], self.rates[:, 0]))
        p = active[..., None]
        return Chains(p * self.rates[:, 1] + (1 - p) * self.rates[:, 0])


class Values(NamedTuple):
    """What a deterministic policy is worth, as pairs over the last axis."""

    active: np.ndarray  # [type, state]
    gain: np.ndarray  # [type, state, 2]
    bias: np.ndarray  # [type, state, 2]
    advantage: np.ndarray  # [type, state, term, 2]
    size: np.ndarray  # like `advantage`: the size of the rewards that went into it
    noise: np.ndarray  # like `advantage`: its rounding error from the linear solves

    def tolerance(self, relative: float) -> np.ndarray:
        """Below this, a pair of `advantage` cannot be told from zero."""
        return relative * self.size + self.noise


def at(pairs: np.ndarray, subsidy: float) -> np.ndarray:
    return pairs[..., 0] + subsidy * pairs[..., 1]


def evaluate(mdps: Mdps, active: np.ndarray, terms: int = 2) -> Values:
    """The gain, the bias and the first `terms` terms of the advantage under a policy."""
    chains = mdps.chains(active)
    r0, r1 = mdps.rewards[..., 0], mdps.rewards[..., 1]
    earned = np.stack([np.where(active, r1, r0), ~active], axis=-1)
    series = list(chains.gain_and_bias(earned, centred=terms > 2))
    while len(series) < terms:
        series.append(-chains.gain_and_bias(series[-1], centred=True)[1])
    advantage = np.stack([mdps.change @ term for term in series], axis=2)
    advantage[chains.unichain, :, 0] = 0
    advantage[:, :, 1, 0] += r1 - r0
    advantage[:, :, 1, 1] -= 1
    largest = np.stack([np.abs(term).max(axis=1) for term in series], axis=1)[:, None]
    spread = mdps.speed[:, :, None, None] * largest
    size = spread.copy()
    size[:, :, 0] = mdps.speed[..., None] * np.abs(earned).max(axis=1, keepdims=True)
    size[:, :, 1, 0] = np.abs(r0) + np.abs(r1) + np.abs(earned[..., 0]).max(axis=1, keepdims=True)
    size[:, :, 1, 1] = 1
    return Values(active, series[0], series[1], advantage, size, 64 * EPS * spread)


def leading_sign(terms: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """The sign of the first term on the last axis that is not zero, or 0."""
    sign = np.zeros(terms.shape[:-1])
    for j in reversed(range(terms.shape[-1])):
        sign = np.where(np.abs(terms[..., j]) > tolerance[..., j], np.sign(terms[..., j]), sign)
    return sign


def optimise(mdps: Mdps, start: Values, subsidy: float) -> Values:
    """An optimal policy at `subsidy`. Only types whose policy changes are solved again."""
    best = Values(*(part.copy() for part in start))
    types, values = np.arange(len(start.active)), start
    patience = 50 + start.active.shape[1]
    for sweep in range(4 * patience):
        # Only rounding can make policy iteration cycle. A coarser tolerance then ends it.
        tolerance = at(values.tolerance(1e-13), abs(subsidy)) * 30.0 ** (sweep // patience)
        sign = leading_sign(at(values.advantage, subsidy), tolerance)
        active = np.where(sign == 0, values.active, sign > 0)
        changed = (active != values.active).any(axis=1)
        if not changed.any():
            return best
        types = types[changed]
        values = evaluate(mdps.take(types), active[changed])
        for whole, part in zip(best, values, strict=True):
            whole[types] = part
    raise LipjaxError(
        "policy iteration did not settle: some arm mixes too slowly for double precision"
    )
