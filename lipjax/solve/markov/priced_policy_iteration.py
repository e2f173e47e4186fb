"""One arm's average-reward MDP with any number of actions, at given prices of the resources.

Under a fixed policy everything is affine in the prices λ. So the last axis of each value holds
*terms*: the part from the rewards, then the part from one unit of each price. Policies are improved
first by their gain and then by their bias, which allows any chain (Puterman, section 9.2).

`policy_iteration` is the case of two actions, where one difference of matrices does for all.
"""

from typing import NamedTuple

import numpy as np

from lipjax.bandit import Bandit, Block
from lipjax.solve.markov.chain import Chains, generator, probes
from lipjax.solve.tolerances import EPS, Scales

_INDIFFERENT = 1e-13  # an advantage that moves no action, relative to the amounts that went into it
_ROUNDING = 8 * EPS  # of a sum, relative to its terms
_COARSER = 30.0  # the factor on the tolerances each time that patience runs out


class PricedMdps(NamedTuple):
    """Types of equal size. A forbidden action is a copy of action 0, and so is never preferred."""

    types: np.ndarray  # [type]: positions in `Bandit.arms`
    flat: np.ndarray  # [type, state]: flat state numbers
    rates: np.ndarray  # [type, action, state, next]: P − I
    amounts: np.ndarray  # [type, action, state, term]: the reward less the centre, and −costs
    centre: np.ndarray  # [type]
    typical: np.ndarray  # [type]: see `Scales`

    @classmethod
    def of(cls, bandit: Bandit, block: Block) -> "PricedMdps":
        allowed = bandit.allowed[block.flat]
        transitions = np.where(allowed[..., None], block.transitions, block.transitions[:, :, :1])
        rewards = np.where(allowed, block.rewards, block.rewards[..., :1])
        scales = Scales.of(rewards)
        costs = bandit.costs[:, block.flat] * allowed
        amounts = np.stack([rewards - scales.centre[:, None, None], *-costs], axis=-1)
        return cls(
            types=block.types,
            flat=block.flat,
            rates=generator(transitions.swapaxes(1, 2)),
            amounts=np.ascontiguousarray(amounts.swapaxes(1, 2)),
            centre=scales.centre,
            typical=scales.typical,
        )

    def take(self, types: np.ndarray) -> "PricedMdps":
        """The types at these increasing positions."""
        if len(types) == len(self.types):
            return self
        return PricedMdps(*(part[types] for part in self))


class PricedValues(NamedTuple):
    """What a deterministic policy is worth. Advantages are over its own action."""

    actions: np.ndarray  # [type, state]
    gain: np.ndarray  # [type, state, term]
    bias: np.ndarray  # [type, state, term]
    advantage: np.ndarray  # [type, action, state, term]
    error: np.ndarray  # like `advantage`: an estimate of its rounding error
    gain_error: np.ndarray  # [type, term]
    unichain: np.ndarray  # [type]


def chosen(values: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """[type, state, ...]: values [type, action, state, ...] under the `actions` [type, state]."""
    count, size = actions.shape
    return values[np.arange(count)[:, None], actions, np.arange(size)]


def at_prices(terms: np.ndarray, prices: np.ndarray) -> np.ndarray:
    return (terms.reshape(-1, terms.shape[-1]) @ np.append(1, prices)).reshape(terms.shape[:-1])


def evaluate(mdps: PricedMdps, actions: np.ndarray) -> PricedValues:
    """With one step of iterative refinement, so that small values are accurate beside large ones.

    The errors are what is left of the residual, and rounding of the size of each equation's own
    terms, both carried through the same solve.
    """
    rates, earned = chosen(mdps.rates, actions), chosen(mdps.amounts, actions)
    chains = Chains(rates)
    gain, bias = chains.gain_and_bias(earned, centred=False)
    # A fragile chain is solved without subtraction, and its residuals are only their own rounding.
    by_lu = ~chains.fragile[:, None, None]
    more_gain, more_bias = chains.gain_and_bias(by_lu * (earned - gain + rates @ bias), False)
    gain, bias = gain + more_gain, bias + more_bias

    rounding = _ROUNDING * (np.abs(earned) + np.abs(gain) + by_lu * (np.abs(rates) @ np.abs(bias)))
    signs = probes(actions.shape[1])
    residual = by_lu * (earned - gain + rates @ bias)
    trials = [residual, rounding, rounding * signs[..., :1], rounding * signs[..., 1:]]
    gain_shifts, bias_shifts = chains.gain_and_bias(np.concatenate(trials, axis=2), False)

    change, extra = mdps.rates - rates[:, None], mdps.amounts - earned[:, None]
    error = _ROUNDING * (np.abs(extra) + np.abs(change) @ np.abs(bias)[:, None])
    error += sum(np.split(np.abs(change @ bias_shifts[:, None]), len(trials), axis=-1))
    gain_error = sum(np.split(np.abs(gain_shifts).max(axis=1), len(trials), axis=-1))
    advantage = extra + change @ bias[:, None]
    return PricedValues(
        actions, gain, bias, advantage, error, np.asarray(gain_error), chains.unichain
    )


def optimise(mdps: PricedMdps, values: PricedValues, prices: np.ndarray) -> None:
    """Make `values` those of an optimal policy. Only types whose policy changes are solved again.

    If it does not settle, an advantage stays positive, which the caller's checks find.
    """
    types, latest = np.arange(len(mdps.types)), values
    patience = 50 + mdps.flat.shape[1]
    for sweep in range(4 * patience):
        # Only rounding can make policy iteration cycle. A coarser tolerance then ends it.
        actions = _improved(mdps, types, latest, prices, _COARSER ** (sweep // patience))
        changed = (actions != latest.actions).any(axis=1)
        if not changed.any():
            return
        types = types[changed]
        latest = evaluate(mdps.take(types), actions[changed])
        for whole, part in zip(values, latest, strict=True):
            whole[types] = part


def _improved(
    mdps: PricedMdps, types: np.ndarray, values: PricedValues, prices: np.ndarray, coarse: float
) -> np.ndarray:
    """[type, state]: better actions, for the `types` whose `values` these are."""
    gains = at_prices(np.abs(values.gain), prices).max(axis=1)[:, None, None]
    lead = at_prices(values.advantage, prices)
    tolerance = at_prices(values.error, prices)
    lead[~(lead > coarse * tolerance)] = 0
    several = np.flatnonzero(~values.unichain)
    if len(several):
        rates = mdps.rates[types[several]]
        gain = at_prices(values.gain[several], prices)
        rise = (rates @ gain[:, None, :, None])[..., 0]
        blur = _INDIFFERENT * gains[several]
        blur += at_prices(values.gain_error[several], prices)[:, None, None]
        rise[np.abs(rise) <= coarse * blur * -np.einsum("kuii->kui", rates)] = 0
        rising = (rise > 0).any(axis=1, keepdims=True)
        lead[several] = np.where(rising | (rise < 0), rise, lead[several])
    actions = values.actions.copy()
    k, x = np.nonzero((lead > 0).any(axis=1))
    actions[k, x] = lead[k, :, x].argmax(axis=1)
    return actions
