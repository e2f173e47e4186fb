"""An episode's linear programme by Mehrotra's interior-point method.

Each step is tied only to the next, so the normal equations are banded and an iteration costs
O(steps·S³). HiGHS misses that. Its own interior-point method takes up to 15 times as long and
often stops short of our tolerances, and its simplex method needs thousands of dense pivots where
the plan is often degenerate. The iterates also tend to the centre of the optimal set: a subsidy
that is not unique lies inside its range, and the plan splits every state that any optimum splits.

Shares and losses are those of their own step, without its weight, so that late steps are solved
as well as early ones. With costs and many types, `block_angular` solves the normal equations.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lipjax.solve.horizon import block_angular
from lipjax.solve.horizon.backward_induction import PrimalDual, Stages
from lipjax.solve.horizon.block_angular import Solver, banded_cholesky, banded_solve

QUICK_WORK, MOST_WORK = 3e8, 1e9  # up to which it is tried first, and at all
_MOST_ITERATIONS = 150
_PATIENCE = 6  # iterations without progress, once the error is below `_NEAR`
_STUCK = 30  # likewise at any error, where a trailing search can take over
_NEAR, _CONVERGED = 1e-8, 1e-14  # the worst step's error, in all arms and in the rewards' unit
_TO_THE_BOUNDARY, _CLEAR = 0.995, 0.9  # of the way, in a usual step and in a cautious one
_LAG = 0.8  # the power of a step's scale by which it trails the first
_BLOCKED, _LEAST_CENTRING = 0.3, 0.1


class _Iterate(NamedTuple):
    shares: np.ndarray  # [step, column]: the rows, then the unused budgets
    losses: np.ndarray  # [step, column]
    prices: np.ndarray  # [step, constraint]: each state's value, then the subsidy or the prices


class _BandedProgramme:
    """here·y_t − arriving·y_{t−1} = right_t, over the columns that are `live`.

    It keeps one step's constraints as dense blocks, unless it goes `by_type`. The sparse matrix of
    all steps, which HiGHS takes, would hide the band.
    """

    def __init__(self, stages: Stages, reached: np.ndarray, unit: float, by_type: bool) -> None:
        (count, size), n_resources = reached.shape, len(stages.budgets)
        constraints = stages.constraints()
        filling = sparse.eye_array(n_resources, size + n_resources, k=size)  # the unused budgets
        here = sparse.vstack([constraints.here, filling], format="csr").T
        arriving = sparse.vstack([constraints.arriving, 0 * filling], format="csr").T
        self.here = here if by_type else here.toarray(order="C")
        self.arriving = arriving if by_type else arriving.toarray(order="C")
        self.factorise = partial(block_angular.factorise, stages) if by_type else self._factorise
        self.right = np.zeros((count, size + n_resources))
        self.right[0, :size], self.right[:, size:] = stages.start, stages.budget
        unused = np.full((count, n_resources), stages.at_most)
        self.live = np.hstack([constraints.variables(reached), unused])
        self.rewards = np.append(stages.rewards / unit, np.zeros(n_resources))
        self.factor = stages.factor
        # With this scaling of the steps the normal equations are symmetric.
        self.scale = np.sqrt(stages.weights / stages.weights[0])[:, None]

    def balance(self, shares: np.ndarray) -> np.ndarray:
        """[step, constraint]: the constraints' matrix times the shares."""
        found = shares @ self.here.T
        found[1:] -= shares[:-1] @ self.arriving.T
        return found

    def charge(self, prices: np.ndarray) -> np.ndarray:
        """[step, column]: its transpose times the prices, with the next step's discounted."""
        found = prices @ self.here
        found[:-1] -= self.factor * prices[1:] @ self.arriving
        return np.where(self.live, found, 0)

    def _factorise(self, ratios: np.ndarray) -> Solver | None:
        """The normal equations, for shares ÷ losses."""
        count, size = self.right.shape
        here, onward = self.here, np.sqrt(self.factor) * self.arriving
        blocks = np.zeros((count, size, 3 * size))
        blocks[:, :, : 2 * size] = (here * ratios[:, None]) @ np.vstack([here, -onward]).T
        blocks[-1, :, size:] = 0
        blocks[1:, :, :size] += (onward * ratios[:-1, None]) @ onward.T
        factor = banded_cholesky(blocks)
        return None if factor is None else partial(banded_solve, factor)

    def newton_step(self, point: _Iterate, solver: Solver, change: np.ndarray) -> _Iterate:
        """Newton's step to feasibility that changes each share × loss by `change`."""
        dual = np.where(self.live, self.charge(point.prices) - self.rewards - point.losses, 0)
        ratios, prices = point.shares / point.losses, np.zeros_like(point.prices)
        shares = np.where(self.live, change / point.losses - ratios * dual, 0)
        for _ in range(2):  # the second pass mends the rounding of the first
            excess = (self.balance(point.shares + shares) - self.right) * self.scale
            more = solver(excess) / self.scale
            prices += more
            shares -= ratios * self.charge(more)
        return _Iterate(shares, dual + self.charge(prices), prices)

    def error(self, point: _Iterate) -> float:
        primal = np.abs(self.balance(point.shares) - self.right).max()
        dual = np.abs(self.charge(point.prices) - self.rewards - point.losses) * point.shares
        return float(max(primal, (dual + point.shares * point.losses).sum(axis=1).max()))


def work(reached: np.ndarray) -> int:
    return len(reached) * (int(reached.shape[1]) + 1) ** 3


def least_work(stages: Stages, reached: np.ndarray) -> float:
    """That of the quicker way to solve the normal equations."""
    several_types = sum(len(block.types) for block in stages.blocks) > 1
    return min(work(reached), block_angular.work(stages) if several_types else np.inf)


@np.errstate(all="ignore")  # what overflows fails the caller's check
def solve(
    stages: Stages,
    reached: np.ndarray,
    unit: float,
    by_type: bool = False,
    cautious: bool = False,
    trailing: bool = False,
) -> PrimalDual:
    """The best iterate. `unit` is the size of the rewards that matter.

    If `cautious`, a corrector that is soon blocked gives way to a plain step towards the centre.
    If `trailing`, light steps stay further from the boundary, where they could block the heavy
    ones. That takes about twice the iterations.
    """
    programme = _BandedProgramme(stages, reached, unit, by_type)
    live = programme.live
    losses = np.ones(live.shape) + np.abs(programme.rewards)
    shares = live / live.sum(axis=1, keepdims=True) / losses
    point = _Iterate(shares, losses, np.zeros_like(programme.right))
    lag = programme.scale**-_LAG if trailing else 1.0
    best, least, idle = point, np.inf, 0
    for _ in range(_MOST_ITERATIONS):
        solver = programme.factorise(point.shares / point.losses)
        if solver is None:
            break
        products = point.shares * point.losses
        predictor = programme.newton_step(point, solver, -products)
        trial = _moved(point, predictor, 1.0)
        centring = ((trial.shares * trial.losses).sum() / products.sum()) ** 3
        usual = (products / lag)[live].mean() * lag
        wanted = centring * usual - predictor.shares * predictor.losses
        corrector = programme.newton_step(point, solver, wanted - products)
        if cautious and min(_lengths(point, corrector, 1.0)) < _BLOCKED:
            centre = max(centring, _LEAST_CENTRING) * usual
            point = _moved(point, programme.newton_step(point, solver, centre - products), _CLEAR)
        else:
            point = _moved(point, corrector, _TO_THE_BOUNDARY)
        error = programme.error(point)
        idle = 0 if error < least / 2 else idle + 1
        if error < least:
            best, least = point, error
        stalled = least < _NEAR and idle >= _PATIENCE
        stalled |= cautious and not trailing and idle >= _STUCK
        if stalled or error <= _CONVERGED or np.isnan(error):
            break
    n_resources = len(stages.budgets)
    return PrimalDual(best.prices[:, -n_resources:].ravel() * unit, best.shares[:, :-n_resources])


def _lengths(point: _Iterate, direction: _Iterate, part: float) -> tuple[float, float]:
    """A whole step, or `part` of the way to where a share would be 0. Then the same for a loss."""

    def length(values: np.ndarray, change: np.ndarray) -> float:
        falling = change < 0
        return min(1.0, part * float((-values[falling] / change[falling]).min(initial=np.inf)))

    return length(point.shares, direction.shares), length(point.losses, direction.losses)


def _moved(point: _Iterate, direction: _Iterate, part: float) -> _Iterate:
    primal, dual = _lengths(point, direction, part)
    return _Iterate(
        point.shares + primal * direction.shares,
        point.losses + dual * direction.losses,
        point.prices + dual * direction.prices,
    )
