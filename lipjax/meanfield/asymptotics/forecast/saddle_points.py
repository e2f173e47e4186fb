"""The far tail of the count over a border of the fixed point's piece, where one state is split.

The counts are then affine, and `large_deviations` has the recursion for their cumulant K(t). Here
it runs for a whole stack at once, and carries K′ and K″ along.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from lipjax.meanfield.asymptotics.forecast.linearisation import log_overshoot
from lipjax.meanfield.asymptotics.forecast.systems import System, SystemStack, times

_ROUNDS = 20
_LAST_STEP = 0.03  # of t, at most. K″ is that of the t before it
_STEPS = 2**16
_IDLE = 100  # states of finished systems, below which a smaller stack saves nothing
_SMALL_TILT = 0.5  # if a smaller one does not die out, the chain is too slow for any
_LARGEST_TILT = 18.0  # beyond this, log1p(expm1(−θ)) loses too many digits
_NORMAL = 30.0  # deviations, from which the lattice's second term has reached its limit


class Saddle(NamedTuple):
    """The count w·X lies on its border with a probability of g·exp(−cN)/√(2πN·K″)."""

    rate: float  # c
    tilt: float  # t
    variance: float  # K″(t)
    log_factor: float  # log g, which is 0 for affine counts
    by_budget: float  # ∂c/∂α
    by_share: np.ndarray  # [state]: summed over a type, ∂c/∂(its share)

    def moved(self, source: System, target: System) -> "Saddle":
        """For a nearby budget and shares. √c is linear in them, if the counts are normal."""
        change = self.by_budget * (target.budget - source.budget)
        change += self.by_share @ (target.shares - source.shares)
        factor = 1 + change / (2 * self.rate)
        return self._replace(rate=self.rate * factor**2, tilt=self.tilt * factor)


def log_overshoots(saddles: list[Saddle], n_arms: np.ndarray) -> np.ndarray:
    """log E(w·X/N − b)⁺ for each: the normal's form at the depth W = √(2cN), scaled to the limit.

    That is right to first order in the skewness at every W, and has no terms that cancel.
    """
    rate, t, variance, log_factor = np.array([saddle[:4] for saddle in saddles]).T
    depth = np.sqrt(2 * n_arms * rate)
    scale = np.log(depth**2 / np.sqrt(n_arms * variance) / n_arms) - t - 2 * np.log(-np.expm1(-t))
    near = np.minimum(depth, _NORMAL)
    curvature = 1 / (1 - near * np.sqrt(np.pi / 2) * special.erfcx(near / np.sqrt(2))) - near**2
    lattice = curvature / (12 * n_arms * variance + 2)
    return log_overshoot(depth - log_factor / depth) + scale - lattice


def affine(
    stack: SystemStack, sides: np.ndarray, guesses: np.ndarray, tolerances: np.ndarray
) -> list[Saddle | None]:
    """For one side of each system, whose `start` is its fixed point. None if it was not found.

    Newton's method starts from the `guesses` of t. Rates are right to `tolerances` of their size.
    """
    level = stack.split_level(stack.start)[:, None]
    weights = sides[:, None] * (stack.levels < level + (sides[:, None] < 0))
    margin = sides * stack.budget - (weights * stack.start).sum(axis=1)
    t, low, high = (
        np.minimum(guesses, 2),
        np.zeros(stack.count),
        np.full(stack.count, _LARGEST_TILT),
    )
    found: list[Saddle | None] = [None] * stack.count
    going = np.arange(stack.count)
    for _ in range(_ROUNDS):
        part, own = stack.take(going), t[going]
        error = tolerances[going] * np.minimum(own, 1) * margin[going]
        theta, charges = _pull_back(part, level[going], weights[going], own, error)
        cumulant = part.budget[:, None] * charges + (part.start[:, None] @ theta)[:, 0]
        target, variance = sides[going] * part.budget, cumulant[:, 2]
        short = target - cumulant[:, 1]
        change = np.where(variance > 0, short / variance, np.nan)
        # After Newton's step the rate is off by the step's cube, times the bend of K′.
        step = np.abs(change) / np.minimum(own, 1)
        bend = np.abs(variance * own / (margin[going] - short) - 1)
        done = (step < _LAST_STEP) & (step**3 * (step + bend) < tolerances[going])
        rate = own * target - cumulant[:, 0] + short * change / 2
        by_budget = sides[going] * own - charges[:, 0]
        by_share = -theta[..., 0] * part.start / part.shares
        for k in np.flatnonzero(done & (rate > 0)):
            tilt = own[k] + change[k]
            found[going[k]] = Saddle(rate[k], tilt, variance[k], 0.0, by_budget[k], by_share[k])
        done |= np.isnan(short) & (own < _SMALL_TILT)
        low[going] = np.where(short > 0, own, low[going])
        high[going] = np.where(short > 0, high[going], own)
        own = own + np.minimum(change, np.maximum(own, 1))
        t[going] = np.where((low[going] < own) & (own < high[going]), own, (low + high)[going] / 2)
        going = going[~done]
        if not len(going):
            break
    return found


def _pull_back(
    stack: SystemStack, level: np.ndarray, weights: np.ndarray, t: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """θ [system, state, 3] once it has died out, and Σd [system, 3], with two derivatives in t.

    They are NaN where θ overflows or lasts.
    """
    theta = np.stack([t[:, None] * weights, weights, 0 * weights], axis=2)
    charges = np.zeros((stack.count, 3))
    ends, totals = np.full_like(theta, np.nan), np.full_like(charges, np.nan)
    places, step_back = np.arange(stack.count), _step_back(stack, level)
    going, next_check = np.ones(stack.count, bool), 2
    for step in range(1, _STEPS):
        theta, charge = step_back(theta)
        charges += charge
        if step == next_check:
            left = (stack.start[:, None] @ stack.centred(stack.start, theta[..., :1]) ** 2)[:, 0, 0]
            going &= np.abs(theta[..., 0]).max(axis=1) < _LARGEST_TILT
            done = going & (left * np.sqrt(step) < error[places])
            ends[places[done]], totals[places[done]] = theta[done], charges[done]
            going &= ~done
            if not going.any():
                break
            # Or one arm that mixes slowly would keep the whole stack stepping.
            if len(going) - going.sum() > max(going.sum(), _IDLE / stack.size):
                stack, places = stack.take(np.flatnonzero(going)), places[going]
                theta, charges, going = theta[going], charges[going], going[going]
                step_back = _step_back(stack, level[places])
            next_check += 2 + step // 8
    return ends, totals


def _step_back(
    stack: SystemStack, level: np.ndarray
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """The map from θ to that of one step earlier, and that step's charge d."""
    above = stack.levels < level
    chain, charged = stack.matrix(stack.chances(above)), above[..., None].astype(float)
    # Only the split state's other action is needed. With slots left over there is none.
    splits = (stack.levels == level) & (level < stack.n_eligible[:, None])
    split = np.where(splits, stack.start, -1).argmax(axis=1)
    state = split + stack.size * np.arange(stack.count)
    change = stack.matrix(stack.change * splits.any(axis=1, keepdims=True))[state]

    def step_back(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moments = _moments(theta).reshape(-1, 3)
        expected = times(chain, moments)
        cumulants = _cumulants(expected)
        charge = _cumulants(expected[state] + change @ moments) - cumulants[state]
        return cumulants.reshape(theta.shape) - charged * charge[:, None], charge

    return step_back


def _moments(theta: np.ndarray) -> np.ndarray:
    """exp θ − 1 and its two derivatives, from θ and its own, along the last axis."""
    moments = np.empty_like(theta)
    moments[..., 0] = np.expm1(theta[..., 0])
    value = moments[..., 0] + 1
    moments[..., 1] = value * theta[..., 1]
    moments[..., 2] = value * theta[..., 2] + moments[..., 1] * theta[..., 1]
    return moments


def _cumulants(moments: np.ndarray) -> np.ndarray:
    """The inverse of `_moments`."""
    theta, value = np.empty_like(moments), moments[..., 0] + 1
    theta[..., 0] = np.log1p(moments[..., 0])
    theta[..., 1] = moments[..., 1] / value
    theta[..., 2] = moments[..., 2] / value - theta[..., 1] ** 2
    return theta
