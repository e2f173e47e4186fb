"""Every border at which a loss sets in or grows, with its price and the likeliest route to it.

The loss of a step is a sum of hinges, one for each border:

    loss(μ) = Σ surcharge · (w·μ − b)⁺

So the nearest border gives the rate as N → ∞. But where two indices almost tie, crossing it is
almost free, and a border further out carries the gap up to a large N.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lipjax.meanfield.asymptotics.borders import LOWER, UPPER, Border, Region
from lipjax.meanfield.asymptotics.large_deviations import ActionMinimiser, RateBounds, Route

FAR_BEHIND = 12.0  # a border whose part of the gap is smaller by e to this power is left out


class BorderCrossing(NamedTuple):
    border: Border
    price: float  # what each arm over the border loses
    surcharge: float  # the price, less that of the last border listed on this side
    rate: float  # the route's. Without one, a lower bound
    route: Route | None  # None if the search did not settle


def crossings(
    region: Region,
    known: list[Route],
    tolerance: float,
    n_arms: float,
    steep: float = 1.0,
    most_steps: float = np.inf,
    behind: tuple[float, float] = (FAR_BEHIND, FAR_BEHIND),
) -> list[BorderCrossing]:
    """The borders that matter at N = `n_arms` and above, the likeliest first.

    `known` holds the routes of `dominant_paths.cheapest`, and cannot be empty. Past the first
    border of a side, one is listed only if its price is over `steep` times the last one listed.
    Once the searches have followed `most_steps` steps, the remaining borders get no route.
    `behind` stands for `FAR_BEHIND`, on the far side and on that of the first route.
    """
    minimiser, first = ActionMinimiser(region, tolerance, most_steps), known[0]
    largest = np.log(region.price(first.border, first.end)) - n_arms * first.rate
    found: list[BorderCrossing] = []
    for side, slack in zip((-first.border.side, first.border.side), behind, strict=True):
        borders = list(outwards(region, side))
        prices = [region.price(border, region.mu) for border in borders]
        paid, least = 0.0, first.rate
        for k, border in enumerate(borders):
            if prices[k] <= steep * paid:
                continue
            # Nobody crosses a border without crossing the nearer ones, so the rates only grow.
            ceiling = (np.log(max(prices[k:])) - largest + slack) / n_arms
            if least > ceiling or region.reach(border, _levels_within(region, border)) != "maybe":
                break
            bounds = _search(minimiser, known, border, ceiling)
            least, route = max(least, bounds.least), bounds.route
            if least > ceiling:
                break
            price = region.price(border, route.end) if route else prices[k]
            found.append(
                BorderCrossing(border, price, price - paid, route.rate if route else least, route)
            )
            paid = price
            if route and price > 0:
                largest = max(largest, np.log(price) - n_arms * route.rate)
    return sorted(found, key=lambda crossing: crossing.rate)


def outwards(region: Region, side: int) -> Iterator[Border]:
    """The borders of one side from the first lossy one on. Some arms lie between any two."""
    first = next((border for border in region.lossy_borders() if border.side == side), None)
    if first is None:
        return
    yield first
    last = first
    end = region.field.n_eligible + 1 if side == LOWER else 0
    for level in range(first.level - side, end, -side):
        border = region.border(side, level)
        if not region.coincide(border, last):
            yield border
            last = border


def _levels_within(region: Region, border: Border) -> range:
    """The levels that can be split before a border is crossed."""
    field = region.field
    if border.side == UPPER:
        slots_can_be_left = field.n_eligible <= field.levels.max()
        return range(border.level, max(field.n_eligible + slots_can_be_left, border.level + 1))
    return range(max(border.level, 1))


def _search(
    minimiser: ActionMinimiser, known: list[Route], border: Border, ceiling: float
) -> RateBounds:
    region = minimiser.region
    for route in known:
        if region.coincide(route.border, border):
            return RateBounds(route.rate, route)
    if minimiser.steps_followed > minimiser.effort:
        return RateBounds(0.0, None)
    is_exit = not region.degenerate and any(region.coincide(border, own) for own in region.exits())
    # A tilt that is too large overflows. The search notices that, and tries a smaller one.
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        return (minimiser.search if is_exit else minimiser.by_sweeps)(border, ceiling)
