"""The expected mean-field map when the shares are normal, and its Jacobian.

A level acts with the mass min(S_{c+1}, α) − min(S_c, α), so the map needs only E(S_c − α)⁺. The
covariance is followed at a few cuts near the margin, the *knots*, and the variance is interpolated
between them. The levels between two knots form a *group*. The Jacobian is then one arm's chain,
which is block diagonal, plus a term of rank one for each group:

    J = P + response · effectᵀ
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from lipjax.meanfield.asymptotics.forecast.systems import SystemStack, at, times

_REACH = np.array([0.0, 0.6, 1.3, 2.5])  # of each side's knots, in deviations of free arms
_FEW_ARMS = 0.01  # levels that hold fewer do not get a knot of their own
_WHOLE_ARMS = 1 / 6  # a count's overshoot is that of a normal whose variance is this much smaller
_NO_SPREAD = 1e-30
_THIN = 1e-6  # of a deviation: across such a level, differences would be rounding
_FAR = 1e4  # deviations, from which the tail's series is more exact than its formula
_TRACE = 1e-100


class Linearisation(NamedTuple):
    chances: np.ndarray  # [system, move]: P
    chain: sparse.csr_array  # P again
    above: np.ndarray  # [system, state, knot]: 1 if the state lies above the knot
    response: np.ndarray  # [system, state, group]: the group's further activations, for one arm
    effect: np.ndarray  # [system, state, group]: what one of those adds to the next shares
    lottery: np.ndarray  # [system, group]: N × the variance of its activations, if arms were free
    scores: np.ndarray  # [system, knot]: z = (S − α)/σ
    spread: np.ndarray  # [system, knot]: σ


def choose_knots(stack: SystemStack, mean: np.ndarray) -> np.ndarray:
    """[system, knot], ascending. They include both borders of the split level."""
    last = stack.n_eligible[:, None]
    if stack.size <= 2 * len(_REACH):
        return np.minimum(np.arange(1, stack.size + 1), last)
    cuts, level = stack.cuts(mean), stack.split_level(mean)[:, None]
    budget, n_arms = stack.budget[:, None], stack.n_arms[:, None]
    deviation, least = np.sqrt(budget * (1 - budget) / n_arms), _FEW_ARMS / n_arms
    upper, lower = [level], [np.minimum(level + 1, last)]
    for reach in _REACH[1:]:
        most = np.minimum(budget - reach * deviation, at(cuts, upper[-1]) - least)
        upper.append(np.maximum((cuts <= most).sum(axis=1, keepdims=True) - 1, 0))
        fewest = np.maximum(budget + reach * deviation, at(cuts, lower[-1]) + least)
        lower.append(np.minimum((cuts < fewest).sum(axis=1, keepdims=True), last))
    return np.hstack([*upper[::-1], *lower])


def _groups(stack: SystemStack, knots: np.ndarray) -> np.ndarray:
    """[system, cut]: the group of the level below it."""
    return (knots[:, :, None] <= np.arange(stack.size + 1)).sum(axis=1)


def _padded(values: np.ndarray, before: float, after: float | np.ndarray) -> np.ndarray:
    padded = np.empty((len(values), values.shape[1] + 2), values.dtype)
    padded[:, 0], padded[:, 1:-1], padded[:, -1] = before, values, after
    return padded


def spreads(
    stack: SystemStack, knots: np.ndarray, cuts: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """[system, cut]: σ, from N × the variances [system, knot], and allowing for whole arms."""
    group, n_arms = _groups(stack, knots), stack.n_arms[:, None]
    places, values = _padded(at(cuts, knots), 0, 1), _padded(variances, 0, 0)
    low, high = at(places, group), at(places, group + 1)
    weight = np.clip((cuts - low) / np.maximum(high - low, _TRACE), 0, 1)
    in_arms = n_arms * ((1 - weight) * at(values, group) + weight * at(values, group + 1))
    return np.maximum(in_arms / np.sqrt(in_arms + _WHOLE_ARMS) / n_arms, _NO_SPREAD)


def count_variance(in_arms: np.ndarray) -> np.ndarray:
    """The variance of a count whose spread is `in_arms`, without the allowance for whole arms."""
    return in_arms * (in_arms + np.sqrt(in_arms**2 + 4 * _WHOLE_ARMS)) / 2


def density(z: np.ndarray) -> np.ndarray:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def log_overshoot(z: np.ndarray) -> np.ndarray:
    """log E(Z − z)⁺ for a standard normal Z, however large z is."""
    size = np.abs(z)
    near = np.minimum(size, _FAR)
    factor = 1 - near * np.sqrt(np.pi / 2) * special.erfcx(near / np.sqrt(2))
    tail = np.log(factor * (_FAR / np.maximum(size, _FAR)) ** 2 / np.sqrt(2 * np.pi)) - z * z / 2
    return np.where(z < 0, np.log(size + np.exp(tail) + _TRACE), tail)


def linearise(
    stack: SystemStack, knots: np.ndarray, mean: np.ndarray, variances: np.ndarray
) -> Linearisation:
    """With variances of 0 this is the mean field itself."""
    cuts = stack.cuts(mean)
    spread = spreads(stack, knots, cuts, variances)
    scores = (cuts - stack.budget[:, None]) / spread
    acting = _acting(stack, mean, cuts, spread, scores)
    chances = stack.chances(acting)

    edges = _padded(knots, 0, stack.n_eligible)
    above = (stack.levels[:, :, None] < edges[:, None]).astype(float)
    member = np.diff(above, axis=2)
    served = above * special.ndtr(-at(scores, edges))[:, None]
    response = np.diff(served, axis=2) - acting[..., None] * member
    undecided = mean * acting * (1 - acting)
    lottery = (undecided[:, None] @ member)[:, 0]
    mix = (undecided + _TRACE * (mean + _TRACE))[..., None] * member
    mix /= mix.sum(axis=1, keepdims=True) + _TRACE**3
    effect = times(stack.matrix(stack.change).T, mix)
    at_knots = at(scores, knots), at(spread, knots)
    chain = stack.matrix(chances)
    return Linearisation(chances, chain, above[..., 1:-1], response, effect, lottery, *at_knots)


def _acting(
    stack: SystemStack, mean: np.ndarray, cuts: np.ndarray, spread: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """[system, state]: the share of its arms that act."""
    masses, size = stack.level_totals(mean), np.abs(scores)
    beyond = spread * (density(size) - size * special.ndtr(-size))
    active = np.clip(stack.budget[:, None] - cuts[:, :-1], 0, masses) - np.diff(beyond, axis=1)
    share = np.clip(active / np.maximum(masses, _TRACE), 0, 1)
    share = np.where(masses > _THIN * spread[:, 1:], share, special.ndtr(-scores[:, 1:]))
    return at(share * stack.eligible, stack.levels)
