"""The least unlikely path from a fixed point to a border, and the tilts that make it typical.

Tilting a step by θ draws each arm's target from p(y|x,u)·exp θ(y), normalised by exp L(x,u).
With counts X = Nμ, and up to factors that are polynomial in N,

    log E[exp θ·X′ | X] = θ⁻·X + M·d
    θ⁻(x) = log( π(x)·exp(L(x,1) − d) + (1 − π(x))·exp L(x,0) )

where π(x) is the probability of acting, and d is the charge for a slot that keeps the budget.
Running θ → θ⁻ backwards from t·w gives the tilts of all earlier steps. With one split state this is
exact and does not depend on μ, so K(t) = α·Σd + θ·μ* is the stationary cumulant of w·X.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lipjax import rows
from lipjax.meanfield.asymptotics.borders import Border, Region
from lipjax.meanfield.dynamics.field import TRACE

MAX_STEPS = 2**18
_MAX_ENTRIES = 2**24  # bounds (steps × states), and so the memory of a path
_LONGER = 8  # tilts that last about this many times as long as a border's first never die out
_MAX_TILT = 150.0  # beyond this, products of exponentials could overflow
_SMALL_TILT = 0.5  # below this, expm1 and log1p keep digits that exp and log would lose
_DIFFERENCE = 1e-3  # the step of the numerical derivatives of K, relative to t
_SURE = 1e-12  # a tied level never acts with a probability nearer than this to 0 or 1
_INSIDE = 1e-6  # a path that keeps this share of its margin from a border is clear of it
_ASTRAY = 1e-2  # a path that misses its border by this share of the margin is not the affine one
_MAX_ROUNDS = 80  # of each iteration
_MAX_PARTS = 5  # tries at going part of the way to a border
_SPARE = 2.0  # such a try aims to cost this many times the ceiling
_PATIENCE = 12  # sweeps without progress, after which a path that runs along a kink is accepted
_KINK_TOLERANCE = 1e-5  # what counts as progress there, relative to the cost


class Route(NamedTuple):
    """A way to a border. Step k is tilted by `tilts[k]`, and the last one ends on the border."""

    border: Border
    rate: float  # c: it is taken with a probability of about exp(−cN)
    tilt: float  # t: the last step is tilted by t·w
    tilts: np.ndarray  # [step, state]
    charges: np.ndarray  # [step]: d
    costs: np.ndarray  # [step]: the share of c that each step pays
    levels: tuple[int, ...]  # [step]: the level that is split
    end: np.ndarray  # [state]: μ on the border
    confined: bool  # whether it is clear of all borders of μ*'s piece until it ends
    variance: float | None = None  # K″(t), where the counts are affine
    rival: float = np.inf  # the rate of the next best way there, if another was found


class RateBounds(NamedTuple):
    """What is known of a border's rate."""

    least: float  # it is at least this
    route: Route | None
    most: float = np.inf  # without a route: the cost of a path that was still getting cheaper


class TiltedOrbit(NamedTuple):
    points: np.ndarray  # [step + 1, state], from μ* on
    charges: np.ndarray  # [step]
    costs: np.ndarray  # [step]
    levels: tuple[int, ...]  # [step]


class NotConverged(Exception):
    """The tilts overflowed, or did not die out within the steps that can be followed."""

    def __init__(self, rate: float = np.inf) -> None:
        self.rate = rate  # of the cheapest path until then


class ActionMinimiser:
    """Finds routes around one fixed point. Rates are right to about `tolerance` of their size.

    Once paths of `effort` steps in all have been followed, no further search settles.
    """

    def __init__(self, region: Region, tolerance: float, effort: float = np.inf) -> None:
        self.region, self.field, self.tolerance = region, region.field, tolerance
        forward = self.field.forward
        self.kernel = forward.T.tocsr() if sparse.issparse(forward) else forward.T
        self.most_steps = min(MAX_STEPS, max(_MAX_ENTRIES // self.field.size, 64))
        self.limits: dict[tuple[int, int], int] = {}  # of steps, by a border's side and level
        self.steps_followed, self.effort = 0, effort
        self.mass = np.where(region.occupied, region.mu, 0.0)
        self.affine = not region.degenerate and len(region.split_states) <= 1

    def search(self, border: Border, ceiling: float) -> RateBounds:
        """The cheapest way to a border of μ*'s own piece, unless it costs more than `ceiling`."""
        if self.affine:
            return self._by_newton(border, ceiling)
        return self.by_sweeps(border, ceiling)

    def _cumulants(self, theta: np.ndarray, tilt: float) -> np.ndarray:
        """L [row, ...], for θ [state, ...] of about the size `tilt`."""
        if tilt < _SMALL_TILT:
            return np.log1p(self.kernel @ np.expm1(theta))
        return np.log(self.kernel @ np.exp(theta))

    def _first_tilt(self, border: Border) -> float:
        """What would reach the border if the arms were independent."""
        above = abs(border.weights @ self.region.mu)
        return border.margin / max(above * (1 - above), border.margin)

    def _has_died_out(self, border: Border, t: float, theta: np.ndarray, steps: int) -> bool:
        """Whether earlier steps would add next to nothing to the cost, which is about t × margin.

        What is left of θ is worth its χ² under μ*, at most once in each step of a relaxation time.
        What is constant on each cyclic class tilts no draw.
        """
        classes = self.region.cyclic_classes
        masses = np.maximum(np.bincount(classes, self.mass), TRACE)
        means = np.bincount(classes, self.mass * theta) / masses
        left = self.mass @ np.expm1(theta - means[classes]) ** 2
        key = border.side, border.level
        if not np.isfinite(left) or steps >= self.limits.get(key, self.most_steps):
            raise NotConverged
        if left * np.sqrt(steps) > self.tolerance * min(t, 1) * border.margin:
            return False
        self.limits.setdefault(key, min(_LONGER * (steps + _LONGER**2), self.most_steps))
        return True

    def _stationary_cumulant(self, border: Border, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """K at each of the tilts t, and θ [step, state] for the first of them."""
        region = self.region
        above = self.field.levels < region.level
        chosen = rows.of(np.arange(self.field.size), above.astype(int))
        charged, split = above[:, None].astype(float), region.split_states
        passive, active = rows.of(split, 0).tolist(), rows.of(split, 1).tolist()
        theta, charges = np.outer(border.weights, t), np.zeros(len(t))
        tilts, next_check = [], 1
        while True:
            tilts.append(theta[:, 0].copy())
            cumulants = self._cumulants(theta, t[0])
            theta = cumulants[chosen]
            if active:
                charge = cumulants[active[0]] - cumulants[passive[0]]
                theta -= charged * charge
                charges += charge
            if len(tilts) == next_check:
                if self._has_died_out(border, t[0], theta[:, 0], len(tilts)):
                    return self.field.budget * charges + region.mu @ theta, np.array(tilts[::-1])
                next_check += 3 + next_check // 16

    def _by_newton(self, border: Border, ceiling: float) -> RateBounds:
        """Maximise t·b − K(t). Its value at any t is Chernoff's lower bound on the rate."""
        target = border.side * self.field.budget
        t, low, high, least = self._first_tilt(border), 0.0, _MAX_TILT, 0.0
        for _ in range(_MAX_ROUNDS):
            h = _DIFFERENCE * float(np.clip(t, _DIFFERENCE, 1))
            try:
                (here, up, down), tilts = self._stationary_cumulant(
                    border, t + np.array([0, h, -h])
                )
            except NotConverged:
                if t < _SMALL_TILT:  # too slow a chain, which a smaller tilt would not mend
                    break
                t, high = (low + t) / 2, t
                continue
            short, variance = target - (up - down) / (2 * h), (up - 2 * here + down) / h**2
            least = max(least, t * target - here)
            if least > ceiling:
                break
            change = short / variance if variance > 0 else np.sign(short) * np.inf
            if abs(change) <= np.sqrt(self.tolerance) * min(t, 1) / 10:
                rate = t * target - here + short * change / 2
                route = self._route(border, t, tilts, self.follow(tilts, t))
                if abs(self._moved(border, route.end) - 1) > _ASTRAY:  # it left the piece early
                    found = self.by_sweeps(border, ceiling)
                    return found if found.route else RateBounds(rate, None)
                return RateBounds(
                    rate, route._replace(rate=rate, tilt=t + change, variance=variance)
                )
            low, high = (t, high) if short > 0 else (low, t)
            t += min(change, max(8 * t, 1) if t < 1 else t)
            if not low < t < high:
                t = (low + high) / 2
            if high - low < _DIFFERENCE**3 * high:
                break
        return RateBounds(least, None)

    def _adjoint_step(
        self, mu: np.ndarray, cumulants: np.ndarray, level: int, probability: float
    ) -> tuple[np.ndarray, float, np.ndarray]:
        """θ⁻, d, and the tilted probabilities of acting, where `level` is split at μ."""
        passive, gains = cumulants[rows.PASSIVE], cumulants[rows.ACTIVE] - cumulants[rows.PASSIVE]
        acting, members = self.field.acting(level, probability), self.field.members(level)
        if len(members) <= 1:
            charge = float(gains[members].sum())
            return passive + acting * (gains - charge), charge, acting
        chance, own = min(max(probability, _SURE), 1 - _SURE), gains[members]
        charge = _budget_multiplier(self.field.mix(mu, level)[members], own, chance)
        earlier = passive + acting * (gains - charge)
        growth = chance * np.expm1(own - charge)
        earlier[members] = passive[members] + np.log1p(growth)
        acting[members] = (chance + growth) / (1 + growth)
        return earlier, charge, acting

    def follow(self, tilts: np.ndarray, tilt: float) -> TiltedOrbit:
        """The mean field's own path under these tilts, through whichever pieces it visits."""
        field = self.field
        if self.steps_followed > self.effort:
            raise NotConverged
        self.steps_followed += len(tilts)
        points, charges, costs, levels = [self.mass], [], [], []
        for theta in tilts:
            mu, cumulants = points[-1], self._cumulants(theta, tilt)
            level, probability = field.split(mu)
            earlier, charge, acting = self._adjoint_step(mu, cumulants, level, probability)
            scaled = field.visits(mu, acting) * np.exp(-cumulants)
            points.append(np.exp(theta) * (field.forward @ scaled))
            charges.append(charge)
            levels.append(level)
            costs.append(theta @ points[-1] - earlier @ mu - field.budget * charge)
        if not np.isfinite(points[-1]).all():
            raise NotConverged
        return TiltedOrbit(np.array(points), np.array(charges), np.array(costs), tuple(levels))

    def _moved(self, border: Border, points: np.ndarray) -> np.ndarray:
        """[...]: the share of the way from μ* to a border that points [..., state] have come."""
        return (points - self.mass) @ border.weights / border.margin

    def _route(self, border: Border, t: float, tilts: np.ndarray, path: TiltedOrbit) -> Route:
        rate, end = float(path.costs.sum()), path.points[-1]
        clear = self._moved(border, end) * (1 - _INSIDE)
        confined = not self.region.degenerate and all(
            (self._moved(side, path.points[:-1]) < clear).all() for side in self.region.exits()
        )
        costs = path.costs / rate
        return Route(border, rate, t, tilts, path.charges, costs, path.levels, end, confined)

    def _adjoint_pass(
        self, border: Border, t: float, points: np.ndarray, detour: tuple[int, ...]
    ) -> np.ndarray:
        """θ [step, state] along a path that μ* precedes, for at least as many steps as it has.

        The last steps are taken to split the levels `detour` instead of their own.
        """
        theta, tilts, next_check = t * border.weights, [], max(len(points), len(detour) + 1)
        while True:
            tilts.append(theta)
            mu = points[-len(tilts)] if len(tilts) <= len(points) else self.mass
            piece = (detour[-len(tilts)], 0.5) if len(tilts) <= len(detour) else None
            cumulants = self._cumulants(theta, t)
            theta = self._adjoint_step(mu, cumulants, *(piece or self.field.split(mu)))[0]
            if len(tilts) == next_check:
                if self._has_died_out(border, t, theta, len(tilts)):
                    return np.array(tilts[::-1])
                next_check += 3 + next_check // 16

    def _shoot(self, border: Border, t: float, tilts: np.ndarray) -> tuple[float, TiltedOrbit]:
        """The multiple of the tilts whose path ends on the border, by a guarded secant method."""
        scale, low, high = 1.0, 0.0, _MAX_TILT / np.abs(tilts).max()
        last_scale, last_moved = 0.0, 0.0
        for _ in range(_MAX_ROUNDS // 2):
            path = self.follow(scale * tilts, scale * t)
            moved = float(self._moved(border, path.points[-1]))
            if abs(moved - 1) <= np.sqrt(self.tolerance) / 100:
                return scale, path
            low, high = (scale, high) if moved < 1 else (low, scale)
            if high - low < self.tolerance * high / 100:
                break
            slope = (moved - last_moved) / (scale - last_scale)
            last_scale, last_moved = scale, moved
            scale = min(scale + (1 - moved) / slope, 4 * scale) if slope > 0 else 4 * scale
            if not low < scale < high:
                scale = (low + high) / 2
        raise NotConverged

    def _sweep(self, border: Border, detour: tuple[int, ...]) -> Route:
        """Sweep the tilts backwards and the path forwards until the cost stops changing.

        Each path ends on the border. Whenever the cost rises, later tilts are averaged with more
        of the earlier ones, which also settles a path that runs along a kink between two pieces.
        """
        t = self._first_tilt(border)
        tilts = self._adjoint_pass(border, t, self.mass[None], detour)
        best, last_rate, rises, stalled = None, np.inf, 0, 0
        for _ in range(_MAX_ROUNDS):
            scale, path = self._shoot(border, t, tilts)
            t, tilts = scale * t, scale * tilts
            route = self._route(border, t, tilts, path)
            short = border.margin * float(1 - self._moved(border, route.end))
            route = route._replace(rate=route.rate + t * short)
            if best is None or route.rate < best.rate * (1 - _KINK_TOLERANCE):
                stalled = 0
            if best is None or route.rate < best.rate:
                best = route
            steady = abs(route.rate - last_rate) * (1 + rises) <= self.tolerance * route.rate
            if steady or stalled == _PATIENCE:
                return best
            if route.rate > last_rate:
                rises += 1
            last_rate, stalled = route.rate, stalled + 1
            fresh = self._adjoint_pass(border, t, path.points[:-1], ())
            earlier = np.vstack([fresh[: len(fresh) - len(tilts)], tilts])
            tilts = earlier + (fresh - earlier) / (1 + rises)
        raise NotConverged(np.inf if best is None else best.rate)

    def by_sweeps(self, border: Border, ceiling: float, detour: tuple[int, ...] = ()) -> RateBounds:
        """A way to any border that no nearby way beats. `detour` shapes the first guess.

        Getting there costs at least as much as getting part of the way, which is quicker to find
        and may already pass the ceiling.
        """
        independent = self._first_tilt(border) * border.margin / 2
        part, least, failed = min(np.sqrt(_SPARE * ceiling / independent), 1.0), 0.0, False
        for _ in range(_MAX_PARTS):
            try:
                route = self._sweep(border._replace(margin=part * border.margin), detour)
            except NotConverged as stop:
                if part == 1 and stop.rate < np.inf:
                    return RateBounds(least, None, stop.rate)
                if ceiling == np.inf or least > 0:
                    break
                part, failed = part / 2, True
                continue
            if part == 1:
                return RateBounds(route.rate, route)
            least = route.rate
            if least > ceiling or failed:
                break
            part = min(part * np.sqrt(_SPARE * ceiling / least), 1.0)
        return RateBounds(least, None)


def _budget_multiplier(mix: np.ndarray, gains: np.ndarray, chance: float) -> float:
    """The d at which a tied level acts as often as before, with its odds times exp(gain − d).

    Newton's method on the logarithm of the level's odds, kept within a bracket.
    """
    low, high, charge = gains.min(), gains.max(), float(mix @ gains)
    resolution = _SURE * (high - low)
    for _ in range(_MAX_ROUNDS):
        growth = np.expm1(gains - charge)
        resting = mix / (1 + chance * growth)
        acting = resting * np.exp(gains - charge)
        excess = np.log(acting.sum() / resting.sum())
        slope = (acting / (1 + chance * growth)).sum() / (acting.sum() * resting.sum())
        if not abs(excess) > max(resolution * slope, 4 * np.finfo(float).eps):
            break
        low, high = (charge, high) if excess > 0 else (low, charge)
        charge += excess / slope
        if not low <= charge <= high:
            charge = (low + high) / 2
    return float(charge)
