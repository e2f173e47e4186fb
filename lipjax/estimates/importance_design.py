"""Where the `tilted` engine aims at one N, and how long its paths must be.

Everything comes from that N's own problem, with its real M/N and counts of types.
"""

import numpy as np

from lipjax import rows
from lipjax.engines import losses
from lipjax.engines.importance.branching import BorderTilts
from lipjax.engines.importance.tilted import Design
from lipjax.estimates import run_lengths
from lipjax.meanfield.asymptotics import distant_borders, dominant_paths
from lipjax.meanfield.asymptotics.borders import UPPER, Border, Region
from lipjax.meanfield.asymptotics.crossings import BorderCrossing, crossings
from lipjax.meanfield.asymptotics.large_deviations import ActionMinimiser, Route
from lipjax.meanfield.dynamics.field import EDGE
from lipjax.policies import Policy, Problem

# A path that is cut short misses a share of the rate c, and so N times that of the gap's logarithm.
_BIAS = 2e-4  # relative to the gap
_TOLERANCE, _FINEST_TOLERANCE = 1e-6, 1e-14  # relative to the rate
_FAR_BEHIND = 25.0  # routes that are less likely by e to this power are not challenged by detours
_NEGLIGIBLE = 1e-4  # a border with a smaller share of the gap gets no paths of its own
_NOTICEABLE = 1e-2  # a border with this share must have a route that can be trusted
_STEEP = 8.0  # the paths to one border also serve those beyond it, up to this many times its price
DEAR = 50.0  # times the nearest border's price. Its paths see enough of all cheaper losses
DEPENDENCE = 4.0  # dependent arms are allowed so many times the variance of independent ones
_WIDE_STEP, _WIDE_RANGE = 1e2, 1e4  # ratios of prices: of two neighbours, and of the extremes
_MOST_SEARCHED = 100_000  # steps that the searches for further borders follow: some seconds
_RARE = 10.0  # from this value of cN on, paths do not leave the fixed point's piece by chance
_UNTILTED_MIXING_TIMES = 4


def design(policy: Policy, problem: Problem) -> Design:
    """The tilts for a priority policy whose attractor is global.

    At a small N, rounding M can make a problem that has no exponential law. Its paths are then
    left untilted, which is as unbiased, but sees no more than plain simulation does.
    """
    region, n_arms = dominant_paths.stable_region(problem.relaxation, policy), problem.n_arms
    if region is None:
        return _untilted(policy, problem, problem.relaxation.flat_occupation.sum(axis=1))
    centre, tolerance = region.field.expand(region.mu), _TOLERANCE
    try:
        nearest, direct = dominant_paths.cheapest(region, tolerance, _FAR_BEHIND / n_arms)
        if nearest and (needed := _BIAS / (n_arms * nearest[0].rate)) < _TOLERANCE:
            tolerance = max(needed, _FINEST_TOLERANCE)
            nearest, direct = dominant_paths.cheapest(region, tolerance, _FAR_BEHIND / n_arms)
    except dominant_paths.Undetermined:
        nearest, direct = _routes_of_no_cost(region), False
    if not nearest:
        return _untilted(policy, problem, centre)
    dear = _dear_and_near(region, nearest[0], n_arms)
    if prices_vary_widely(problem, _STEEP) and dear[np.append(region.occupied, True)].any():
        found = crossings(region, nearest, tolerance, n_arms, _STEEP, _MOST_SEARCHED)
        routes, shares, incomplete = _weigh(found, n_arms)
    else:
        routes, shares, _ = _weigh([_crossing(region, route) for route in nearest], n_arms)
        # No search leads to a state that only a swing fills.
        incomplete = prices_vary_widely(problem) and bool(dear.any())
    if routes[-1].rate == 0 and not incomplete:
        return _untilted(policy, problem, centre, weighed=True)
    for k, route in enumerate(routes):
        is_new = all(route is not own for own in nearest)
        if is_new and shares[k] > _NOTICEABLE and n_arms * route.rate >= _RARE:
            routes[k] = _challenged(region, route, tolerance)
    # Paths that visit other pieces must also outlast the mixing time of the whole map.
    sides = {route.border.side for route in routes}
    confined = direct and len(sides) == len(routes) and n_arms * routes[0].rate >= _RARE
    horizon = 1 if confined else run_lengths.mixing_time(policy, problem, "stationary")
    if routes[0].rate == 0:
        horizon *= _UNTILTED_MIXING_TIMES
    aims = _aims(region, problem, routes, shares)
    return Design(policy, problem, centre, aims, horizon, incomplete)


def prices_vary_widely(problem: Problem, step: float = _WIDE_STEP) -> bool:
    """Whether cheap and common losses may hide dear and rare ones from plain simulation."""
    held = problem.bandit.shares[problem.bandit.type_of] > 0
    prices = np.append(rows.by_state(losses.by_row(problem))[held], losses.by_slot(problem))
    prices = np.sort(prices[prices > 0])
    if len(prices) == 0:
        return False
    has_wide_step = (prices[1:] > step * prices[:-1]).any()
    return bool(has_wide_step or prices[-1] > _WIDE_RANGE * prices[0])


def _routes_of_no_cost(region: Region) -> list[Route]:
    """To the lossy borders on which the fixed point itself lies."""
    if region.loses_among(region.reachable):
        return []
    untilted = np.zeros((1, region.field.size)), np.zeros(1), np.ones(1)
    return [
        Route(border, 0.0, 0.0, *untilted, (region.level,), region.mu, False)
        for border in region.lossy_borders()
        if border.margin <= EDGE and region.price(border, region.mu) > 0
    ]


def _dear_and_near(region: Region, nearest: Route, n_arms: int) -> np.ndarray:
    """[state, then an unused slot]: whether its loss may be worth a search, which can be slow.

    Independent arms move a share m with a probability below exp(−2m²N), by Hoeffding's inequality.
    That is widened for their dependence, and further if the nearest route is likelier than it.
    """
    field, price = region.field, region.price(nearest.border, nearest.end)
    mass = np.bincount(field.levels, region.mu)
    over = mass.cumsum() - field.budget  # [level]: with this level active too
    margins = np.where(region.index > 0, -over[field.levels], (over - mass)[field.levels])
    margins = np.maximum(np.append(margins, over[field.n_eligible - 1]), 0)
    can_lose = region.reachable & (field.levels < field.n_eligible)
    prices = np.append(np.where(can_lose, np.abs(region.index), 0), region.slot_loss)
    curvature = min(2, nearest.rate / nearest.border.margin**2) if nearest.rate > 0 else 2
    behind = n_arms * (curvature / DEPENDENCE * margins**2 - nearest.rate)
    chances = np.exp(-np.maximum(behind, 0))
    return (prices > DEAR * price) & (prices * chances > _NEGLIGIBLE * price)


def _crossing(region: Region, route: Route) -> BorderCrossing:
    price = region.price(route.border, route.end)
    return BorderCrossing(route.border, price, price, route.rate, route)


def _weigh(found: list[BorderCrossing], n_arms: int) -> tuple[list[Route], np.ndarray, bool]:
    """The routes that get paths, their shares of the gap, and whether one that matters is missing.

    A likelier border keeps its paths however cheap it is, since those to a rarer one pass it by.
    """
    least_rate = min(own.rate for own in found)
    sizes = np.array([_size(own, n_arms, least_rate) for own in found])
    has_route = np.array([own.route is not None for own in found])
    total = sizes[has_route].sum()
    rarest = np.flatnonzero(has_route & (sizes > _NEGLIGIBLE * total))[-1]
    kept = has_route & (np.arange(len(found)) <= rarest)
    routes = [own.route for own in found[: rarest + 1] if own.route]
    incomplete = sizes[~has_route].sum() > _NOTICEABLE * total
    return routes, sizes[kept] / sizes[kept].sum(), bool(incomplete)


def _challenged(region: Region, route: Route, tolerance: float) -> Route:
    """The route, with the rate of the best detour as its `rival`."""
    minimiser, border = ActionMinimiser(region, tolerance), route.border
    n_levels = int(region.field.levels.max()) + 1
    within = range(border.level, n_levels) if border.side == UPPER else range(border.level)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # as in `cheapest`
        found = distant_borders.search(minimiser, within, border, np.inf)
    return found.route or route._replace(rival=route.rate)


def _size(crossing: BorderCrossing, n_arms: int, least_rate: float) -> float:
    """In rough proportion to a border's part of the gap, as if its count were normal."""
    route = crossing.route
    variance = route.border.margin / route.tilt if route and route.rate > 0 else 1 / 4
    overshoot = np.sqrt(variance) / (1 + 2 * n_arms * crossing.rate)
    chance = np.exp(-n_arms * (crossing.rate - least_rate))
    return float(crossing.price * overshoot * chance)


def _aims(
    region: Region, problem: Problem, routes: list[Route], shares: np.ndarray
) -> list[BorderTilts]:
    row_owners, slot_owner = _owners(region, [route.border for route in routes])
    row_losses, slot_loss, n_arms = losses.by_row(problem), losses.by_slot(problem), problem.n_arms
    return [
        BorderTilts(
            row_losses=np.where(row_owners == k, row_losses, 0.0),
            slot_loss=slot_loss if slot_owner == k else 0.0,
            tilts=region.field.expand(route.tilts),
            charges=route.charges,
            costs=route.costs,
            depth=float(np.sqrt(2 * n_arms * route.rate)),
            share=float(shares[k]),
            contested=bool(n_arms * (route.rival - route.rate) < -np.log(_NEGLIGIBLE)),
        )
        for k, route in enumerate(routes)
    ]


def _owners(region: Region, borders: list[Border]) -> tuple[np.ndarray, int]:
    """Which border's paths count the loss of each row [row], and that of an unused slot.

    It is the outermost border that has to be crossed for that loss, or else the first of all.
    """
    passive, active = np.zeros((2, len(region.field.kept)), int)
    slot = 0
    for k in np.argsort([border.margin for border in borders], kind="stable").tolist():
        above = region.field.expand(borders[k].weights) != 0
        if borders[k].side == UPPER:
            passive[above] = k
        else:
            active[~above], slot = k, k
    return rows.join(passive, active), slot


def _untilted(
    policy: Policy, problem: Problem, centre: np.ndarray, weighed: bool = False
) -> Design:
    """`weighed` says that the borders were searched, and that no rare one matters."""
    row_losses, slot_loss = losses.by_row(problem), losses.by_slot(problem)
    incomplete = not weighed and prices_vary_widely(problem)
    aim = BorderTilts(
        row_losses, slot_loss, np.zeros((1, len(centre))), np.zeros(1), np.ones(1), 0.0, 1.0
    )
    horizon = _UNTILTED_MIXING_TIMES * run_lengths.mixing_time(policy, problem, "stationary")
    return Design(policy, problem, centre, [aim], horizon, incomplete)
