"""The long-run relaxation of a model with costs: its numbers, each checked, in double precision.

    g + Q(x,u) = r(x,u) − λ·c(x,u) + Σ_y p(y|x,u) max_v Q(y,v)

An answer passes if the equation holds in every state, rounding cannot have moved an advantage, and
a measure that keeps the budgets earns the bound.
"""

from typing import NamedTuple

import numpy as np

from lipjax.bandit import Bandit
from lipjax.errors import LipjaxError
from lipjax.solve.average.column_generation import ColumnGeneration, Mix
from lipjax.solve.average.dual import SAME_GAIN
from lipjax.solve.average.subproblems import find_anchors, uneven_gain_error
from lipjax.solve.markov.chain import Chains
from lipjax.solve.markov.priced_policy_iteration import at_prices, chosen
from lipjax.solve.tolerances import (
    ACCURACY,
    EPS,
    TIE,
    USELESS,
    advantage_over_first,
    effective_reward,
    rarest_passage,
)

_SPLIT = 64 * EPS  # how far rounded probabilities split a tie, relative to a typical reward
_NEAR = 1e-6  # the most that the master programme leaves of a tie, relative to its terms
_LEAST_WEIGHT = 1e-9  # of a tie that takes part in fixing the prices, relative to the heaviest
_NUDGES = (-1e-12, 1e-12, -1e-10, 1e-10)  # of the prices
_SETTLED = 1e-4  # an error up to which a solution at nudged prices is known to be the same
_HALVINGS = 40  # of the way between two sets of prices


class PricedSolution(NamedTuple):
    bound: float
    prices: np.ndarray  # [resource]
    gain: np.ndarray  # [type], less what it pays
    flat_index: np.ndarray  # [flat state, action]: the advantages
    q_values: np.ndarray  # [flat state, action]
    occupation: np.ndarray  # [flat state, action]
    error: np.ndarray  # [type]: the estimated error, relative to each result's own scale
    bound_error: float  # likewise
    undetermined: np.ndarray  # bool [type]: whether other advantages would do as well
    anchors: np.ndarray  # [type]: a state of the class that no action leaves
    unichain: np.ndarray  # [type]: whether the optimal policy that gave Q has one closed class
    paid: float  # for the whole budgets


class _FlatValues(NamedTuple):
    """The optimal policies' values, over flat states."""

    actions: np.ndarray  # [flat state]
    gain: np.ndarray  # [flat state, term]
    bias: np.ndarray  # [flat state, term]
    advantage: np.ndarray  # [flat state, action, term]
    error: np.ndarray  # like `advantage`

    @classmethod
    def at(cls, search: ColumnGeneration, prices: np.ndarray) -> "_FlatValues":
        search.best_at(prices)
        order = np.argsort(np.concatenate([mdps.flat.ravel() for mdps in search.mdps]))
        by_block = [
            (
                own.actions,
                own.gain,
                own.bias,
                own.advantage.swapaxes(1, 2),
                own.error.swapaxes(1, 2),
            )
            for own in search.values
        ]
        fields = zip(*by_block, strict=True)
        flat = ([part.reshape(-1, *part.shape[2:]) for part in field] for field in fields)
        return cls(*(np.concatenate(parts)[order] for parts in flat))


@np.errstate(all="ignore")  # what overflows fails its check
def solve(bandit: Bandit) -> PricedSolution:
    try:
        solution = _solve(bandit)
    except np.linalg.LinAlgError:
        raise _refusal(bandit, None) from None
    if not solution.error.max() < USELESS:
        raise _refusal(bandit, int(np.nan_to_num(solution.error, nan=np.inf).argmax()))
    for part in solution:
        if isinstance(part, np.ndarray):
            part.flags.writeable = False
    return solution


_WAY_OUT = (
    "Higher precision is for two actions without costs only. Use fewer states, narrow the range of "
    "the rewards and of the probabilities, or give a discount"
)


def _refusal(bandit: Bandit, k: int | None) -> LipjaxError:
    whose = repr(bandit.name) if k is None else f"arm {bandit.arms[k].name!r}"
    return LipjaxError(f"{whose}: its relaxation cannot be solved in double precision. {_WAY_OUT}")


def accuracy_note(bandit: Bandit, solution: PricedSolution) -> list[str]:
    notes, error = [], solution.error.max()
    if solution.undetermined.any() and error <= ACCURACY:
        notes.append(
            f"arm {bandit.arms[solution.undetermined.argmax()].name!r}: double precision cannot "
            f"fix its advantages, as it passes too seldom between some states. Those given solve "
            f"the optimality equation, and so would others. The bound is not affected"
        )
    if error > ACCURACY:
        what = "its advantages"
        if solution.bound_error > ACCURACY:
            what += " and the bound"
        notes.append(
            f"arm {bandit.arms[solution.error.argmax()].name!r}: {what} may be off by {error:.0e} "
            f"of their size, as double precision is not enough. {_WAY_OUT}"
        )
    return notes


def _solve(bandit: Bandit) -> PricedSolution:
    anchors = find_anchors(bandit)
    search = ColumnGeneration(bandit, anchors)
    mix = search.solve(bandit.budgets)
    if not mix.columns or not np.isfinite(mix.prices).all():
        raise _refusal(bandit, None)
    occupation = _occupation(search, mix)
    prices = _central_prices(search, search.extreme_prices(mix))
    prices, price_error = _polished(_FlatValues.at(search, prices), prices, occupation)
    best = _checked(search, _FlatValues.at(search, prices), prices, price_error, occupation)
    # Where two far ends of a chain tie, as in a full queue that may be given up, a change in the
    # last digit of a price moves Q by any amount. On either side lies a well-determined solution.
    for nudge in _NUDGES:
        if best.error.max() <= ACCURACY:
            break
        values = _FlatValues.at(search, prices * (1 + nudge))
        found = _checked(search, values, prices, price_error, occupation)
        if found.error.max() < min(np.nan_to_num(best.error.max(), nan=np.inf), _SETTLED):
            best = found._replace(undetermined=best.undetermined | ~(best.error < _SETTLED))
    return best


def _checked(
    search: ColumnGeneration,
    values: _FlatValues,
    prices: np.ndarray,
    price_error: np.ndarray,
    occupation: np.ndarray,
) -> PricedSolution:
    """The solution that the latest policies give at these prices, with its errors."""
    bandit, anchors = search.bandit, search.anchors
    centre, typical, gain_error = np.empty((3, len(bandit.arms)))
    unichain = np.empty(len(bandit.arms), bool)
    gain = at_prices(values.gain[bandit.offsets[:-1] + anchors], prices)
    for block, mdps, own in zip(bandit.blocks, search.mdps, search.values, strict=True):
        types, rarest = mdps.types, rarest_passage(block.transitions)
        centre[types], unichain[types] = mdps.centre, own.unichain
        typical[types] = effective_reward(mdps.typical, gain[types], rarest)
        gain_error[types] = at_prices(own.gain_error, prices)

    paid = float(prices @ bandit.budgets)
    scale = paid + typical[bandit.type_of, None]
    scale = scale + np.abs(at_prices(values.advantage * (np.arange(len(prices) + 1) > 0), prices))
    lead = np.where(bandit.allowed, at_prices(values.advantage, prices), -np.inf)
    error = at_prices(values.error, prices) + np.abs(values.advantage[..., 1:]) @ price_error
    wrong = np.where(bandit.allowed, error + np.maximum(lead, 0), 0)
    relative = np.where(wrong == 0, 0, wrong / (np.abs(lead) + scale)).max(axis=1)
    relative = np.maximum.reduceat(relative, bandit.offsets[:-1])

    uneven = _uneven_gains(search, prices)
    if uneven.any():
        raise uneven_gain_error(bandit, uneven, values.actions)
    bound = float(bandit.shares @ gain + paid)
    size = paid + bandit.shares @ typical
    missing = _shortfall(bandit, occupation, centre, bound, size)
    # No policy earns more than this one by more than the largest advantage over it.
    ahead = np.where(lead > _SPLIT * np.abs(at_prices(values.bias, prices))[:, None], lead, 0)
    too_low = float(bandit.shares @ np.maximum.reduceat(ahead.max(axis=1), bandit.offsets[:-1]))
    relative = np.maximum(relative, missing)
    bound += float(bandit.shares @ centre)

    # A wider tie would break the optimality equation, on which every gap rests.
    tolerance = np.minimum(error, ACCURACY * scale) + TIE * paid + _SPLIT * scale
    losses = np.where(lead >= -tolerance, 0.0, -lead)
    value = at_prices(values.bias, prices)
    value -= value[bandit.offsets[bandit.type_of]]
    # The actions of one state share a tolerance, so that those which tie stay tied.
    blur = np.where(losses == 0, tolerance, 0).max(axis=1)
    return PricedSolution(
        bound=0.0 if abs(bound) <= bandit.shares @ gain_error else bound,
        prices=prices,
        gain=gain + centre,
        flat_index=advantage_over_first(losses, blur),
        q_values=value[:, None] - losses,
        occupation=occupation,
        error=np.where(np.isfinite(value).all(), relative, np.inf),
        bound_error=max(missing, too_low / size if too_low else 0.0),
        undetermined=np.zeros(len(bandit.arms), bool),
        anchors=anchors,
        unichain=unichain,
        paid=paid,
    )


def _occupation(search: ColumnGeneration, mix: Mix) -> np.ndarray:
    """[flat state, action]: the mix of each column's long-run law from the anchors."""
    bandit = search.bandit
    occupation = np.zeros(bandit.rewards.shape)
    for weight, column in zip(mix.weights, mix.columns, strict=True):
        for mdps, actions in zip(search.mdps, column.actions, strict=True):
            start = np.arange(actions.shape[1]) == search.anchors[mdps.types, None]
            law = Chains(chosen(mdps.rates, actions)).limit(start.astype(float))
            law *= (weight * bandit.shares[mdps.types] / law.sum(axis=1))[:, None]
            occupation[mdps.flat, actions * bandit.allowed[mdps.flat, actions]] += law
    return occupation


def _uneven_gains(search: ColumnGeneration, prices: np.ndarray) -> np.ndarray:
    """bool [type]: whether the latest policy's gain at these prices depends on where it starts."""
    uneven = np.empty(len(search.bandit.arms), bool)
    for mdps, values in zip(search.mdps, search.values, strict=True):
        size = at_prices(np.abs(values.gain), prices).max(axis=1) + mdps.typical
        uneven[mdps.types] = np.ptp(at_prices(values.gain, prices), axis=1) > SAME_GAIN * size
    return uneven


def _central_prices(search: ColumnGeneration, extremes: list[np.ndarray]) -> np.ndarray:
    """The mean of the extremes, which with one resource is the midpoint of an interval.

    Prices at which a state outside the closed class would earn more by staying outside are left
    out, where others can be found.
    """
    mean: np.ndarray = np.mean(extremes, axis=0)
    if len(extremes) == 1:
        return mean

    def is_even(prices: np.ndarray) -> bool:
        search.best_at(prices)
        return not _uneven_gains(search, prices).any()

    even = [own for own in [mean, *extremes] if is_even(own)]
    if not even:
        return mean
    ends = []
    for outer in extremes:
        inner = outer if any(outer is own for own in even) else even[0]
        for _ in range(0 if inner is outer else _HALVINGS):
            middle = (inner + outer) / 2
            inner, outer = (middle, outer) if is_even(middle) else (inner, middle)
        ends.append(inner)
    return np.asarray(np.mean(ends, axis=0))


def _polished(
    values: _FlatValues, prices: np.ndarray, occupation: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The prices at which the actions that the optimum mixes tie exactly, and their errors.

    The master's come from differences of gains, which lose the digits by which a state is rare.
    """
    terms, error = values.advantage[occupation > 0], values.error[occupation > 0]
    slopes = np.where(np.abs(terms) > error, terms, 0)[:, 1:] * prices
    lead = at_prices(terms, prices)
    tied = slopes.any(axis=1) & (np.abs(lead) <= _NEAR * at_prices(np.abs(terms), prices))
    if not tied.any():
        return prices, np.zeros_like(prices)
    weights = occupation[occupation > 0][tied]
    solver = np.linalg.pinv(weights[:, None] * slopes[tied], _LEAST_WEIGHT) * weights
    step, blur = -solver @ lead[tied], np.abs(solver) @ at_prices(error[tied], prices)
    if (blur >= 1).any():  # a price that is only rounding
        return np.where(blur >= 1, 0.0, prices), prices * np.minimum(blur, 1)
    return prices * np.maximum(1 + step, 0), prices * blur


def _shortfall(
    bandit: Bandit, occupation: np.ndarray, centre: np.ndarray, bound: float, size: float
) -> float:
    """How far the measure is from earning the bound, from the budgets, and from being stationary.

    The bound is without the types' `centre`, and `size` is the least scale of a reward.
    """
    earned = occupation * (bandit.rewards - centre[bandit.type_of, None])
    missing = abs(earned.sum() - bound)
    over = (bandit.costs * occupation).sum(axis=(1, 2)) / bandit.budgets - 1
    moved = np.abs(occupation.ravel() @ bandit.kernel - occupation.sum(axis=1)).sum()
    gap = missing / (np.abs(earned).sum() + size) if missing else 0.0
    return float(np.max([gap, over.max(), moved]))
