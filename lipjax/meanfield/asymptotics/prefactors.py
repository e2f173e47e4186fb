"""The prefactor of an exponential law, and the N from which the formula holds.

The formula is the first term of the nearest border's hinge, at the price of the first arm that is
pushed over. At a finite N four things stand between it and the gap:

- The tail of the count is not yet exponential. A normal tail gives the correction.
- A path spends more than its last step near the border, where the map changes.
- The levels next to the border may hold too few arms for the overshoot, which then has the price of
  the levels behind them.
- Another border, less likely but dearer, may carry more of the gap.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from lipjax.meanfield.asymptotics.borders import UPPER, Region
from lipjax.meanfield.asymptotics.crossings import BorderCrossing, crossings
from lipjax.meanfield.asymptotics.large_deviations import Route

FACTOR = 2  # by which the formula may be off, from the N at which it is said to hold
_PREDICTED = 1.45  # the factor that the corrections may reach, which leaves room for their errors
_TOLERANCE = 1e-3  # of a further border's rate
_STEEP = 2.0  # a further border is searched for where the price grows by this factor
_MOST_STEPS = 20_000  # of those searches
_EARLIEST = 1.5  # times 1/c: further borders are looked for that matter from this N on
_BEHIND = 3.0  # and matter if their part of the gap is within e to this power of the largest
_CLEAR = 0.5  # N times the cost of a path's dearest step, from which it is clear of the border
_SIZES = np.logspace(0, 40, 1601)  # multiples of 1/c at which the corrections are looked at


class Validity(NamedTuple):
    n_arms: float | None  # the formula holds from here on. None if that is past all sizes tried
    rival: BorderCrossing | None  # a border that carries most of the gap at N = 1/c
    early_price: float | None  # the mean price at N = 1/c, if it is far from its limit


def prefactor(region: Region, found: list[Route]) -> float | None:
    """A, from the local limit theorem for w·X. Borders of equal rate add up.

    The theorem needs affine counts, and a w·X that takes every whole value near the border.
    """
    for route in found:
        jumps = np.rint(region.jumps(route.border, region.level)).astype(int)
        if route.variance is None or not route.confined or np.gcd.reduce(jumps) != 1:
            return None
    return sum(region.price(route.border, route.end) * _hinge(route) for route in found)


def validity(region: Region, found: list[Route]) -> Validity:
    """From which N the routes `found`, all of the least rate, give the gap to within `FACTOR`."""
    first = found[0]
    sizes = _SIZES / first.rate
    limit = sum(region.price(route.border, route.end) * _hinge(route) for route in found)
    others = _further_borders(region, found)
    parts = [_part(crossing, first, sizes) for crossing in others]
    near = sum(_mean_price(region, route, others, sizes) * _hinge(route) for route in found)
    ratio = (near * _normal_tail(_SIZES) + sum(parts)) / limit
    wrong = np.abs(np.log(np.maximum(ratio, np.finfo(float).tiny))) > math.log(_PREDICTED)
    wrong |= _SIZES * first.costs.max() < _CLEAR
    n_arms = None if wrong[-1] else float(sizes[np.flatnonzero(wrong).max(initial=-1) + 1])
    heaviest = max(range(len(parts)), key=lambda k: parts[k][0], default=None)
    rival = None
    if heaviest is not None and others[heaviest].route and parts[heaviest][0] > FACTOR * limit:
        rival = others[heaviest]
    early = float(_mean_price(region, first, others, sizes[:1])[0])
    is_off = not 1 / FACTOR < early / region.price(first.border, first.end) < FACTOR
    return Validity(n_arms, rival, early if is_off else None)


def _further_borders(region: Region, found: list[Route]) -> list[BorderCrossing]:
    """Those that have a part of their own. The others on a route's side are in its mean price."""
    first = found[0]
    n_arms = _EARLIEST / first.rate
    # The searches are costly, and the mean price errs on the high side. If it is low, it will do.
    mean_price = _mean_price(region, first, [], np.array([n_arms]))[0]
    is_steep = mean_price > _PREDICTED * region.price(first.border, first.end)
    behind = _BEHIND, _BEHIND if is_steep else -math.inf
    listed = crossings(region, found, _TOLERANCE, n_arms, _STEEP, _MOST_STEPS, behind)
    further = [
        crossing
        for crossing in listed
        if not any(region.coincide(crossing.border, route.border) for route in found)
    ]
    unsearched = {route.border.side for route in found}
    unsearched -= {crossing.border.side for crossing in further if crossing.route}
    return [crossing for crossing in further if crossing.border.side not in unsearched]


def _hinge(route: Route) -> float:
    """E(w·X − bN)⁺ over N^−1/2·exp(−cN). Without K″, the count is taken to be normal."""
    variance = route.variance or route.border.margin / route.tilt
    overshoot = math.exp(-route.tilt) / math.expm1(-route.tilt) ** 2
    return overshoot / math.sqrt(2 * math.pi * variance)


def _normal_tail(exponent: np.ndarray) -> np.ndarray:
    """A normal count's mean overshoot at cN = `exponent`, over its first term."""
    half_square = np.minimum(exponent, 1e6)  # it is 1 from there on, but for cancellation
    mills = np.sqrt(np.pi * half_square) * special.erfcx(np.sqrt(half_square))
    return 2 * half_square * (1 - mills)


def _mean_price(
    region: Region, route: Route, others: list[BorderCrossing], sizes: np.ndarray
) -> np.ndarray:
    """[size]: the loss for each arm over the border, if the levels there hold Poisson counts.

    The overshoot is geometric, and passes a level of k arms with the weight exp(−tk). What the
    price gains from the first of the `others` on is left to them.
    """
    field, border = region.field, route.border
    held = np.maximum(route.end, 0) * (field.levels < field.n_eligible)
    masses = np.bincount(field.levels, held)
    losses = np.bincount(field.levels, held * np.maximum(border.side * region.index, 0))
    levels = np.flatnonzero(masses)
    if border.side == UPPER:
        pushed = levels[levels < border.level][::-1]
        last = losses[pushed[-1]] / masses[pushed[-1]]
    else:
        pushed, last = levels[levels >= border.level], region.slot_loss
    prices = np.append(losses[pushed] / masses[pushed], last)
    passed = np.exp(math.expm1(-route.tilt) * np.outer(sizes, masses[pushed].cumsum()))
    beyond = [
        abs(own.border.level - border.level) for own in others if own.border.side == border.side
    ]
    crossed = np.abs(pushed + (border.side != UPPER) - border.level)
    return prices[0] + passed @ np.where(crossed < min(beyond, default=np.inf), np.diff(prices), 0)


def _part(crossing: BorderCrossing, first: Route, sizes: np.ndarray) -> np.ndarray:
    """[size]: a further border's part of the gap, over N^−3/2·exp(−cN) for the least rate c."""
    behind = np.exp(-sizes * max(crossing.rate - first.rate, 0))
    return (
        crossing.surcharge
        * _hinge(crossing.route or first)
        * behind
        * _normal_tail(sizes * crossing.rate)
    )
