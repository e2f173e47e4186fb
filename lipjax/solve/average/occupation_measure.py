"""An optimal occupation measure: the long-run share of all arms in each state and action."""

from typing import NamedTuple

import numpy as np

from lipjax.solve.average.dual import FLAT, Breakpoint, Dual, SupportingLine
from lipjax.solve.tolerances import ACCURACY

_NEVER = 1e-13  # the least probability of acting, or of resting, that an even split tries
_ON_BUDGET = 1e-12  # a share of active arms this near to the budget meets it
_ROOT_TOLERANCE = 1e-16  # of the probability of acting
_EARNED = ACCURACY / 10  # a measure with a larger `shortfall` is passed over


class _SimilarMeasure(NamedTuple):
    """The measure of a similar policy, which spares solving the types that it shares."""

    measure: np.ndarray  # [flat state, action]
    differs: np.ndarray  # [flat state]: where the policies may differ


def optimal_measure(
    dual: Dual,
    corner: Breakpoint,
    line: SupportingLine,
    index: np.ndarray,
    subsidy: float,
    slack: bool,
) -> np.ndarray:
    """[flat state, action]. `line` is optimal at `subsidy`, and `slack` says slots go unused."""
    if slack:
        sparing = _measure(dual, index > 0)
        affordable = sparing[:, 1].sum() <= dual.bandit.budget
        if affordable and shortfall(dual, sparing, line, subsidy) <= _EARNED:
            return sparing
        return _measure(dual, dual.policy(line))
    even = _even_split(dual, index)
    if even is not None and shortfall(dual, even, line, subsidy) <= _EARNED:
        return even
    low, high = corner.low, corner.high
    run = high.slope - low.slope
    # Each weight has its own quotient, as 1 less the other would round a small one away.
    weights = np.maximum([high.slope / run, -low.slope / run], 0)
    if abs(high.slope) <= FLAT:
        weights = np.array([0.0, 1.0])
    low_policy, high_policy = dual.policy(low), dual.policy(high)
    low_measure = _measure(dual, low_policy)
    high_measure = _measure(
        dual, high_policy, _SimilarMeasure(low_measure, low_policy != high_policy)
    )
    return weights[0] * low_measure + weights[1] * high_measure


def shortfall(dual: Dual, occupation: np.ndarray, line: SupportingLine, subsidy: float) -> float:
    """How far a measure's reward is from the bound, relative to the rewards that it collects."""
    bandit = dual.bandit
    earned = occupation * bandit.rewards
    typical = sum(bandit.shares[part.types] @ part.typical for part in dual.parts)
    size = np.abs(earned).sum() + typical
    # The budget is met only to rounding, and each unit of it is worth the subsidy.
    size += abs(subsidy) * _ON_BUDGET / _EARNED
    missing = abs(earned.sum() - dual.value(line, subsidy))
    return float(missing / size) if missing else 0.0


def _measure(dual: Dual, active: np.ndarray, known: _SimilarMeasure | None = None) -> np.ndarray:
    """The occupation measure of a policy over flat states, which may be randomised."""
    bandit = dual.bandit
    law = np.empty(bandit.n_states) if known is None else known.measure.sum(axis=1)
    for part in dual.parts:
        own = active[part.flat]
        which = np.arange(len(own))
        if known is not None:
            which = np.flatnonzero(known.differs[part.flat].any(axis=1))
        if len(which):
            limit = part.limit(which, own[which])
            weight = bandit.shares[part.types[which]] / limit.sum(axis=1)
            law[part.flat[which]] = limit * weight[:, None]
    return law[:, None] * np.stack([1.0 - active, active], axis=1)


def _even_split(dual: Dual, index: np.ndarray) -> np.ndarray | None:
    """Among optimal measures, LIP's own: all states of index 0 act with one probability.

    With fewer than two such states there is nothing to choose.
    """
    if np.count_nonzero(index == 0) < 2:
        return None
    known = _SimilarMeasure(_measure(dual, np.where(index == 0, 0.5, index > 0)), index == 0)

    def measure(probability: float) -> np.ndarray:
        return _measure(dual, np.where(index == 0, probability, index > 0), known)

    def excess(probability: float) -> float:
        return float(measure(probability)[:, 1].sum() - dual.bandit.budget)

    ends = _NEVER, 1 - _NEVER
    if not excess(ends[0]) * excess(ends[1]) <= 0:
        return None
    from scipy.optimize import brentq  # slow to import, and most models never get here

    occupation = measure(brentq(excess, *ends, xtol=_ROOT_TOLERANCE, maxiter=500))
    return occupation if abs(occupation[:, 1].sum() - dual.bandit.budget) < _ON_BUDGET else None
