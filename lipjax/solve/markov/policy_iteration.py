"""One arm's average-reward MDP at a given subsidy, by policy iteration batched over types.

Under a fixed policy everything is affine in the subsidy λ, so values are kept as pairs: the last
axis holds the part from the rewards and the part from one unit of subsidy.

Policies are compared by the Laurent series of the discounted advantage of acting, as the discount
tends to 1 (Puterman, chapter 10). Its first term compares gains, and matters only for policies
with several closed classes. The second is Q(x,1) − Q(x,0). Later terms break its ties.
"""

from typing import NamedTuple

import numpy as np

from lipjax.solve import memo
from lipjax.solve.markov.chain import Chains, generator
from lipjax.solve.tolerances import ACCURACY, EPS, Scales

_INDIFFERENT = 1e-13  # an advantage that moves no action, relative to the rewards that went into it
_ROUNDING = 8 * EPS  # of one solve before the chain magnifies it, relative to what it handles
_LEAST_GROWTH = 8  # long sums round, even for a chain that magnifies nothing
_COARSER = 30.0  # the factor on `_INDIFFERENT` each time that patience runs out
_CACHED_FROM = 100  # states. For smaller arms, solving again is as quick as looking up


class PrecisionLoss(Exception):
    """Double precision cannot vouch for these types."""

    def __init__(self, types: np.ndarray) -> None:
        self.types: list[int] = types.tolist()


class TooFewBits(Exception):
    """The higher precision in use is still too low."""


class Mdps(NamedTuple):
    """Types of equal size. Rewards are centred, so that a large constant costs no accuracy."""

    types: np.ndarray  # [type]: positions in `Bandit.arms`
    rates: np.ndarray  # [type, action, state, next]: P − I
    change: np.ndarray  # [type, state, next]: P1 − P0
    speed: np.ndarray  # [type, state]: the larger probability of leaving
    rewards: np.ndarray  # [type, state, action]
    centre: np.ndarray  # [type]: what was taken off the rewards
    typical: np.ndarray  # [type]: see `Scales`
    last_resort: np.ndarray  # [type]: too large for higher precision, so never promoted
    identity: np.ndarray  # [type, byte]: a hash of its numbers, if it is `cached`

    @classmethod
    def of(cls, types: np.ndarray, transitions: np.ndarray, rewards: np.ndarray) -> "Mdps":
        """From transitions [type, state, action, next] and rewards [type, state, action]."""
        rates = generator(transitions.transpose(0, 2, 1, 3))
        speed = -np.einsum("kuii->kui", rates).min(axis=1)
        scales = Scales.of(rewards)
        return cls(
            types=types,
            rates=rates,
            change=rates[:, 1] - rates[:, 0],
            speed=speed,
            rewards=rewards - scales.centre[:, None, None],
            centre=scales.centre,
            typical=scales.typical,
            last_resort=np.zeros(len(types), bool),
            identity=np.empty((len(types), 0), np.uint8),
        )

    def cached(self) -> "Mdps":
        """The same types, with their policies' values kept for later solves if they are large."""
        if self.speed.shape[1] < _CACHED_FROM:
            return self
        hashes = map(memo.fingerprint, self.rates, self.rewards)
        return self._replace(identity=np.array([np.frombuffer(own, np.uint8) for own in hashes]))

    def take(self, types: np.ndarray) -> "Mdps":
        """The types at these increasing positions."""
        return self if len(types) == len(self.centre) else Mdps(*(part[types] for part in self))

    def promote(self, which: np.ndarray) -> None:
        """Hand the types of this mask to higher precision, if that can take them."""
        which = which & ~self.last_resort
        if which.any():
            raise PrecisionLoss(self.types[which])

    def chains(self, active: np.ndarray) -> Chains:
        """The chains under a policy [type, state] of booleans, or of probabilities of acting."""
        if active.dtype == bool:
            chains = Chains(np.where(active[..., None], self.rates[:, 1], self.rates[:, 0]))
        else:
            p = active[..., None]
            chains = Chains(p * self.rates[:, 1] + (1 - p) * self.rates[:, 0])
        self.promote(chains.fragile)
        return chains


class PolicyValues(NamedTuple):
    """What a deterministic policy is worth, as pairs over the last axis."""

    active: np.ndarray  # [type, state]
    gain: np.ndarray  # [type, state, 2]
    bias: np.ndarray  # [type, state, 2]
    advantage: np.ndarray  # [type, state, term, 2]
    size: np.ndarray  # like `advantage`: the size of the rewards that went into it
    noise: np.ndarray  # like `advantage`: its rounding error from the linear solves
    gain_error: np.ndarray  # [type, 2]
    bias_error: np.ndarray  # [type, 2]
    horizon: np.ndarray  # [type]: see `Chains`
    unichain: np.ndarray  # [type]

    def tolerance(self, relative: float) -> np.ndarray:
        """Below this, a pair of `advantage` cannot be told from zero."""
        return relative * self.size + self.noise


class OptimalValues(NamedTuple):
    """An optimal policy's results at one subsidy, with estimates of their errors."""

    gain: np.ndarray  # [type, state]
    value: np.ndarray  # [type, state]: max_u Q, which is 0 in the first state
    advantage: np.ndarray  # [type, state]: the Lagrangian index
    slope: np.ndarray  # [type, state]: of the index in the subsidy
    error: np.ndarray  # [type, state]: of the index
    value_error: np.ndarray  # [type]
    unichain: np.ndarray  # [type]: whether the policy has one closed class


def at_subsidy(pairs: np.ndarray, subsidy: float) -> np.ndarray:
    """The values of affine pairs."""
    return pairs[..., 0] + subsidy * pairs[..., 1]


def action_losses(index: np.ndarray) -> np.ndarray:
    """[state, action]: max_v Q(x,v) − Q(x,u), from the index Q(x,1) − Q(x,0), or from the
    advantages Q(x,u) − Q(x,0) of any number of actions, [state, action]."""
    if index.ndim == 2:
        return np.asarray(index.max(axis=1, keepdims=True) - index)
    return np.stack([np.maximum(index, 0), np.maximum(-index, 0)], axis=-1)


def evaluate(mdps: Mdps, active: np.ndarray, terms: int = 2) -> PolicyValues:
    """The gain, the bias and the first `terms` terms of the advantage under a policy."""
    chains = mdps.chains(active)
    r0, r1 = mdps.rewards[..., 0], mdps.rewards[..., 1]
    earned = np.stack([np.where(active, r1, r0), ~active], axis=-1)
    series = list(chains.gain_and_bias(earned, centred=terms > 2))
    while len(series) < terms:
        _, deviation = chains.gain_and_bias(series[-1], centred=True)
        series.append(-deviation)
    terms_by_state = np.stack(series, axis=2)  # [type, state, term, 2]
    advantage = mdps.change @ terms_by_state.reshape(*active.shape, -1)
    advantage = advantage.reshape(terms_by_state.shape)
    advantage[chains.unichain, :, 0] = 0
    advantage[:, :, 1, 0] += r1 - r0
    advantage[:, :, 1, 1] -= 1

    most_earned = _largest(earned)
    largest = _largest(terms_by_state)  # [type, term, 2]
    speed = mdps.speed[:, :, None, None]
    size = speed * largest[:, None]
    size[:, :, 0] = speed[:, :, 0] * most_earned[:, None]
    size[:, :, 1, 0] = np.abs(r0) + np.abs(r1) + most_earned[:, :1]
    size[:, :, 1, 1] = 1

    # The gain is a mean of the equations' residuals. The bias sums them over the horizon.
    horizon = chains.horizon
    growth = np.maximum(chains.growth, _LEAST_GROWTH)
    errors = _ROUNDING * growth[:, None, None] * largest
    pace = np.where(chains.fragile, 0, chains.pace)  # a fragile chain's gain has no residuals
    errors[:, 0] = _ROUNDING * (most_earned + pace[:, None] * largest[:, 1])
    errors[:, 0] *= np.where(chains.unichain, 1, chains.growth)[:, None]
    errors[:, 1] += _ROUNDING * horizon[:, None] * most_earned
    noise = speed * errors[:, None]
    gain, bias = series[:2]
    return PolicyValues(
        active=active,
        gain=gain,
        bias=bias,
        advantage=advantage,
        size=size,
        noise=noise,
        gain_error=errors[:, 0],
        bias_error=errors[:, 1],
        horizon=horizon,
        unichain=chains.unichain,
    )


def _largest(pairs: np.ndarray) -> np.ndarray:
    """The largest size over the states, which are axis 1. NumPy is slow to reduce it in place."""
    return np.abs(pairs.swapaxes(0, 1), order="C").max(axis=0)


def cached_evaluate(mdps: Mdps, active: np.ndarray) -> PolicyValues:
    """`evaluate`, remembered for large arms. Searches at nearby budgets meet the same policies."""
    if not mdps.identity.size:
        return evaluate(mdps, active)
    key = "values", memo.fingerprint(mdps.identity, mdps.last_resort, active)
    numbers = 2 * len(PolicyValues._fields) * active.size
    return memo.recall(key, lambda: evaluate(mdps, active), 8 * numbers)


def leading_sign(terms: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """The sign of the first term on the last axis that is not zero, or 0."""
    sign = np.zeros(terms.shape[:-1])
    for j in reversed(range(terms.shape[-1])):
        sign = np.where(np.abs(terms[..., j]) > tolerance[..., j], np.sign(terms[..., j]), sign)
    return sign


def optimise(mdps: Mdps, start: PolicyValues, subsidy: float) -> PolicyValues:
    """An optimal policy at `subsidy`. Only types whose policy changes are solved again."""
    # In a large cohort, few types have an action that is not plainly the better one.
    index = at_subsidy(start.advantage[:, :, 1], subsidy)
    plain = np.where(start.active, index, -index) > 0
    types = np.flatnonzero(~(plain.all(axis=1) & start.unichain))
    if not len(types):
        return start
    best = PolicyValues(*(part.copy() for part in start))
    values = start
    if len(types) < len(index):
        values = PolicyValues(*(part[types] for part in start))
    patience = 50 + start.active.shape[1]
    for sweep in range(4 * patience):
        if sweep == patience:
            mdps.take(types).promote(np.ones(len(types), bool))
        # Only rounding can make policy iteration cycle. A coarser tolerance then ends it.
        tolerance = at_subsidy(values.tolerance(_INDIFFERENT), abs(subsidy))
        tolerance *= _COARSER ** (sweep // patience)
        sign = leading_sign(at_subsidy(values.advantage, subsidy), tolerance)
        active = np.where(sign == 0, values.active, sign > 0)
        changed = (active != values.active).any(axis=1)
        if not changed.any():
            break
        types = types[changed]
        values = cached_evaluate(mdps.take(types), active[changed])
        for whole, part in zip(best, values, strict=True):
            whole[types] = part
    return best  # if it has not settled, `optimal_values` finds the actions that are wrong


def optimal_values(mdps: Mdps, values: PolicyValues, subsidy: float) -> OptimalValues:
    """The errors are those of rounding, and those of any action that is not quite the best."""
    if not values.unichain.all():
        # Q jumps when one closed class overtakes another, so a tie between two must be sharp.
        blur = _INDIFFERENT * at_subsidy(_largest(values.gain), abs(subsidy))
        mdps.promote(~values.unichain & (blur > ACCURACY * mdps.typical) & (mdps.typical > 0))
    index = at_subsidy(values.advantage[:, :, 1], subsidy)
    regret = np.where(values.active, -index, index) - at_subsidy(
        values.noise[:, :, 1], abs(subsidy)
    )
    regret = np.maximum(regret, 0).max(axis=1)
    value_error = at_subsidy(values.bias_error, abs(subsidy)) + regret * values.horizon
    error = mdps.speed * value_error[:, None]
    error += _ROUNDING * (np.abs(index) + abs(subsidy))
    bias = at_subsidy(values.bias, subsidy)
    return OptimalValues(
        gain=at_subsidy(values.gain, subsidy) + mdps.centre[:, None],
        value=bias - bias[:, :1],
        advantage=index,
        slope=values.advantage[:, :, 1, 1],
        error=error,
        value_error=value_error,
        unichain=values.unichain,
    )
