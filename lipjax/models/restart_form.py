"""The restart model in closed form (Avrachenkov, Borkar and Shah, section 2.3).

A source of weight w costs w·x at age x. A probe resets the age to 1 with probability p, and the
best policy probes from a threshold age on. Every function broadcasts over its arguments. They use
the array library of `p`, so the same formulas serve NumPy and traced JAX code.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

Array = Any  # a number, or an array of NumPy or of JAX, which this layer must not import

_AT_INDEX = 1e-13  # relative to the age: a subsidy this close to an age's index has reached it
_AT_BUDGET = 1e-12  # relative to the budget: a share of probes this close spends it exactly


class Solution(NamedTuple):
    bound: float
    subsidy: float
    subsidy_range: tuple[float, float]
    threshold: np.ndarray  # [type]: the first age whose index is 0 or more
    gain: np.ndarray  # [type], subsidy included


def _library(p: Array) -> ModuleType:
    return p.__array_namespace__() if hasattr(p, "__array_namespace__") else np


def whittle(p: Array, w: Array, age: Array) -> Array:
    """The Whittle index: the subsidy at which thresholds `age` and `age` + 1 earn the same."""
    return w * age * (p * (age - 1) + 2) / 2


def active_share(p: Array, threshold: Array) -> Array:
    """The share of time spent probing: a cycle holds threshold − 1 waits and 1/p probes."""
    return 1 / (p * (threshold - 1) + 1)


def gain(p: Array, w: Array, subsidy: Array, threshold: Array) -> Array:
    """The long-run reward of a threshold policy, subsidy included."""
    waits = threshold - 1
    cost = w * (waits * threshold / 2 + waits / p + 1 / p**2)
    return (subsidy * waits - cost) / (waits + 1 / p)


def threshold(p: Array, w: Array, subsidy: Array) -> Array:
    """The best threshold: the first age whose Whittle index reaches the subsidy, and at least 1."""
    xp = _library(p)
    half = 1 - p / 2
    root = (xp.sqrt(half**2 + 2 * p * xp.maximum(subsidy, 0) / w) - half) / p
    return xp.maximum(xp.ceil(root * (1 - _AT_INDEX)), 1)


def index(p: Array, w: Array, subsidy: Array, age: Array) -> Array:
    """The Lagrangian index at `age`: −λ − p·V(age + 1), for the relative value with V(1) = 0."""
    best = threshold(p, w, subsidy)
    g, x = gain(p, w, subsidy, best), age + 1
    waiting = (g - subsidy) * (x - 1) + w * (x - 1) * x / 2
    probing = -(w * x + g) / p - w * (1 - p) / p**2
    return -subsidy - p * _library(p).where(x < best, waiting, probing)


def solve(p: ArrayLike, w: ArrayLike, shares: ArrayLike, budget: float) -> Solution:
    """The relaxation with unbounded ages. The subsidy is the Whittle index of some age."""
    p, w, weights = (np.atleast_1d(np.asarray(part, float)) for part in (p, w, shares))
    weights = weights / weights.sum()

    def crossing(share: float) -> float:
        low, high = 0.0, float(whittle(p, w, 1 / (p * share) + 2).max())
        for _ in range(200):
            middle = (low + high) / 2
            spent = weights @ active_share(p, threshold(p, w, middle))
            low, high = (middle, high) if spent > share else (low, middle)
        return float(whittle(p, w, threshold(p, w, low)).min())

    ends = crossing(budget * (1 + _AT_BUDGET)), crossing(budget * (1 - _AT_BUDGET))
    subsidy = sum(ends) / 2
    best = threshold(p, w, subsidy)
    gains = gain(p, w, subsidy, best)
    bound = float(weights @ gains - (1 - budget) * subsidy)
    return Solution(bound, subsidy, ends, best.astype(int), gains)
