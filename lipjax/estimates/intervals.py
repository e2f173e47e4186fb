"""From independent replicates to a gap and its error, and the tests of whether they agree."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from lipjax.engines import losses
from lipjax.policies import Problem

ENOUGH_BURSTS = 50
STEADY = 0.75  # of the mixing times, or of the episodes, hold a loss, where losses are not rare
FALSE_ALARM = 5e-4  # of each test for a warning
_ROUNDING = 1e-13  # of the largest mean: a smaller difference is none


class GapEstimate(NamedTuple):
    reward: float
    reward_se: float
    gap: float  # NaN if below resolution
    gap_se: float
    gap_upper: float  # one-sided, 95%


def estimate(
    problem: Problem, means: np.ndarray, bursts: int, steps: int, window: int
) -> GapEstimate:
    """From each replicate's mean reward and loss, [replicate, 2], over `steps` steps.

    Losses come in bursts that last up to `window` steps. With few bursts the sample variance says
    little, so the gap is left unknown. Its upper bound then takes the Poisson bound on the number
    of bursts, and charges each unseen one generously.
    """
    seeds = len(means)
    reward, gap = means.mean(axis=0)
    reward_se, gap_se = means.std(axis=0, ddof=1) / np.sqrt(seeds) if seeds > 1 else (np.nan,) * 2
    worst = losses.by_row(problem).max() + losses.by_slot(problem)
    steady = worst == 0 or bursts >= STEADY * seeds * math.ceil(steps / window)
    if steady or bursts >= ENOUGH_BURSTS:
        if not steady and gap > 0:
            gap_se *= allowance_for_bursts(gap_se / gap)
        upper = gap + special.stdtrit(seeds - 1, 0.95) * gap_se
        return GapEstimate(reward, reward_se, gap, gap_se, upper)
    seen = gap * seeds * steps
    size = max(2 * seen / max(bursts, 1), window * _loss_of_a_swing(problem))
    unseen = special.gammaincinv(bursts + 1, 0.95) - bursts
    return GapEstimate(
        reward, reward_se, np.nan, np.nan, min(gap + unseen * size / seeds / steps, worst)
    )


def allowance_for_bursts(relative_error: float) -> float:
    """A run that sees too few bursts also sees too little variance, which grows with their number.

    So the error is taken where the gap is two such errors higher, as in a score interval. The
    factor f then solves f² = 1 + 2·f·(relative error).
    """
    return relative_error + math.hypot(1, relative_error)


def log10_of(gap: np.ndarray, gap_se: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of gaps, which is −∞ for a gap of 0, and its standard error."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log10(gap), gap_se / gap / np.log(10)


def _loss_of_a_swing(problem: Problem) -> float:
    """The loss in a step that forces √N arms to act against their index, the cheapest first.

    Counts swing by about √N/2, and a swing that is rare overshoots its border by less.
    """
    index, mass = problem.relaxation.flat_index, problem.relaxation.flat_occupation.sum(axis=1)
    swing, worst = problem.n_arms**-0.5, 0.0
    if problem.bandit.has_costs:  # each takes its worst action, among the states that hold arms
        sizes = losses.by_row(problem).reshape(len(mass), -1).max(axis=1)
        usual = sizes[mass >= min(swing, mass.max())].max() + losses.by_slot(problem)
        return swing * float(usual or sizes.max())
    for side in index > 0, index < 0:
        order = np.argsort(np.abs(index[side]))
        moved = np.diff(np.minimum(mass[side][order].cumsum(), swing), prepend=0)
        worst = max(worst, moved @ np.abs(index[side])[order])
    return max(worst, swing * losses.by_slot(problem)) or swing * float(np.abs(index).max())


def groups_disagree(means: np.ndarray, groups: np.ndarray, level: float) -> bool:
    """Welch's t-test of each group [replicate] against the rest, on means [replicate]."""
    labels = np.unique(groups)
    for label in labels:
        parts = means[groups == label], means[groups != label]
        variances = np.array([part.var(ddof=1) / len(part) for part in parts])
        freedom = min(map(len, parts)) - 1
        chance = special.stdtrit(freedom, 1 - level / len(labels)) * np.sqrt(variances.sum())
        if abs(parts[0].mean() - parts[1].mean()) > chance + _ROUNDING * np.abs(means).max():
            return True
    return False


def halves_disagree(halves: np.ndarray, slack: np.ndarray | float = 0.0) -> bool:
    """A paired t-test on [replicate, half, quantity], for any quantity beyond its `slack`."""
    seeds, change = len(halves), halves[:, 1] - halves[:, 0]
    if seeds < 2:
        return False
    error = change.std(axis=0, ddof=1) / np.sqrt(seeds)
    chance = special.stdtrit(seeds - 1, 1 - FALSE_ALARM / 2) * error
    return bool((np.abs(change.mean(axis=0)) > chance + slack + _rounding(halves)).any())


def replicates_disagree(halves: np.ndarray, slack: np.ndarray | float = 0.0) -> bool:
    """An F-test of the spread between replicates against that between their own halves."""
    seeds = len(halves)
    if seeds < 2:
        return False
    between = 2 * halves.mean(axis=1).var(axis=0, ddof=1)
    inside = halves.var(axis=1, ddof=1).mean(axis=0)
    chance = max(special.fdtri(seeds - 1, seeds, 1 - FALSE_ALARM), 4) * inside
    return bool((between > chance + (slack + _rounding(halves)) ** 2).any())


def _rounding(halves: np.ndarray) -> np.ndarray:
    return _ROUNDING * np.abs(halves).max(axis=(0, 1))
