"""Where the `tilted` engine aims at one N, and how long its paths must be.

Everything comes from that N's own problem, with its real M/N and counts of types.
"""

import numpy as np

from lipjax.engines.importance.branching import Aim
from lipjax.engines.importance.tilted import Design
from lipjax.estimates import run_lengths
from lipjax.meanfield.asymptotics import dominant_paths
from lipjax.meanfield.asymptotics.borders import Region
from lipjax.meanfield.asymptotics.large_deviations import Route
from lipjax.policies import Policy, Problem

# A path that is cut short misses a share of the rate c, and so N times that of the gap's logarithm.
_BIAS = 2e-4  # relative to the gap
_TOLERANCE, _FINEST_TOLERANCE = 1e-6, 1e-14  # relative to the rate
_FAR_BEHIND = 25.0  # a border that is less likely by e to this power is not even looked at
_NEGLIGIBLE = 1e-4  # a border with a smaller share of the gap gets no paths of its own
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
    centre = region.field.expand(region.mu)
    try:
        found, direct = dominant_paths.cheapest(region, _TOLERANCE, _FAR_BEHIND / n_arms)
        if found and (needed := _BIAS / (n_arms * found[0].rate)) < _TOLERANCE:
            tolerance = max(needed, _FINEST_TOLERANCE)
            found, direct = dominant_paths.cheapest(region, tolerance, _FAR_BEHIND / n_arms)
    except dominant_paths.Undetermined:
        found = []
    if not found:
        return _untilted(policy, problem, centre)
    # Paths that visit other pieces must also outlast the mixing time of the whole map.
    confined = direct and n_arms * found[0].rate >= _RARE
    horizon = 1 if confined else run_lengths.mixing_time(policy, problem, "stationary")
    return Design(policy, problem, centre, _aims(region, found, n_arms), horizon)


def _aims(region: Region, found: list[Route], n_arms: int) -> list[Aim]:
    """One for each border that matters. A lone aim also counts the losses on the other side."""
    sizes = np.array([_size(region, route, n_arms, found[0].rate) for route in found])
    matters = sizes > _NEGLIGIBLE * sizes.sum()
    aims = []
    for j in np.flatnonzero(matters):
        route = found[j]
        side = route.border.side if matters.sum() > 1 else 0
        depth, share = np.sqrt(2 * n_arms * route.rate), sizes[j] / sizes[matters].sum()
        tilts = region.field.expand(route.tilts)
        contested = n_arms * (route.rival - route.rate) < -np.log(_NEGLIGIBLE)
        steering = tilts, route.charges, route.costs
        aims.append(Aim(side, *steering, float(depth), float(share), bool(contested)))
    return aims


def _size(region: Region, route: Route, n_arms: int, least_rate: float) -> float:
    """In rough proportion to a border's part of the gap, as if its count were normal."""
    spread = np.sqrt(route.border.margin / route.tilt)
    overshoot = spread / (1 + 2 * n_arms * route.rate)
    chance = np.exp(-n_arms * (route.rate - least_rate))
    return float(region.price(route.border, route.end) * overshoot * chance)


def _untilted(policy: Policy, problem: Problem, centre: np.ndarray) -> Design:
    aim = Aim(0, np.zeros((1, len(centre))), np.zeros(1), np.ones(1), 0.0, 1.0)
    horizon = _UNTILTED_MIXING_TIMES * run_lengths.mixing_time(policy, problem, "stationary")
    return Design(policy, problem, centre, [aim], horizon)
