"""The stationary covariance of the shares above the knots, from C = JᵀCJ + Σ.

Free arms with the chain P have the covariance C₀ = diag(m) − m·mᵀ/share, type by type. What the
budget adds to it solves the same equation with a source of low rank, source·effectᵀ + its
transpose. All covariances here are N times the shares'.
"""

import numpy as np
from scipy import sparse

from lipjax.meanfield.asymptotics.forecast.linearisation import Linearisation, density
from lipjax.meanfield.asymptotics.forecast.systems import SystemStack, at, times

_HERMITE_TERMS = 10
_LARGEST_SCORE = 10.0  # a kink that lies further away adds no noise
_HELD = 1e-10  # a state with a smaller share of its type changes no variance
_DENSE, _DENSE_AT_MOST = 128, 1200  # states up to which doubling is the quicker, and possible
_DOUBLINGS = 30
_DIED_OUT = 1e-4  # of a power of J, whose square then bounds what is left
_SERIES_ERROR = 3e-4  # of the variance of free arms
_SERIES_MIXED = 1e-2  # likewise. Until then, terms can be small only because their effect is late
_LONG_ROW = 8  # moves
_SERIES_STEPS = 20_000


def covariance(
    stack: SystemStack, mean: np.ndarray, linear: Linearisation, last: np.ndarray
) -> np.ndarray:
    """[system, knot, knot], or NaN where J does not contract.

    The noise of the kinks depends on the answer, so it is taken from the `last` estimate.
    """
    free = mean[..., None] * stack.centred(mean, linear.response)
    inner = linear.response.mT @ free + _kink_noise(stack, linear, last)
    inner -= linear.lottery[..., None] * np.eye(inner.shape[1])
    source = times(linear.chain.T, free) + linear.effect @ inner / 2
    above = stack.centred(mean, linear.above)
    independent = above.mT @ (mean[..., None] * above)

    held = int((mean > _HELD * stack.shares).sum(axis=1).max())
    added = None
    if held > _DENSE:
        # Past this many steps, doubling would have been quicker.
        steps = held**2 // 64 if held <= _DENSE_AT_MOST else _SERIES_STEPS
        added = _by_series(stack, mean, linear, source, above, steps)
    if added is None or (held <= _DENSE_AT_MOST and np.isnan(added).any()):
        added = _by_doubling(stack, mean, linear, source, above, held)
    return independent + added + added.mT


def _kink_noise(stack: SystemStack, linear: Linearisation, last: np.ndarray) -> np.ndarray:
    """[system, group, group]: the covariance of the activations that the slopes leave out.

    By Mehler's formula, that of the (S − α)⁺ is Σ_{n≥2} ρⁿ·h_n·h_nᵀ/n!, with h_n = σ·φ·He_{n−2}.
    """
    deviation = np.sqrt(np.diagonal(last, axis1=1, axis2=2)) + np.finfo(float).eps
    correlation = np.clip(last / (deviation[:, :, None] * deviation[:, None]), -1, 1)
    z = np.clip(linear.scores, -_LARGEST_SCORE, _LARGEST_SCORE)
    before, term = np.zeros_like(z), np.sqrt(stack.n_arms)[:, None] * linear.spread * density(z)
    noise, weight = np.zeros_like(last), correlation
    for n in range(2, 2 + _HERMITE_TERMS):
        weight = weight * correlation / n
        noise += weight * (term[:, :, None] * term[:, None])
        before, term = term, z * term - (n - 2) * before
    passed_on = np.diff(np.eye(z.shape[1] + 1), axis=0)  # what one group loses, the next gains
    return passed_on.T @ noise @ passed_on


def _by_doubling(
    stack: SystemStack,
    mean: np.ndarray,
    linear: Linearisation,
    source: np.ndarray,
    above: np.ndarray,
    held: int,
) -> np.ndarray:
    """Smith's squaring of the dense J, on the `held` fullest states of each system."""
    system = np.arange(stack.count)[:, None]
    law = mean / stack.shares
    states = np.argsort(-law, axis=1)[:, :held]
    place = np.full(mean.shape, held)
    place[system, states] = np.arange(held)
    chain = np.zeros((stack.count, held + 1, held + 1))
    chain[system, at(place, stack.sources), at(place, stack.targets)] = linear.chances
    effect, types = linear.effect[system, states], at(stack.first.cumsum(axis=1), states)
    power = chain[:, :held, :held] + linear.response[system, states] @ effect.mT
    power -= (types[:, :, None] == types[:, None]) * at(law, states)[:, None]
    total = effect @ source[system, states].mT
    going = np.arange(stack.count)
    for _ in range(_DOUBLINGS):
        total[going] += np.ascontiguousarray(power.mT) @ total[going] @ power
        power = power @ power
        size = np.abs(power).max(axis=(1, 2))
        total[going[~np.isfinite(size)]] = np.nan
        left = np.isfinite(size) & (size > _DIED_OUT)
        going, power = going[left], power[left]
        if not len(going):
            break
    total[going] = np.nan
    above = above[system, states]
    return above.mT @ total @ above


def _distinct_rows(chain: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
    """Those rows, and which of them each row is. Long rows are mostly copies, as of a renewal."""
    if chain.nnz < _LONG_ROW * chain.shape[0]:
        return chain, np.arange(chain.shape[0])
    marks = chain @ np.random.default_rng(0).random((chain.shape[0], 2))
    _, firsts, copies = np.unique(marks @ [1, 1j], return_index=True, return_inverse=True)
    return chain[firsts], copies


def _by_series(
    stack: SystemStack,
    mean: np.ndarray,
    linear: Linearisation,
    source: np.ndarray,
    above: np.ndarray,
    steps: int,
) -> np.ndarray:
    """Follow each knot's count back in time. A step's work is linear in the number of moves."""
    groups, (distinct, copies) = source.shape[2], _distinct_rows(linear.chain)
    both = np.concatenate([linear.effect.mT, source.mT], axis=1)
    scale = (mean[:, None] @ above**2).max(axis=(1, 2)) + np.finfo(float).eps
    total = np.zeros((stack.count, above.shape[2], above.shape[2]))
    recent, settled, next_check = np.zeros(stack.count), np.zeros(stack.count, bool), 4
    for step in range(1, steps):
        products = both @ above
        term = products[:, :groups].mT @ products[:, groups:] * ~settled[:, None, None]
        total += term
        recent += np.abs(term).max(axis=(1, 2))
        moved = (distinct @ above.reshape(mean.size, -1)).take(copies, axis=0)
        above = linear.response @ products[:, :groups]
        above += moved.reshape(above.shape)
        if step == next_check:
            left = (mean[:, None] @ stack.centred(mean, above) ** 2).max(axis=(1, 2))
            settled |= (recent < _SERIES_ERROR * scale) & (left < _SERIES_MIXED * scale)
            if (settled | ~(left < scale / np.finfo(float).eps)).all():
                break
            recent[:], next_check = 0, step + 3 + step // 4
    return np.where(settled[:, None, None], total, np.nan)
