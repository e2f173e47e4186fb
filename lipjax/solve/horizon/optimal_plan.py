"""The relaxation under a horizon or a discount, where the budget holds on average at every step.

With one subsidy λ_t a step, the weights w_t, and Q as in `backward_induction`,

    bound = min over λ of  w_0·Σ_x start(x)·max_u Q_0(x,u) − (1 − α)·Σ_t w_t·λ_t

Any λ gives a valid bound. An answer passes once a plan that keeps the budget earns that bound.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lipjax import rows
from lipjax.bandit import Bandit
from lipjax.errors import LipjaxError
from lipjax.solve.horizon import backward_induction, degeneracy, interior_point, simplex
from lipjax.solve.horizon.backward_induction import PrimalDual, Stages, StepValues
from lipjax.solve.tolerances import ACCURACY, EPS, TIE, USELESS, merge_ties

MAX_STEPS = 25_000  # a discount of 0.999
MAX_PAIRS = 500_000  # steps × states that can be reached at them
MAX_TRANSITIONS = 10**7  # out of those
MAX_ENTRIES = 10**7  # steps × all states
FELT = 1e-4  # of the first step's weight. Lighter steps decide no verdict
SOLVED = 1e-11  # an error that ends the search, relative to the rewards collected or to all arms
ROUNDING = 64 * EPS  # of an index, relative to the values whose difference it is
BLUR = 1e-6  # the most that a solver leaves of an index of 0, relative to the rewards collected


class HorizonSolution(NamedTuple):
    bound: float
    subsidies: np.ndarray  # [step]
    step_index: np.ndarray  # [step, flat state]
    plan: np.ndarray  # [step, flat state, action]
    q_values: np.ndarray  # [flat state, action], at step 0
    gain: np.ndarray  # [type]
    error: float  # of the bound, relative to the rewards that the plan collects
    degenerate: np.ndarray = np.zeros(0, int)  # the steps, which only the chosen plan is tested for


def check_size(bandit: Bandit) -> None:
    """Before anything of that size is built."""
    steps = bandit.criterion.n_steps
    _within(bandit, "steps", steps, MAX_STEPS)
    _within(bandit, "indices, one for each step and state", steps * bandit.n_states, MAX_ENTRIES)


def _way_out(bandit: Bandit) -> str:
    cohort = ". To schedule a large cohort, use a discount and --policy whittle"
    return "Use a shorter horizon, a lower discount or fewer types" + cohort * (
        not bandit.has_costs
    )


def _within(bandit: Bandit, what: str, count: int, most: int) -> None:
    if count <= most:
        return
    raise LipjaxError(
        f"with {bandit.criterion}, the relaxation behind the bound and 'lip' has {count:,} {what}, "
        f"and its limit is {most:,}. {_way_out(bandit)}"
    )


def reachable_within_limits(bandit: Bandit, stages: Stages) -> np.ndarray:
    reached = stages.reachable()
    _within(bandit, "pairs of step and state", int(reached.sum()), MAX_PAIRS)
    widths = rows.by_state(np.diff(stages.kernel.indptr), bandit.n_actions)
    _within(bandit, "transitions", int(reached.sum(axis=0) @ widths), MAX_TRANSITIONS)
    return reached


def refuse_if_useless(bandit: Bandit, error: float, work: float) -> None:
    """For the least `error` of any method, where the interior-point method would take `work`."""
    if not error <= ACCURACY and work > interior_point.MOST_WORK:
        raise LipjaxError(
            f"with {bandit.criterion}, the relaxation behind the bound and 'lip' has "
            f"{bandit.criterion.n_steps:,} steps of {bandit.n_states:,} states, and was not solved "
            f"within its limit on work. {_way_out(bandit)}"
        )
    if not error < USELESS:
        raise LipjaxError(
            f"with {bandit.criterion}, the relaxation cannot be solved in double precision. Narrow "
            f"the range of the rewards"
        )


def solve(bandit: Bandit) -> HorizonSolution:
    stages = Stages.of(bandit)
    reached = reachable_within_limits(bandit, stages)
    best = _best(bandit, stages, reached)
    refuse_if_useless(bandit, best.error, interior_point.work(reached))
    felt = _felt_steps(stages)
    degenerate = degeneracy.degenerate_steps(
        stages, best.plan[felt], best.step_index[felt], best.subsidies[felt]
    )
    solution = best._replace(degenerate=degenerate)
    for part in solution:
        if isinstance(part, np.ndarray):
            part.flags.writeable = False
    return solution


def _felt_steps(stages: Stages) -> slice:
    return slice(np.count_nonzero(stages.weights >= FELT * stages.weights[0]))


def _best(bandit: Bandit, stages: Stages, reached: np.ndarray) -> HorizonSolution:
    """The first candidate that is accurate and cannot be bettered, or else the most accurate."""
    best: HorizonSolution | None = None
    for candidate, is_last_word in _candidates(stages, reached):
        found = _checked(bandit, stages, candidate)
        unsplit = degeneracy.unsplit_steps(stages, found.plan[_felt_steps(stages)])
        final = is_last_word or not unsplit.any()
        if final and found.error <= SOLVED:
            return found
        if best is None or found.error < best.error:
            best = found
        if is_last_word and best.error <= SOLVED:
            break
    assert best is not None
    return best


def _candidates(stages: Stages, reached: np.ndarray) -> Iterator[tuple[PrimalDual, bool]]:
    """By ever slower methods. Each comes with whether its degeneracy is the last word: the centre
    of the optimal plans may be free of a guess's."""
    guess = backward_induction.guess(stages, reached)
    work = interior_point.work(reached)
    small = work <= interior_point.QUICK_WORK
    yield PrimalDual(guess.subsidies, guess.plan), not small
    unit = stages.reward_scale(guess.plan) or 1.0
    if small:
        yield interior_point.solve(stages, reached, unit), True
    for solution in simplex.solutions(stages, reached, unit, guess):
        yield solution, True
    if not small and work <= interior_point.MOST_WORK:
        yield interior_point.solve(stages, reached, unit), True


@np.errstate(all="ignore")  # what overflows fails its check
def _checked(bandit: Bandit, stages: Stages, candidate: PrimalDual) -> HorizonSolution:
    """With the solver's rounding taken out, and its duality gap or infeasibility as the error."""
    weights, unit = stages.weights, stages.reward_scale(candidate.plan)
    subsidies = _rounded_subsidies(stages, candidate, unit)
    values = backward_induction.backward(stages, subsidies)
    dual = weights[0] * stages.start @ values.first - (1 - stages.budget) * weights @ subsidies
    if not unit:
        unit = float(weights[0] * stages.start @ values.size[0])
    duality_gap = abs(dual - weights @ candidate.plan @ stages.rewards)
    error = max(duality_gap / unit if duality_gap else 0.0, infeasibility(stages, candidate.plan))

    plan = candidate.plan.reshape(*values.step_index.shape, rows.N_ACTIONS)
    index = _rounded_index(values, subsidies, plan, unit)
    mass = plan.sum(axis=2)
    active = np.select([index == 0, index > 0], [plan[..., 1], mass])
    plan = np.stack([mass - active, active], axis=2)

    value = values.first + stages.centre[bandit.type_of] / weights[0]
    return HorizonSolution(
        bound=float(dual + bandit.shares @ stages.centre),
        subsidies=subsidies,
        step_index=index,
        plan=plan,
        q_values=value[:, None] - np.maximum(np.outer(index[0], [1, -1]), 0),
        gain=weights[0] * np.bincount(bandit.type_of, bandit.initial * value),
        error=error if np.isfinite(error) and np.isfinite(value).all() else np.inf,
    )


def _rounded_subsidies(stages: Stages, candidate: PrimalDual, unit: float) -> np.ndarray:
    """[step]. Of a subsidy and its unused slots one is 0, which an interior point only nears."""
    subsidies = candidate.subsidies
    negligible = np.abs(subsidies) <= TIE * unit
    if stages.at_most:
        unused = stages.budget - candidate.plan[:, rows.ACTIVE].sum(axis=1)
        negligible |= subsidies <= unit * np.clip(unused, 0, BLUR)
    return np.where(negligible, 0.0, subsidies)


def _rounded_index(
    values: StepValues, subsidies: np.ndarray, plan: np.ndarray, unit: float
) -> np.ndarray:
    """[step, flat state]. Likewise of an index and the share that acts against it, one is 0."""
    size = np.abs(values.step_index)
    against = np.where(values.step_index > 0, plan[..., 0], plan[..., 1])
    index = np.where(size <= unit * np.minimum(against, BLUR), 0.0, values.step_index)
    tolerance = ROUNDING * values.size + TIE * (size + np.abs(subsidies)[:, None])
    return np.array([merge_ties(*step) for step in zip(index, tolerance, strict=True)])


def infeasibility(stages: Stages, plan: np.ndarray) -> float:
    """The weighted share of all arms by which a plan misses the budget or the arms' moves."""
    arriving = np.vstack([stages.start, (stages.moves.T @ plan[:-1].T).T])
    excess = stages.spent(plan) - stages.budget
    over = (np.maximum(excess, 0) if stages.at_most else np.abs(excess)).sum(axis=1)
    present = rows.by_state(plan, stages.allowed.shape[1])
    return float(stages.weights @ (over + np.abs(present - arriving).sum(axis=1)))
