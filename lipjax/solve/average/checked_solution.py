"""The relaxation's numbers, each checked, and solved again in higher precision where that fails.

All types start in double precision. A type is *promoted* to ball arithmetic if one of its chains is
nearly reducible, or if the estimated error of its index, its Q-values or the subsidy is too large
for its own scale. The search then starts again, with the other types still in double precision. A
type that is too large to promote stays, and its error is reported.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lipjax.bandit import Bandit
from lipjax.errors import LipjaxError
from lipjax.solve.average.dual import FLAT, SAME_GAIN, Breakpoint, Dual, SupportingLine
from lipjax.solve.average.occupation_measure import optimal_measure, shortfall
from lipjax.solve.average.subproblems import (
    Number,
    Subproblem,
    find_anchors,
    split_by_precision,
    uneven_gain_error,
)
from lipjax.solve.markov.policy_iteration import (
    OptimalValues,
    PrecisionLoss,
    TooFewBits,
    action_losses,
    at_subsidy,
)
from lipjax.solve.multiprecision import work_limits
from lipjax.solve.multiprecision.promotion import promoted
from lipjax.solve.progress import Progress
from lipjax.solve.tolerances import (
    ACCURACY,
    EPS,
    TIE,
    USELESS,
    effective_reward,
    merge_ties,
    tie_tolerance,
)

if TYPE_CHECKING:
    from lipjax.solve.multiprecision.ball_policy_iteration import BallMdp

_SPLIT = 64 * EPS  # how far rounded probabilities split a tie, relative to a typical reward
_MIDDLE = 1e-13  # a midpoint this near to zero is zero, relative to the length of its interval


class AverageSolution(NamedTuple):
    bound: float
    subsidy: float
    subsidy_range: tuple[float, float]
    gain: np.ndarray  # [type]
    flat_index: np.ndarray  # [flat state]
    q_values: np.ndarray  # [flat state, action]
    occupation: np.ndarray  # [flat state, action]
    error: np.ndarray  # [type]: the estimated error, relative to each result's own scale
    anchors: np.ndarray  # [type]: a state of the class that no action leaves
    unichain: np.ndarray  # [type]: whether the optimal policy that gave Q has one closed class


class _Precisions:
    """Which types are solved in which precision."""

    def __init__(self, bandit: Bandit) -> None:
        self.precise: dict[int, BallMdp] = {}
        self.last_resort: set[int] = set()
        self._bandit, self._bits, self._work = bandit, 0, 0
        for block in bandit.blocks:
            if block.flat.shape[1] >= work_limits.SPARSE_FROM:
                for k in block.types.tolist():
                    self._move(k, work_limits.dense_work(block.flat.shape[1]))

    def _move(self, k: int, most: float) -> bool:
        arm = promoted(self._bandit.arms[k], min(most, work_limits.RELAX_WORK - self._work))
        if arm is None:
            return False
        self.precise[k] = arm
        self._work += arm.work
        self._bits = max(self._bits, arm.bits)
        return True

    def promote(self, types: list[int]) -> None:
        for k in types:
            if not self._move(k, work_limits.RELAX_WORK):
                self.last_resort.add(k)

    def double_the_bits(self) -> None:
        self._bits *= 2
        if self._bits > work_limits.MOST_BITS:
            hardest = max(self.precise.values(), key=lambda arm: arm.bits)
            raise LipjaxError(work_limits.out_of_bits(hardest.name))

    def arithmetic(self) -> AbstractContextManager[None]:
        if not self.precise:
            return nullcontext()
        from lipjax.solve.multiprecision.ball_policy_iteration import precision

        return precision(self._bits)


@np.errstate(all="ignore")  # what overflows fails its check
def solve(bandit: Bandit) -> AverageSolution:
    anchors = find_anchors(bandit)
    precisions = _Precisions(bandit)
    with Progress() as progress:
        while True:
            parts = split_by_precision(
                bandit, anchors, precisions.precise, precisions.last_resort, progress
            )
            movable = np.ones(len(bandit.arms), bool)
            movable[[*precisions.precise, *precisions.last_resort]] = False
            try:
                with precisions.arithmetic():
                    return _solve_checked(
                        Dual(bandit, parts), anchors, _RelativeErrors(bandit, movable)
                    )
            except PrecisionLoss as loss:
                precisions.promote(loss.types)
            except TooFewBits:
                precisions.double_the_bits()


def accuracy_note(bandit: Bandit, solution: AverageSolution) -> list[str]:
    """A warning, if a type that is too large for higher precision has failed its checks."""
    error = solution.error.max()
    if not error > ACCURACY:
        return []
    consequence = f"its index and the bound may be off by {error:.0e} of their size"
    return [work_limits.too_large(bandit.arms[solution.error.argmax()], consequence)]


class _RelativeErrors:
    """The largest error of each type so far, relative to the scale of the result that has it."""

    def __init__(self, bandit: Bandit, movable: np.ndarray) -> None:
        self.relative = np.zeros(len(bandit.arms))
        self._bandit, self._movable = bandit, movable

    def add(self, types: np.ndarray, relative: np.ndarray | float) -> None:
        self.relative[types] = np.maximum(self.relative[types], relative)

    def promote(self, which: np.ndarray) -> None:
        types = np.flatnonzero(which & self._movable)
        if len(types):
            raise PrecisionLoss(types)

    def check(self) -> None:
        self.promote(~(self.relative <= ACCURACY))
        if not self.relative.max() < USELESS:
            arm = self._bandit.arms[self.relative.argmax()]
            raise LipjaxError(work_limits.too_large(arm, "its relaxation cannot be solved"))


def _solve_checked(dual: Dual, anchors: np.ndarray, errors: _RelativeErrors) -> AverageSolution:
    bandit = dual.bandit
    left = dual.breakpoint_at(-FLAT)
    right = left if left.high.slope > FLAT else dual.breakpoint_at(FLAT)
    first, last = _subsidy_range(dual, left, right)
    slack = bandit.at_most and float(right.subsidy) < 0
    exact = first
    if first < last:
        exact = (first + last) / 2
        if abs(float(exact)) < _MIDDLE * float(last - first):
            exact = 0.0
    line = dual.solve(exact, left.high)
    subsidy = float(exact)
    optima = _optimal_values(dual, line, exact, errors)
    errors.check()  # before the subsidy's error, which one bad type would bring on the others

    subsidy_error = 0.0
    for end in [left] if right is left else [left, right]:
        if bandit.at_most and float(end.subsidy) + end.error < 0:
            continue  # the subsidy is held at 0, wherever exactly this end lies
        at_end = optima
        if end.subsidy is not exact:
            at_end = _optimal_values(dual, end.optimal, end.subsidy, errors)
        errors.add(np.flatnonzero(end.marginal), _subsidy_error(dual, at_end, end))
        subsidy_error = max(subsidy_error, end.error)
    errors.check()
    _check_one_gain(dual, line, optima, subsidy, errors)

    gain, index, q_values = _indices(dual, optima, subsidy, subsidy_error, anchors)
    finite = np.isfinite(q_values).all(axis=1)
    if not finite.all():
        k = bandit.type_of[finite.argmin()]
        raise LipjaxError(work_limits.overflows(bandit.arms[k].name))
    occupation = optimal_measure(dual, left, line, index, subsidy, slack)
    missing = shortfall(dual, occupation, line, subsidy)
    if not missing <= ACCURACY:
        errors.add(np.arange(len(bandit.arms)), missing)
        errors.check()
    bound = dual.value(line, subsidy)
    if abs(bound) <= bandit.shares @ at_subsidy(line.error, abs(subsidy)):
        bound = 0.0
    ends = float(first), float(last)
    if first is last and abs(subsidy) <= subsidy_error:
        subsidy, ends = 0.0, (0.0, 0.0)
    for array in gain, index, q_values, occupation:
        array.flags.writeable = False
    unichain = np.empty(len(bandit.arms), bool)
    for part, optimum in zip(dual.parts, optima, strict=True):
        unichain[part.types] = optimum.unichain
    return AverageSolution(
        bound, subsidy, ends, gain, index, q_values, occupation, errors.relative, anchors, unichain
    )


def _subsidy_range(dual: Dual, left: Breakpoint, right: Breakpoint) -> tuple[Number, Number]:
    """The subsidies that minimise the dual."""
    first, last = (_admissible(end.subsidy, dual.bandit.at_most) for end in (left, right))
    if not first < last:
        return first, first
    flat = dual.solve((first + last) / 2, left.high)
    first = dual.narrow(first, last, flat)
    return first, dual.narrow(last, first, flat)


def _admissible(subsidy: Number, at_most: bool) -> Number:
    """A ball that holds zero counts as zero, and so does a negative subsidy under "at most"."""
    if subsidy > 0 or (subsidy < 0 and not at_most):
        return subsidy
    return 0.0


def _relative(error: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return np.where(error == 0, 0, error / scale)


def _least_scale(part: Subproblem, optimum: OptimalValues, subsidy: float) -> np.ndarray:
    """[type, 1]: the subsidy and a typical reward, which every result's scale includes."""
    typical = effective_reward(part.typical, optimum.gain[:, 0] - part.centre, part.rarest)
    return abs(subsidy) + typical[:, None]


def _optimal_values(
    dual: Dual, line: SupportingLine, subsidy: Number, errors: _RelativeErrors
) -> list[OptimalValues]:
    """Each part's results, with their errors noted."""
    optima = []
    for part, solved in zip(dual.parts, line.solved, strict=True):
        optimum = part.optimal_values(solved, subsidy)
        floor = _least_scale(part, optimum, float(subsidy))
        of_index = _relative(optimum.error, np.abs(optimum.advantage) + floor)
        # The first value is 0 by definition, and has no error.
        values = np.abs(optimum.value[:, 1:]) + floor
        of_value = _relative(optimum.value_error[:, None], values)
        errors.add(part.types, np.hstack([of_index, of_value]).max(axis=1))
        optima.append(optimum)
    return optima


def _subsidy_error(dual: Dual, optima: list[OptimalValues], end: Breakpoint) -> float:
    """The most that the subsidy's error does to itself or to any index, relative to its scale."""
    if end.error == 0:
        return 0.0
    size = abs(float(end.subsidy))
    worst = []
    for part, optimum in zip(dual.parts, optima, strict=True):
        floor = _least_scale(part, optimum, size)
        moved = end.error * np.abs(optimum.slope)
        # A type whose rewards are all equal has no scale of its own.
        scale = np.where(part.typical[:, None] > 0, np.abs(optimum.advantage) + floor, np.inf)
        worst.append(_relative(moved, scale).max())
        own = floor[end.marginal[part.types]]
        worst.append(end.error / own.max() if len(own) else 0.0)
    return float(np.max(worst))


def _check_one_gain(
    dual: Dual,
    line: SupportingLine,
    optima: list[OptimalValues],
    subsidy: float,
    errors: _RelativeErrors,
) -> None:
    bandit = dual.bandit
    uneven = np.zeros(len(bandit.arms), bool)
    for part, optimum in zip(dual.parts, optima, strict=True):
        gain = optimum.gain - part.centre[:, None]
        size = np.abs(gain).max(axis=1) + abs(subsidy) + part.typical
        uneven[part.types] = np.ptp(gain, axis=1) > SAME_GAIN * size
    if not uneven.any():
        return
    k = int(uneven.argmax())
    errors.promote(np.arange(len(uneven)) == k)
    raise uneven_gain_error(bandit, uneven, dual.policy(line))


def _indices(
    dual: Dual,
    optima: list[OptimalValues],
    subsidy: float,
    subsidy_error: float,
    anchors: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The gain of each type, and the index and Q over flat states."""
    bandit = dual.bandit
    gain, value, index, tolerance = np.empty((4, bandit.n_states))
    for part, optimum in zip(dual.parts, optima, strict=True):
        gain[part.flat] = optimum.gain
        value[part.flat] = optimum.value
        index[part.flat] = optimum.advantage
        own = tie_tolerance(bandit.rewards[part.flat], optimum.advantage) + optimum.error
        own += TIE * abs(subsidy) + _SPLIT * _least_scale(part, optimum, 0)
        if subsidy_error:
            own += subsidy_error * np.abs(optimum.slope)
        tolerance[part.flat] = own
    index = merge_ties(index, tolerance)
    return gain[bandit.offsets[:-1] + anchors], index, value[:, None] - action_losses(index)
