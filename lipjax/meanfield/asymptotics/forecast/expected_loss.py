"""The gap of each system in a stack: the closure's expected loss, with its tails put right.

Seen from the fixed point's piece, a step's loss is linear in the shares, plus one hinge for each
cut: the fall of the index across that cut, times the share of arms by which it is overstepped.
A normal law has the wrong exponent far out. So each side's hinges are scaled by the ratio of two
values of its nearest one for arms that never leave the piece: the saddle point's over the normal's.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from lipjax.meanfield.asymptotics.borders import LOWER, UPPER
from lipjax.meanfield.asymptotics.forecast import anchors, closure
from lipjax.meanfield.asymptotics.forecast.anchors import Anchor, Request
from lipjax.meanfield.asymptotics.forecast.closure import Moments
from lipjax.meanfield.asymptotics.forecast.linearisation import (
    choose_knots,
    count_variance,
    log_overshoot,
    spreads,
)
from lipjax.meanfield.asymptotics.forecast.saddle_points import log_overshoots
from lipjax.meanfield.asymptotics.forecast.systems import SystemStack, at

_SIDES = np.array([UPPER, LOWER])
_CONFINED = 7.0  # deviations to both borders, from which the closure is the linear noise
_NEAR = 0.25  # deviations. A saddle point is of no use below this, and counts fully from twice it
_SLIGHT = 0.02  # the same for (z + z³)/(Nσ), about six times what skewness can change
_LEAST_EXPONENT = 0.4  # times the normal's: no swing is taken to be likelier, but for Poisson's
_LEAST_POISSON = 1e-12  # likewise, for Poisson's. A smaller one would be lost to rounding
_NEGLIGIBLE = 4.5  # a saddle point that can move e to minus this power of the gap is not sought
_RARE = 2.5  # deviations, from which a normal law cannot tell what the swings fill
_RESOLVED = 1e-11  # of the mean |index|: a smaller linear loss is rounding
_WHOLE = 1e-6  # of an arm
_STILL = 1e-20  # a deviation that stands for none
_TRACE = 1e-100
_LEAST_DECAY = 0.1  # of the normal's: a further hinge is at least that much rarer than the nearest
_COMMON = 2.5  # a swing with the chance exp(−this²/2) is as likely as a normal law says
_LEAST_ARMS, _LEAST_SLOTS = 10, 3  # the second, of those that act and of those that rest
_LEAST_SPREAD = 0.7  # arms, of the count at the nearer border
_LEAST_LUCK = 2.0  # arms in a step
_SELDOM = 1.5  # deviations. The closure allows for the feedback of a nearer border
_BRIEF = 15.0  # deviations, from which that feedback is not worth computing
_WALL = 4.0  # feedback, from which a border cuts short the swings that reach it
_WALL_FADES = 4.0  # times the feedback: from this z², a swing is too brief to be cut short
_MOSTLY_LINEAR = 0.05  # of the gap
_STEEP = 300.0  # times the price of both borders of the piece
_SHARE = 0.1  # of the gap
_MOST_DOUBT = 0.35  # of the gap

TOO_FEW = "too few arms: the count at the margin is too coarse for a normal law"
NO_CONVERGENCE = "no convergence: the mean and the covariance of the counts did not settle"
REPELS = "a cycle: with the budget and shares rounded for this N, the fixed point is unstable"
STEEP = "no convergence: the indices at the margin nearly tie, and the loss lies far behind them"
WALL = "no convergence: swings die out slowly, and the border cuts them short"
NO_TAIL = "no convergence: the loss needs a rare swing whose chance was not established"


class Hinges(NamedTuple):
    """A loss, as seen from one piece."""

    linear: np.ndarray  # [system]
    prices: np.ndarray  # [system, cut]
    margins: np.ndarray  # [system, cut]: the share of all arms that has to move
    spreads: np.ndarray  # [system, cut]: σ

    @property
    def depths(self) -> np.ndarray:
        return self.margins / self.spreads

    @property
    def log_overshoots(self) -> np.ndarray:
        return np.log(self.spreads) + log_overshoot(self.depths)


class Tails(NamedTuple):
    log_ratio: np.ndarray  # [system, side]: to the normal's overshoot. −∞ if the border is closed
    log_most: np.ndarray  # [system, side]: a bound on the overshoot, where there is no saddle point
    known: np.ndarray  # [system, side]


def log_gaps(
    stack: SystemStack, own: Sequence[Anchor], models: Sequence[Anchor | None]
) -> tuple[np.ndarray, list[str]]:
    """The natural logarithm of each gap, and the reason why it cannot be trusted, or ""."""
    centre, found = closure.fixed_points(stack, choose_knots(stack, stack.start))
    knots, level = choose_knots(stack, centre), stack.split_level(centre)
    noise = closure.linear_noise(stack, knots, centre)
    stable = found & np.isfinite(noise).all(axis=(1, 2))
    guess = np.where(stable[:, None, None], noise, _bridge(at(stack.cuts(centre), knots)))
    confined = _hinges(stack, knots, level, Moments(centre, guess, stable))
    exits = np.minimum(level[:, None] + [0, 1], stack.size)
    holds_the_rest = (level == stack.n_eligible - 1) & (stack.levels.max(axis=1) == level)
    exists = np.column_stack([level > 0, (level < stack.n_eligible) & ~holds_the_rest])
    depths = np.where(exists, at(confined.depths, exits), np.inf)
    nearest = depths.min(axis=1)
    moments = closure.solve(stack, knots, Moments(centre, guess, stable & (nearest > _CONFINED)))
    hinges = _hinges(stack, knots, level, moments)

    lossless = stable & (confined.linear == 0)
    own = [
        replace(anchor, system=anchor.system._replace(start=mu))
        for anchor, mu in zip(own, centre, strict=True)
    ]
    tails = _tails(stack.n_arms, own, models, lossless, depths, at(confined.spreads, exits))
    log_gap, doubt = _summed(stack, hinges, exits, tails, lossless)
    # Without noise, arms that fit the fixed point exactly stay there.
    counts = stack.n_arms[:, None] * centre
    fits = (np.abs(counts - np.rint(counts)) < _WHOLE).all(axis=1)
    frozen = lossless & fits & ~noise.any(axis=(1, 2))
    log_gap[frozen], doubt[frozen] = -np.inf, 0

    no_tail = ~(doubt <= _MOST_DOUBT)
    for k in np.flatnonzero(lossless & (nearest > _RARE) & _misranks(stack, level)):
        no_tail[k] |= own[k].region.loses_among(own[k].region.reachable)
    wall = np.zeros(stack.count, bool)
    asked = np.flatnonzero(lossless & (nearest > _SELDOM) & (nearest < _BRIEF))
    if len(asked):
        cut = at(exits, depths.argmin(axis=1, keepdims=True))
        strength = closure.feedback(
            stack.take(asked), *(x[asked] for x in (knots, centre, noise, cut))
        )
        wall[asked] = strength > np.maximum(_WALL, nearest[asked] ** 2 / _WALL_FADES)
    width = at(hinges.depths, exits).sum(axis=1, where=exists)
    faults = [
        found & ~stable & (width > 1),
        ~moments.settled,
        _too_few(stack, centre, hinges, exits, log_gap),
        no_tail,
        _is_steep(hinges, exits, log_gap) & (nearest < _CONFINED),
        wall & (log_gap > -np.inf),
    ]
    return log_gap, np.select(
        faults, [REPELS, NO_CONVERGENCE, TOO_FEW, NO_TAIL, STEEP, WALL], ""
    ).tolist()


def _too_few(
    stack: SystemStack, centre: np.ndarray, hinges: Hinges, exits: np.ndarray, log_gap: np.ndarray
) -> np.ndarray:
    """[system]. A loss that is linear, or that cannot occur, does not rest on the spread."""
    fewer = np.rint(stack.n_arms * np.minimum(stack.budget, 1 - stack.budget))
    nearer = at(exits, at(hinges.depths, exits).argmin(axis=1, keepdims=True))
    narrow = stack.n_arms * at(hinges.spreads, nearer)[:, 0] < _LEAST_SPREAD
    narrow |= stack.n_arms * _luck(stack, centre) < _LEAST_LUCK
    narrow &= ~(np.abs(np.log(hinges.linear) - log_gap) < _MOSTLY_LINEAR)
    return (log_gap != -np.inf) & ((stack.n_arms < _LEAST_ARMS) | (fewer < _LEAST_SLOTS) | narrow)


def _luck(stack: SystemStack, centre: np.ndarray) -> np.ndarray:
    """[system]: the share of arms that would move elsewhere if a step were drawn again."""
    level, cuts = stack.split_level(centre)[:, None], stack.cuts(centre)
    split = centre * ((stack.levels == level) & (level < stack.n_eligible[:, None]))
    size = split.sum(axis=1, keepdims=True) + _TRACE
    chance = (stack.budget[:, None] - at(cuts, level)) / size
    acting = centre * (stack.levels < level) + split * chance
    parts = (centre - acting, stack.passive), (acting, stack.passive + stack.change)
    moves = sum(at(mass, stack.sources) * p * (1 - p) for mass, p in parts)
    lottery = 2 * chance * (1 - chance) * split * (1 - split / size)
    return np.sum(moves, axis=1) + lottery.sum(axis=1)


def _is_steep(hinges: Hinges, exits: np.ndarray, log_gap: np.ndarray) -> np.ndarray:
    """[system]: whether a cut far dearer than the piece's own borders carries much of the gap.

    Its count is then reached through many pieces, and can be bounded or far from normal.
    """
    prices = np.abs(hinges.prices)
    dear = prices > _STEEP * at(prices, exits).max(axis=1, keepdims=True)
    carries = np.log(prices / _SHARE) + hinges.log_overshoots > log_gap[:, None]
    return (dear & carries).any(axis=1) & (log_gap > -np.inf)


def _bridge(shares: np.ndarray) -> np.ndarray:
    """The covariance of nested shares [system, knot] of free arms of one type."""
    first, second = shares[:, :, None], shares[:, None]
    return np.maximum(np.minimum(first, second) - first * second, 0)


def _hinges(stack: SystemStack, knots: np.ndarray, level: np.ndarray, moments: Moments) -> Hinges:
    mean, cuts = moments.mean, stack.cuts(moments.mean)
    weights, split = mean + _TRACE, level[:, None]
    gamma = stack.level_totals(weights * stack.gamma) / (stack.level_totals(weights) + _TRACE**2)
    # An unused slot counts as one more level, whose index is minus its loss.
    slot = -stack.slot_loss[:, None]
    gamma = np.hstack([np.where(stack.eligible, gamma, slot), slot])
    prices = -np.diff(gamma, axis=1, prepend=gamma[:, :1])
    losses = np.maximum(np.where(stack.levels < split, -stack.gamma, stack.gamma), 0)
    left = stack.budget - at(cuts, split)[:, 0]
    linear = (mean * losses).sum(axis=1) - left * at(gamma, split)[:, 0]
    size = (mean * np.abs(stack.gamma)).sum(axis=1) + stack.slot_loss
    linear[np.abs(linear) <= _RESOLVED * size] = 0
    sides = np.where(np.arange(stack.size + 1) <= split, UPPER, LOWER)
    margins = sides * (stack.budget[:, None] - cuts)
    return Hinges(linear, prices, margins, spreads(stack, knots, cuts, moments.variances))


def _misranks(stack: SystemStack, level: np.ndarray) -> np.ndarray:
    """[system]: whether any state would lose in the piece, if it held arms."""
    acts = (stack.levels <= level[:, None]) & at(stack.eligible, stack.levels)
    rests = stack.levels >= level[:, None]
    return ((acts & (stack.gamma < 0)) | (rests & (stack.gamma > 0))).any(axis=1)


def _tails(
    n_arms: np.ndarray,
    own: Sequence[Anchor],
    models: Sequence[Anchor | None],
    lossless: np.ndarray,
    depths: np.ndarray,
    spread: np.ndarray,
) -> Tails:
    """From the linear noise's `depths` and `spread` [system, side]. The likelier side is first."""
    in_arms, log_normal = n_arms[:, None] * spread, np.log(spread) + log_overshoot(depths)
    weight = np.clip(np.minimum(depths / _NEAR, (depths + depths**3) / in_arms / _SLIGHT) - 1, 0, 1)
    tails = Tails(np.where(depths < np.inf, 0, -np.inf), np.zeros(depths.shape), weight == 0)
    useful = lossless[:, None] & (weight > 0) & (depths < np.inf)

    def correct(wanted: np.ndarray, is_likelier: bool) -> None:
        systems, sides = np.nonzero(wanted)
        guesses = _SIDES[sides], depths[wanted] ** 2 / 2, (depths / in_arms)[wanted]
        cases = zip(systems, *(guess.tolist() for guess in guesses), strict=True)
        requests = [Request(own[k], models[k], *guess) for k, *guess in cases]
        asked = np.array(
            [anchors.is_worthwhile(request, is_likelier) for request in requests], bool
        )
        found = anchors.tails(list(compress(requests, asked)))
        systems, sides = systems[asked], sides[asked]
        tails.log_most[systems, sides] = -n_arms[systems] * [tail.least for tail in found]
        tails.log_ratio[tails.log_most == -np.inf] = -np.inf
        if saddles := [tail.saddle for tail in found if tail.saddle]:
            solved = np.array([tail.saddle is not None for tail in found])
            places = systems[solved], sides[solved]
            ratio = log_overshoots(saddles, n_arms[places[0]]) - log_normal[places]
            tails.log_ratio[places] = weight[places] * ratio
            tails.known[places], tails.log_most[places] = True, 0

    nearer = np.arange(2) == depths.argmin(axis=1)[:, None]
    correct(useful & nearer, True)
    reached = np.minimum(log_normal + tails.log_ratio, tails.log_most)[nearer]
    error = _skew_error(depths, 0, in_arms) + _piece_error(np.maximum(depths, _COMMON), _COMMON)
    error = np.minimum(error, (1 - _least_exponent(depths, in_arms)) * depths**2 / 2)
    at_stake = log_normal + error + np.log(-np.expm1(-error))
    correct(useful & ~nearer & (at_stake > reached[:, None] - _NEGLIGIBLE), False)
    return tails


def _skew_error(depth: np.ndarray, known: np.ndarray | float, in_arms: np.ndarray) -> np.ndarray:
    """What a count's skewness, about 1/σ in arms, adds to the logarithm of a normal tail."""
    return (depth**3 - known**3) / (6 * (in_arms + 2))


def _piece_error(depth: np.ndarray, known: np.ndarray | float) -> np.ndarray:
    """Likewise, for a variance that is a fifth larger in the pieces that a swing crosses."""
    return (depth - known) ** 2 / 10


def _least_exponent(depth: np.ndarray, in_arms: np.ndarray) -> np.ndarray:
    """Over the normal's. A count of few arms has a Poisson tail, as in Bennett's inequality."""
    variance = count_variance(in_arms)
    u = np.maximum(depth * in_arms / variance, 1)
    poisson = 2 * ((1 + u) * np.log1p(u) - u) / u**2 * in_arms**2 / variance
    return np.fmin(np.maximum(poisson, _LEAST_POISSON), _LEAST_EXPONENT)


def _summed(
    stack: SystemStack, hinges: Hinges, exits: np.ndarray, tails: Tails, lossless: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of the loss, and the share of it that the uncorrected swings put in doubt."""
    side = (np.arange(stack.size + 1) > exits[:, :1]).astype(int)
    first, logs = at(exits, side), hinges.log_overshoots
    tilt = np.maximum(at(hinges.depths / hinges.spreads, first), 0)
    further = (hinges.margins - at(hinges.margins, first)) * (at(hinges.spreads, first) > _STILL)
    relative = np.minimum(logs - at(logs, first), -_LEAST_DECAY * tilt * further)
    logs = np.minimum(at(logs, first) + at(tails.log_ratio, side), at(tails.log_most, side))
    logs = np.where(
        (hinges.spreads > _STILL) | (hinges.margins < -_RESOLVED), logs + relative, -np.inf
    )

    terms, log_linear = logs + np.log(np.abs(hinges.prices)), np.log(np.abs(hinges.linear))
    largest = np.maximum(terms.max(axis=1), log_linear)
    total = (np.sign(hinges.prices) * np.exp(terms - largest[:, None])).sum(axis=1)
    total += np.sign(hinges.linear) * np.exp(log_linear - largest)
    log_gap = largest + np.log(total)

    # A saddle point vouches for swings about as deep as the likeliest, but not for deeper ones.
    depth = np.sqrt(np.maximum(2 * (np.log(hinges.spreads) - logs), _COMMON**2))
    vouched = np.where(at(tails.known, side), depth.min(axis=1, keepdims=True), _COMMON)
    in_arms = stack.n_arms[:, None] * hinges.spreads
    skewed = _skew_error(depth, vouched, in_arms)
    error = np.where(at(tails.known, side) & (further == 0), 0, skewed)
    error += _piece_error(depth, vouched)
    least = _least_exponent(hinges.depths, in_arms)
    error = np.minimum(error, (1 - least) * (depth**2 - vouched**2) / 2)
    error = np.minimum(error, at(tails.log_most, side) - logs)
    excess = np.exp(terms + error - log_gap[:, None]) * -np.expm1(-error)
    doubt = excess.sum(axis=1, where=terms > -np.inf)

    # The closure spills over a closed border too, which can fill states that lose in the piece.
    closed = tails.log_ratio == -np.inf
    spills = lossless & (tails.log_most == -np.inf).any(axis=1)
    doubt += np.where(spills, np.exp(log_linear - log_gap), 0)
    never = (lossless | (hinges.linear == 0)) & closed.all(axis=1)
    return np.where(never, -np.inf, log_gap), np.where(never, 0, doubt + 0 * log_gap)
