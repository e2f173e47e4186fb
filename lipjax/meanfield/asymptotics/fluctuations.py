"""Whether the ordinary noise, of size √N, makes a degenerate fixed point lose."""

import numpy as np

from lipjax.meanfield.asymptotics.borders import LOWER, UPPER, Region
from lipjax.meanfield.asymptotics.crossings import outwards
from lipjax.meanfield.dynamics.field import EDGE

_NOISE = 1e-8  # of each flow: it stands for 1/√N
_SEEN = 1e-3 * _NOISE  # of all arms
_STEPS = 1000
_FAR_DEARER = 100  # times the price of the borders through the fixed point


def cause_losses(region: Region) -> bool:
    return _cross_a_lossy_border(region) or _lead_to_a_loss(region)


def holds_from(region: Region) -> float | None:
    """Roughly the N up to which a far dearer border can carry the gap, if there is one.

    Its count is taken to be normal, with the variance of independent arms.
    """
    borders = [border for side in (UPPER, LOWER) for border in outwards(region, side)]
    margins = np.array([border.margin for border in borders])
    prices = np.array([region.price(border, region.mu) for border in borders])
    own = prices[margins <= EDGE].max(initial=0)
    dearer = prices > _FAR_DEARER * own
    if own == 0 or not dearer.any():
        return None
    variance = region.field.budget * (1 - region.field.budget)
    return float((2 * variance * np.log(prices[dearer] / own) / margins[dearer] ** 2).max())


def _cross_a_lossy_border(region: Region) -> bool:
    """Whether the point lies on a lossy border that the noise moves across.

    Counts that never crossed would follow the piece on the other side. If noise reaches the
    border's count in that piece, it is centred on the border, and so it does cross.
    """
    first, last = region.pieces[0], region.pieces[-1]
    for side, level, other in (UPPER, first + 1, last), (LOWER, last, first):
        border = region.border(side, level)
        if region.price(border, region.mu) > 0 and len(region.jumps(border, other)):
            return True
    return False


def _lead_to_a_loss(region: Region) -> bool:
    """A border may be free to cross, and yet send arms on to empty states in which they lose.

    The map is homogeneous around the point, so one small disturbance of the flows that leads to a
    loss of its own order shows that the noise does so at every large N.
    """
    field, rng = region.field, np.random.default_rng(0)
    kernel, mu = field.kernel.tocoo(), region.mu
    floor = _SEEN + 2 * region.misplaced(mu)
    for _ in range(_STEPS):
        chances = kernel.data * (1 + _NOISE * rng.standard_normal(kernel.nnz))
        scale = field.visits(mu) / np.bincount(kernel.row, chances)
        mu = np.bincount(kernel.col, scale[kernel.row] * chances, field.size)
        if region.misplaced(mu) > floor:
            return True
    return False
