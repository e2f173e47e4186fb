"""Which way to a loss is the cheapest, from a stable fixed point that loses nothing.

Every loss starts by leaving the fixed point's own piece. So if the cheapest way out of that piece
already loses, no path through other pieces can beat it. Only otherwise are they searched.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from lipjax.meanfield.asymptotics import distant_borders
from lipjax.meanfield.asymptotics.borders import LOWER, UPPER, Border, Region
from lipjax.meanfield.asymptotics.large_deviations import (
    ActionMinimiser,
    NotConverged,
    RateBounds,
    Route,
)
from lipjax.meanfield.attractors.verdict import field_of
from lipjax.meanfield.dynamics import stability
from lipjax.meanfield.dynamics.field import EDGE
from lipjax.policies import Policy
from lipjax.solve import Relaxation

SAME_RATE = 1e-5  # rates closer than this, relative to their size, are not told apart
_STRONGER = 1.1, 1.01, 2.0  # multiples of a route's tilts, one of which must pass its border
_NEUTRAL = 1 - 1e-12  # a larger spectral radius may be 1
_MILD_TILT = 0.5  # below this, a K″ that is positive is not rounding error
_AT_THE_EDGE = (
    "the noise can carry the arms onto a border but not over it. No loss occurs there when αN and "
    "the types' counts are whole, but rounding them can open the border"
)
_ONLY_TOUCHED = (
    "the cheapest path that was found touches a border, but no path was found that passes it. It "
    "may be that no loss can occur"
)
_NOT_FOUND = (
    "the search for the cheapest path to a loss did not settle. The chain may mix too slowly to "
    "follow, or the path may cross too many borders that cost nothing"
)


class Undetermined(Exception):
    """The rate could not be established. The message says why."""


class OnlyTouched(Undetermined):
    """A border is closed when αN and the types' counts are whole, but may not be otherwise."""


class Routes(NamedTuple):
    found: list[Route]  # to lossy borders, the cheapest first. Empty if no loss can occur
    direct: bool  # whether the cheapest is also the cheapest way out of the fixed point's piece


class _BorderSearch(NamedTuple):
    border: Border
    search: RateBounds
    at_edge: bool


def cheapest(region: Region, tolerance: float, within: float = 0.0, whole: bool = True) -> Routes:
    """The cheapest route to a loss, and that on the other side if it costs at most `within` more.

    Rates are right to about `tolerance` of their size. Raises `Undetermined` if some way to a loss
    might be cheaper than all that were found.

    With αN and the types' counts `whole`, a border that can only be touched is closed. Otherwise
    rounding may open it, and `OnlyTouched` is raised if it could then be the cheapest.
    """
    if region.loses_among(region.reachable):
        raise Undetermined(
            "the policy ranks some states against the sign of their index. They are empty at the "
            "fixed point, but a swing can fill them"
        )
    lossy = region.lossy_borders()
    if not lossy:
        return Routes([], True)
    # A tilt that is too large overflows. The search notices that, and tries a smaller one.
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        minimiser = ActionMinimiser(region, tolerance)
        routes = _cheapest(minimiser, lossy, within, whole)
        if routes.found and not _passes(minimiser, routes.found[0]):
            raise Undetermined(_ONLY_TOUCHED)
    if routes.found and region.price(routes.found[0].border, routes.found[0].end) == 0:
        raise Undetermined(
            "the nearest states that could lose are empty on the cheapest path to their border"
        )
    return routes


def stable_region(relaxation: Relaxation, policy: Policy) -> Region | None:
    """The policy's fixed point, if one is found and is stable. No verdict is sought."""
    field = field_of(relaxation, policy)
    optimum = relaxation.flat_occupation.sum(axis=1)[field.kept]
    mu = stability.fixed_point(field, optimum)
    if mu is None or stability.spectral_radius(field, mu) > _NEUTRAL:
        return None
    return Region(field, relaxation, mu)


def _cheapest(
    minimiser: ActionMinimiser, lossy: list[Border], within: float, whole: bool
) -> Routes:
    region, lossless = minimiser.region, _lossless_levels(minimiser.region, lossy)
    far = partial(distant_borders.search, minimiser, lossless)
    compare = partial(_compare, region, whole)
    if region.degenerate:
        return Routes(_settled(compare(lossy, lossless, far, within), within), False)
    exits = compare(region.exits(), region.pieces, minimiser.search, within)
    if not exits:
        return Routes([], True)
    near = [o for o in exits if any(region.coincide(o.border, border) for border in lossy)]
    ceiling = _ceiling(near, within)
    harmless = [o for o in exits if all(o is not other for other in near)]
    nearest = min((o.search.least for o in harmless), default=np.inf)
    if not harmless or nearest > ceiling:
        return Routes(_settled(near, within), True)
    direct = nearest > _ceiling(near, 0.0)
    if direct:  # the first route stands, and only the other side needs a search
        lossy = [border for border in lossy if border.side != near[0].border.side]
        others = compare(lossy, lossless, far, within, ceiling)
        return Routes(_settled(near + [o for o in others if o.search.route], within), True)
    try:
        return Routes(_settled(compare(lossy, lossless, far, within), within), False)
    except OnlyTouched:
        raise
    except Undetermined:
        least = min(outcome.search.least for outcome in exits)
        if least == 0:
            raise
        raise Undetermined(
            f"the gap falls at least about as fast as exp(−{least:.3g} N), but the likeliest "
            f"loss lies beyond borders that cost nothing, and the search there did not settle"
        ) from None


def _passes(minimiser: ActionMinimiser, route: Route) -> bool:
    """Whether stronger tilts carry a route over its border, which proves that it can be passed.

    Where the arms can only touch a border, a search still comes within any tolerance of it.
    """
    if route.variance is not None and route.confined and route.tilt < _MILD_TILT:
        return True  # K is strictly convex here, and no other piece can stop the path
    border = route.border
    for factor in _STRONGER:
        with suppress(NotConverged):
            end = minimiser.follow(factor * route.tilts, factor * route.tilt).points[-1]
            if border.weights @ (end - minimiser.mass) - border.margin > EDGE:
                return True
    return False


def _lossless_levels(region: Region, lossy: list[Border]) -> range:
    """The levels that can be split without a loss. `n_eligible` stands for slots left over."""
    field, levels = region.field, {border.side: border.level for border in lossy}
    slots_can_be_left = field.n_eligible <= field.levels.max()
    first = levels.get(UPPER, 0)
    return range(first, max(levels.get(LOWER, field.n_eligible + slots_can_be_left), first + 1))


def _compare(
    region: Region,
    whole: bool,
    borders: list[Border],
    split: range,
    search: Callable[[Border, float], RateBounds],
    within: float,
    ceiling: float = np.inf,
) -> list[_BorderSearch]:
    """Search the borders that the noise may reach, each only as far as it could still matter."""
    reaches = [(border, region.reach(border, split)) for border in borders]
    reaches.sort(key=lambda pair: (pair[1] == "edge", pair[0].margin))
    outcomes: list[_BorderSearch] = []
    for border, reach in reaches:
        if reach == "never" or (whole and reach == "edge"):
            continue
        limit = min(ceiling, _ceiling(outcomes, within))
        if border.margin <= EDGE or (reach == "edge" and limit == np.inf):
            found = RateBounds(0.0, None)
        else:
            found = search(border, limit)
        if reach == "edge":
            found = found._replace(route=None)
        outcomes.append(_BorderSearch(border, found, reach == "edge"))
    if len(outcomes) == 2 and not outcomes[0].search.route and outcomes[1].search.route:
        # With a rate to beat, a bound may do where no route was found.
        first = outcomes[0]
        if first.search.least == 0 and first.border.margin > EDGE:
            outcomes[0] = first._replace(search=search(first.border, _ceiling(outcomes, within)))
    return outcomes


def _ceiling(outcomes: list[_BorderSearch], within: float) -> float:
    """The rate above which a border does not matter."""
    rates = [outcome.search.route.rate for outcome in outcomes if outcome.search.route]
    return min(rates, default=np.inf) * (1 + SAME_RATE) + within


def _settled(outcomes: list[_BorderSearch], within: float) -> list[Route]:
    """The routes that matter, if no border without one could be cheaper."""
    for outcome in outcomes:
        if not outcome.search.route and not outcome.search.least > _ceiling(outcomes, 0.0):
            raise OnlyTouched(_AT_THE_EDGE) if outcome.at_edge else Undetermined(_NOT_FOUND)
    routes = [outcome.search.route for outcome in outcomes if outcome.search.route]
    ceiling = _ceiling(outcomes, within)
    return sorted((route for route in routes if route.rate <= ceiling), key=lambda r: r.rate)
