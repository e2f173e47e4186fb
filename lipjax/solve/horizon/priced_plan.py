"""The relaxation of a model with costs under a horizon or a discount, with prices λ_t at each step.

    Q_t(x,u) = r(x,u) − λ_t·c(x,u) + β·Σ_y p(y|x,u) max_v Q_{t+1}(y,v)
    bound = min over λ ≥ 0 of  w_0·Σ_x start(x)·max_u Q_0(x,u) + Σ_t w_t·λ_t·budget

The programme, its solvers and its limits are those of `optimal_plan`.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from lipjax.bandit import Bandit
from lipjax.solve.horizon import interior_point, optimal_plan, simplex
from lipjax.solve.horizon.backward_induction import PrimalDual, Stages
from lipjax.solve.horizon.optimal_plan import BLUR, ROUNDING, SOLVED
from lipjax.solve.tolerances import ACCURACY, TIE, advantage_over_first

_STRAY = 1e-10  # a share of all arms that an interior point leaves on an action that loses
_FAR = 100  # a factor between two sizes of the rewards at which the programme is solved again


class PricedPlan(NamedTuple):
    bound: float
    prices: np.ndarray  # [step, resource]
    advantage: np.ndarray  # [step, flat state, action]
    plan: np.ndarray  # [step, flat state, action]
    q_values: np.ndarray  # [flat state, action], at step 0
    gain: np.ndarray  # [type]
    error: float  # of the bound, relative to the rewards that the plan collects


@np.errstate(all="ignore")  # what overflows fails its check
def solve(bandit: Bandit) -> PricedPlan:
    stages = Stages.of(bandit)
    reached = optimal_plan.reachable_within_limits(bandit, stages)
    best: PricedPlan | None = None
    for candidate, enough in _candidates(stages, reached):
        found = _checked(bandit, stages, candidate)
        if best is None or found.error < best.error:
            best = found
        if best.error <= enough:
            break
    assert best is not None
    optimal_plan.refuse_if_useless(bandit, best.error, interior_point.least_work(stages, reached))
    for part in best:
        if isinstance(part, np.ndarray):
            part.flags.writeable = False
    return best


def _candidates(stages: Stages, reached: np.ndarray) -> Iterator[tuple[PrimalDual, float]]:
    """By ever slower methods. Each comes with the error at which the next is not worth its time."""
    free = np.zeros((len(reached), len(stages.budgets)))
    unlimited = _plan_of(stages, _backward(stages, free)[0].argmin(axis=2))
    yield PrimalDual(free, unlimited), SOLVED
    idle = _plan_of(stages, np.zeros(reached.shape, int))
    unit = stages.reward_scale(unlimited) or stages.reward_scale(idle) or 1.0
    work = interior_point.least_work(stages, reached)
    if work <= interior_point.MOST_WORK:
        by_type = work < interior_point.work(reached)
        search = partial(interior_point.solve, stages, reached, by_type=by_type, cautious=True)
        solution = search(unit)
        yield solution, ACCURACY / 10
        collected = stages.reward_scale(solution.plan)
        is_far = collected > _FAR * unit or 0 < collected < unit / _FAR
        unit = collected if is_far else unit
        if is_far or stages.factor < 1:
            yield search(unit, trailing=True), ACCURACY / 10
    for solution in simplex.solutions(stages, reached, unit, None):
        yield solution, ACCURACY


def _backward(stages: Stages, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The losses max_v Q_t − Q_t [step, flat state, action], and max_v Q_t [step, flat state]."""
    losses = np.empty((len(prices), *stages.allowed.shape))
    values = np.zeros((len(prices) + 1, len(stages.start)))
    costs = stages.costs.reshape(len(stages.budgets), -1)
    for step in reversed(range(len(prices))):
        q = stages.q_values(values[step + 1]) - prices[step] @ costs
        q = np.where(stages.allowed, q.reshape(stages.allowed.shape), -np.inf)
        values[step] = q.max(axis=1)
        losses[step] = values[step, :, None] - q
    return losses, values[:-1]


def _plan_of(stages: Stages, actions: np.ndarray) -> np.ndarray:
    """[step, row]: the shares of all arms under a policy [step, flat state]."""
    plan = np.zeros((len(actions), *stages.allowed.shape))
    mass, arriving = stages.start, stages.moves.T
    for shares, own in zip(plan, actions, strict=True):
        shares[np.arange(len(own)), own] = mass
        mass = arriving @ shares.ravel()
    return plan.reshape(len(actions), -1)


def _checked(bandit: Bandit, stages: Stages, candidate: PrimalDual) -> PricedPlan:
    """With the solver's rounding taken out, and its duality gap or infeasibility as the error."""
    weights, unit = stages.weights, stages.reward_scale(candidate.plan)
    prices = candidate.subsidies.reshape(len(weights), -1)
    # Of a price and its unused budget one is 0, which an interior point only nears.
    unused = stages.budgets - stages.spent(candidate.plan)
    prices = np.where(prices <= unit * np.clip(unused, 0, BLUR), 0.0, prices)
    losses, values = _backward(stages, prices)
    paid = prices @ stages.budgets
    dual = weights[0] * stages.start @ values[0] + weights @ paid
    unit = unit or float(weights[0] * stages.start @ np.abs(values[0]) + weights @ paid)
    duality_gap = abs(dual - weights @ candidate.plan @ stages.rewards)
    infeasibility = optimal_plan.infeasibility(stages, candidate.plan)
    error = max(duality_gap / unit if duality_gap else 0.0, infeasibility)

    # Likewise of a loss and the share that takes it, one is 0.
    plan = candidate.plan.reshape(losses.shape)
    tolerance = ROUNDING * np.abs(values) + TIE * paid[:, None]
    losses[losses <= np.maximum(tolerance[..., None], unit * np.minimum(plan, BLUR))] = 0
    kept = np.where((losses == 0) | (plan > _STRAY), plan, 0)
    stray = (plan - kept).sum(axis=2)
    step, state = np.nonzero(stray)
    kept[step, state, losses[step, state].argmin(axis=1)] += stray[step, state]

    value = values[0] + stages.centre[bandit.type_of] / weights[0]
    return PricedPlan(
        bound=float(dual + bandit.shares @ stages.centre),
        prices=prices / stages.units,
        advantage=np.array(
            [advantage_over_first(*own) for own in zip(losses, tolerance, strict=True)]
        ),
        plan=kept,
        q_values=value[:, None] - losses[0],
        gain=weights[0] * np.bincount(bandit.type_of, bandit.initial * value),
        error=error if np.isfinite(error) and np.isfinite(value).all() else np.inf,
    )
