"""The Gaussian closure: the mean and covariance that one step of the N arms leaves as they are."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import splu

from lipjax.meanfield.asymptotics.forecast import lyapunov
from lipjax.meanfield.asymptotics.forecast.linearisation import Linearisation, linearise
from lipjax.meanfield.asymptotics.forecast.systems import SystemStack, at, times

_LEAK = 1e-10  # makes I − P invertible, and changes only Newton's steps and not their limit
_AT_REST = 1e-14  # of all arms: a step of the map that moves fewer is rounding
_NEWTON_STEPS = 12
_STRIDE = 1.5  # deviations by which one of them may carry a knot past the budget
_MEAN_ERROR = 0.02  # deviations. The error after a step this small is about its square
_ROUNDS = 60
_ERROR = 2e-3  # of a variance
_LEAST_DAMPING = 0.1
_GROWTH = 4.0  # the most by which a variance changes in one round
_MATTERS = 6.0  # deviations beyond the nearest knot, past which a variance need not settle
_PROBE = 0.01  # of all steps
_LEAST_VARIANCE = 1e-9  # N × that of a share. A smaller one is rounding


class Moments(NamedTuple):
    mean: np.ndarray  # [system, state]
    covariance: np.ndarray  # [system, knot, knot]: N × that of the shares above the knots
    settled: np.ndarray  # [system]

    @property
    def variances(self) -> np.ndarray:
        return np.diagonal(self.covariance, axis1=1, axis2=2)


def fixed_points(stack: SystemStack, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean field's fixed point near each start, or else that start, and whether it is one."""
    mean, found = _solve_mean(stack, knots, stack.start, np.zeros(knots.shape))
    return np.where(found[:, None], mean, stack.start), found


def linear_noise(stack: SystemStack, knots: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The covariance if arms never left the piece of the fixed point `mean`. NaN if it repels."""
    none = np.zeros((*knots.shape, knots.shape[1]))
    linear = linearise(stack, knots, mean, none[:, 0])
    return _cleaned(lyapunov.covariance(stack, mean, linear, none))


def feedback(
    stack: SystemStack, knots: np.ndarray, mean: np.ndarray, noise: np.ndarray, cut: np.ndarray
) -> np.ndarray:
    """[system]: how strongly steps beyond this border [system, 1] of the piece damp its count.

    It is the fall in the logarithm of the linear `noise`, over the share of steps that are beyond.
    """
    none = np.zeros_like(noise)
    linear = linearise(stack, knots, mean, none[:, 0])
    crossed = (knots == cut) * np.sign(linear.scores)
    served = _PROBE * linear.above * crossed[:, None]
    response = linear.response + np.diff(served, axis=2, prepend=0, append=0)
    probed = lyapunov.covariance(stack, mean, linear._replace(response=response), none)
    ratios = np.diagonal(probed / noise, axis1=1, axis2=2)
    return -np.log(at(ratios, (knots == cut).argmax(axis=1, keepdims=True))[:, 0]) / _PROBE


def solve(stack: SystemStack, knots: np.ndarray, guess: Moments) -> Moments:
    """Alternate Newton's method for the mean with Lyapunov's equation, damped by Aitken's rule."""
    found = Moments(guess.mean.copy(), guess.covariance.copy(), guess.settled.copy())
    damping, last = np.ones(stack.count), np.zeros(knots.shape)
    going = np.flatnonzero(~found.settled)
    for _ in range(_ROUNDS):
        if not len(going):
            break
        part, old, variances = stack.take(going), found.covariance[going], found.variances[going]
        mean, solved = _solve_mean(part, knots[going], found.mean[going], variances)
        linear = linearise(part, knots[going], mean, variances)
        new = _cleaned(lyapunov.covariance(part, mean, linear, old))
        # More noise smooths the kinks, which is how a piece that repels comes to hold the arms.
        stable = np.isfinite(new).all(axis=(1, 2))
        new = np.where(stable[:, None, None], new, _GROWTH * old)
        fresh, distance = np.diagonal(new, axis1=1, axis2=2), np.abs(linear.scores)
        matters = distance < distance.min(axis=1, keepdims=True) + _MATTERS
        change = matters * (fresh - variances) / (fresh + variances + _LEAST_VARIANCE) * 2
        damping[going] = _aitken(damping[going], last[going], change)
        growth = (matters * fresh / (variances + _LEAST_VARIANCE)).max(axis=1)
        step = np.minimum(damping[going], _GROWTH / np.maximum(growth, _GROWTH))
        done = solved & stable & (np.abs(change).max(axis=1) < _ERROR)
        found.covariance[going] = old + step[:, None, None] * (new - old)
        found.mean[going], found.settled[going], last[going] = mean, done, change
        # A share's variance is at most ¼.
        going = going[~done & (found.variances[going].max(axis=1) < part.n_arms)]
    return found


def _cleaned(covariance: np.ndarray) -> np.ndarray:
    """Without the counts whose variance is rounding, which could be negative."""
    noisy = ~(np.diagonal(covariance, axis1=1, axis2=2) < _LEAST_VARIANCE)
    return covariance * (noisy[:, :, None] & noisy[:, None])


def _aitken(damping: np.ndarray, last: np.ndarray, change: np.ndarray) -> np.ndarray:
    difference = change - last
    best = -damping * (last * difference).sum(axis=1) / (difference**2).sum(axis=1)
    return np.where(best > 0, np.clip(best, _LEAST_DAMPING, 1), damping)


def _solve_mean(
    stack: SystemStack, knots: np.ndarray, start: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean that these variances leave as it is, and whether it was found."""
    mean, solved, going = start.copy(), np.zeros(stack.count, bool), np.arange(stack.count)
    for _ in range(_NEWTON_STEPS):
        part, own = stack.take(going), mean[going]
        linear = linearise(part, knots[going], own, variances[going])
        residual = times(linear.chain.T, own) - own
        at_rest = np.abs(residual).sum(axis=1) < _AT_REST
        if at_rest.all():
            solved[going] = True
            break
        step = _newton_step(part, own, linear, residual)
        finite = np.isfinite(step).all(axis=1)
        step[at_rest | ~finite] = 0
        noisy = variances[going] > 0
        moved = noisy * np.abs(step[:, None] @ linear.above)[:, 0] / linear.spread
        excess = (moved / (np.abs(linear.scores) + _STRIDE)).max(axis=1)
        own = np.maximum(own + step / np.maximum(excess, 1)[:, None], 0)
        mean[going] = own * part.shares / part.type_totals(own)
        small = finite & noisy.any(axis=1) & (moved.max(axis=1) < _MEAN_ERROR)
        solved[going] = at_rest | small
        going = going[finite & ~solved[going]]
        if not len(going):
            break
    return mean, solved


def _newton_step(
    stack: SystemStack, mean: np.ndarray, linear: Linearisation, residual: np.ndarray
) -> np.ndarray:
    """δ·(I − J) = residual, by Woodbury's formula around the block diagonal I − P."""
    staying = stack.sources == stack.targets
    factors = splu(stack.matrix((1 + _LEAK) * staying - linear.chances).T, relax=1, panel_size=1)
    right = np.concatenate([residual[..., None], linear.effect], axis=2)
    solved = factors.solve(right.reshape(mean.size, -1)).reshape(right.shape)
    solved = solved - (mean / stack.shares)[..., None] * stack.type_totals(solved)
    coupling = linear.response.mT @ solved
    matrix = (1 + _LEAK) * np.eye(coupling.shape[1]) - coupling[..., 1:]
    matrix[~(np.abs(np.linalg.det(matrix)) > 0)] = np.nan  # or one would raise for all
    activations = np.linalg.solve(matrix, coupling[..., :1])
    return solved[..., 0] + (solved[..., 1:] @ activations)[..., 0]
