"""The relaxation under a horizon or a discount, where the budget holds on average at every step.

With one subsidy λ_t a step, the weights w_t, and Q as in `induction`,

    bound = min over λ of  w_0·Σ_x start(x)·max_u Q_0(x,u) − (1 − α)·Σ_t w_t·λ_t

Any λ gives a valid bound. An answer passes once a plan that keeps the budget earns that bound.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lipjax import rows
from lipjax.bandit import Bandit
from lipjax.errors import LipjaxError
from lipjax.solve.horizon import backward_induction, interior_point, simplex
from lipjax.solve.horizon.backward_induction import Answer, Stages
from lipjax.solve.tolerances import ACCURACY, EPS, TIE, USELESS, merge_ties

MAX_STEPS = 25_000  # a discount of 0.999
MAX_PAIRS = 500_000  # steps × states that can be reached at them
MAX_TRANSITIONS = 10**7  # out of those
MAX_ENTRIES = 10**7  # steps × all states
FELT = 1e-4  # of the first step's weight. Lighter steps decide no verdict
_WAY_OUT = (
    "Use a shorter horizon, a lower discount or fewer types. To schedule a large cohort, use a "
    "discount and --policy whittle"
)
_SOLVED = 1e-11  # an error that ends the search, relative to the rewards collected or to all arms
_ROUNDING = 64 * EPS  # of an index, relative to the values whose difference it is
_BLUR = 1e-6  # the most that a solver leaves of an index of 0, relative to the rewards collected
_SPLIT = 1e-9  # the least share of all arms that counts as taking an action


class HorizonSolution(NamedTuple):
    bound: float
    subsidies: np.ndarray  # [step]
    step_index: np.ndarray  # [step, flat state]
    plan: np.ndarray  # [step, flat state, action]
    q_values: np.ndarray  # [flat state, action], at step 0
    gain: np.ndarray  # [type]
    degenerate: np.ndarray  # the steps
    error: float  # of the bound, relative to the rewards that the plan collects


def check_size(bandit: Bandit) -> None:
    """Before anything of that size is built."""
    steps = bandit.criterion.n_steps
    _within(bandit, "steps", steps, MAX_STEPS)
    _within(bandit, "indices, one for each step and state", steps * bandit.n_states, MAX_ENTRIES)


def _within(bandit: Bandit, what: str, count: int, most: int) -> None:
    if count <= most:
        return
    raise LipjaxError(
        f"with {bandit.criterion}, the relaxation behind the bound and 'lip' has {count:,} {what}, "
        f"and its limit is {most:,}. {_WAY_OUT}"
    )


def solve(bandit: Bandit) -> HorizonSolution:
    stages = Stages.of(bandit)
    reached = stages.reachable()
    _within(bandit, "pairs of step and state", int(reached.sum()), MAX_PAIRS)
    widths = rows.by_state(np.diff(stages.kernel.indptr))
    _within(bandit, "transitions", int(reached.sum(axis=0) @ widths), MAX_TRANSITIONS)
    best: HorizonSolution | None = None
    for answer, is_last_word in _answers(stages, reached):
        found = _read(bandit, stages, answer)
        if found.error <= _SOLVED and (is_last_word or not len(found.degenerate)):
            return found
        if best is None or found.error < best.error:
            best = found
        if is_last_word and best.error <= _SOLVED:
            break
    assert best is not None
    if not best.error <= ACCURACY and interior_point.work(reached) > interior_point.MOST_WORK:
        raise LipjaxError(
            f"with {bandit.criterion}, the relaxation behind the bound and 'lip' has "
            f"{len(reached):,} steps of {bandit.n_states:,} states, and was not solved within its "
            f"limit on work. {_WAY_OUT}"
        )
    if not best.error < USELESS:
        raise LipjaxError(
            f"with {bandit.criterion}, the relaxation cannot be solved in double precision. Narrow "
            f"the range of the rewards"
        )
    return best


def _answers(stages: Stages, reached: np.ndarray) -> Iterator[tuple[Answer, bool]]:
    """By ever slower methods. Each comes with whether its degeneracy is the last word: the centre
    of the optimal plans may be free of a guess's."""
    first, small = (
        backward_induction.guess(stages, reached),
        interior_point.work(reached) <= interior_point.QUICK_WORK,
    )
    yield Answer(first.subsidies, first.plan), not small
    unit = stages.size(first.plan) or 1.0
    if small:
        yield interior_point.solve(stages, reached, unit), True
    for answer in simplex.answers(stages, reached, unit, first):
        yield answer, True
    if not small and interior_point.work(reached) <= interior_point.MOST_WORK:
        yield interior_point.solve(stages, reached, unit), True


@np.errstate(all="ignore")  # what overflows fails its check
def _read(bandit: Bandit, stages: Stages, answer: Answer) -> HorizonSolution:
    weights, unit = stages.weights, stages.size(answer.plan)
    subsidies = np.maximum(answer.subsidies, 0) if stages.at_most else answer.subsidies
    unused = stages.budget - answer.plan[:, rows.ACTIVE].sum(axis=1)
    # Of a share and its loss one is 0, and an interior point leaves the smaller of them over.
    worthless = np.abs(subsidies) <= TIE * unit
    if stages.at_most:
        worthless |= subsidies <= unit * np.minimum(unused, _BLUR)
    subsidies = np.where(worthless, 0.0, subsidies)
    values = backward_induction.backward(stages, subsidies)
    dual = weights[0] * stages.start @ values.first - (1 - stages.budget) * weights @ subsidies
    if not unit:
        unit = float(weights[0] * stages.start @ values.size[0])
    missing = abs(dual - weights @ answer.plan @ stages.rewards)
    error = max(missing / unit if missing else 0.0, _infeasibility(stages, answer.plan))

    plan = answer.plan.reshape(*values.step_index.shape, rows.N_ACTIONS)
    against = np.where(values.step_index > 0, plan[..., 0], plan[..., 1])
    tolerance = _ROUNDING * values.size + TIE * (
        np.abs(values.step_index) + np.abs(subsidies)[:, None]
    )
    index = np.where(
        np.abs(values.step_index) <= unit * np.minimum(against, _BLUR), 0.0, values.step_index
    )
    index = np.array([merge_ties(*step) for step in zip(index, tolerance, strict=True)])
    mass = plan.sum(axis=2)
    active = np.where(index == 0, plan[..., 1], np.where(index > 0, mass, 0))
    plan = np.stack([mass - active, active], axis=2)

    value = values.first + stages.centre[bandit.type_of] / weights[0]
    found = HorizonSolution(
        bound=float(dual + bandit.shares @ stages.centre),
        subsidies=subsidies,
        step_index=index,
        plan=plan,
        q_values=value[:, None] - np.maximum(np.outer(index[0], [1, -1]), 0),
        gain=weights[0] * np.bincount(bandit.type_of, bandit.initial * value),
        degenerate=_degenerate(stages, plan),
        error=error if np.isfinite(error) and np.isfinite(value).all() else np.inf,
    )
    for part in found:
        if isinstance(part, np.ndarray):
            part.flags.writeable = False
    return found


def _infeasibility(stages: Stages, plan: np.ndarray) -> float:
    """The weighted share of all arms by which a plan misses the budget or the arms' moves."""
    arriving = np.vstack([stages.start, (stages.moves.T @ plan[:-1].T).T])
    excess = plan[:, rows.ACTIVE].sum(axis=1) - stages.budget
    over = np.maximum(excess, 0) if stages.at_most else np.abs(excess)
    return float(stages.weights @ (over + np.abs(rows.by_state(plan) - arriving).sum(axis=1)))


def _degenerate(stages: Stages, plan: np.ndarray) -> np.ndarray:
    """The steps at which the budget ends exactly between two states, so that none can take up the
    noise of the counts (Zhang and Frazier, arXiv:2107.11853). Step 0 has no noise."""
    free = (plan.min(axis=2) > _SPLIT).any(axis=1)
    if stages.at_most:
        free |= plan[..., 1].sum(axis=1) < stages.budget - _SPLIT
    free[0] = True
    return np.flatnonzero(~free & (stages.weights >= FELT * stages.weights[0]))
