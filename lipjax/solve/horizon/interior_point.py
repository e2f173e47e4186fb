"""An episode's linear programme by Mehrotra's interior-point method.

Each step is tied only to the next, so the normal equations are banded and an iteration costs
O(steps·S³). HiGHS misses that. Its own interior-point method takes up to 15 times as long and
often stops short of our tolerances, and its simplex method needs thousands of dense pivots where
the plan is often degenerate. The iterates also tend to the centre of the optimal set: a subsidy
that is not unique lies inside its range, and the plan splits every state that any optimum splits.

Shares and losses are those of their own step, without its weight, so that late steps are solved
as well as early ones.
"""

from typing import NamedTuple

import numpy as np

from lipjax.solve.horizon.backward_induction import PrimalDual, Stages
from lipjax.solve.horizon.linear_programme import StepConstraints

QUICK_WORK, MOST_WORK = 3e8, 1e9  # up to which it is tried first, and at all
_MOST_ITERATIONS = 150
_PATIENCE = 6  # iterations without progress, once the error is below `_NEAR`
_NEAR, _CONVERGED = 1e-8, 1e-14  # the worst step's error, in all arms and in the rewards' unit
_TO_THE_BOUNDARY = 0.995
_RIDGES = (1e-15, 1e-13, 1e-10)  # of the diagonal, tried in turn where the equations are singular


class _Iterate(NamedTuple):
    shares: np.ndarray  # [step, column]: the rows, then the unused slots
    losses: np.ndarray  # [step, column]
    prices: np.ndarray  # [step, constraint]: each state's value, then the subsidy


class _BandedProgramme:
    """here·y_t − arriving·y_{t−1} = right_t, over the columns that are `live`.

    It keeps one step's constraints as dense blocks. The sparse matrix of all steps, which HiGHS
    takes, would hide the band.
    """

    def __init__(self, stages: Stages, reached: np.ndarray, unit: float) -> None:
        count, size = reached.shape
        constraints = StepConstraints.of(stages.kernel)
        self.here, self.arriving = np.zeros((2, size + 1, len(stages.rewards) + 1))
        self.here[:, :-1] = constraints.here.T.toarray()
        self.here[size, -1] = 1  # the unused slots fill up the budget
        self.arriving[:, :-1] = constraints.arriving.T.toarray()
        self.right = np.zeros((count, size + 1))
        self.right[0, :size], self.right[:, size] = stages.start, stages.budget
        unused = np.full((count, 1), stages.at_most)
        self.live = np.hstack([constraints.variables(reached), unused])
        self.rewards, self.factor = np.append(stages.rewards / unit, 0), stages.factor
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

    def cholesky(self, ratios: np.ndarray) -> np.ndarray | None:
        """The banded Cholesky factor of the normal equations, for shares ÷ losses."""
        from scipy.linalg import LinAlgError, cholesky_banded

        count, size = self.right.shape
        here, onward = self.here, np.sqrt(self.factor) * self.arriving
        # [step, column, row from the step's first on]. The zeros let a shear make the band.
        blocks = np.zeros((count, size, 3 * size))
        blocks[:, :, : 2 * size] = (here * ratios[:, None]) @ np.vstack([here, -onward]).T
        blocks[-1, :, size:] = 0
        blocks[1:, :, :size] += (onward * ratios[:-1, None]) @ onward.T
        step, column, row = blocks.strides
        sheared = np.lib.stride_tricks.as_strided(
            blocks, (count, size, 2 * size), (step, column + row, row)
        )
        band = sheared.reshape(count * size, -1).T
        diagonal = np.where(band[0] > 0, band[0], 1)
        for ridge in _RIDGES:
            band[0] = diagonal * (1 + ridge)
            try:
                return np.asarray(cholesky_banded(band, lower=True, check_finite=False))
            except LinAlgError:
                continue
        return None

    def newton_step(self, point: _Iterate, factor: np.ndarray, change: np.ndarray) -> _Iterate:
        """Newton's step to feasibility that changes each share × loss by `change`."""
        from scipy.linalg import cho_solve_banded

        dual = np.where(self.live, self.charge(point.prices) - self.rewards - point.losses, 0)
        ratios, prices = point.shares / point.losses, np.zeros_like(point.prices)
        shares = np.where(self.live, change / point.losses - ratios * dual, 0)
        for _ in range(2):  # the second pass mends the rounding of the first
            excess = (self.balance(point.shares + shares) - self.right) * self.scale
            more = cho_solve_banded((factor, True), excess.ravel(), check_finite=False)
            more = more.reshape(prices.shape) / self.scale
            prices += more
            shares -= ratios * self.charge(more)
        return _Iterate(shares, dual + self.charge(prices), prices)

    def error(self, point: _Iterate) -> float:
        primal = np.abs(self.balance(point.shares) - self.right).max()
        dual = np.abs(self.charge(point.prices) - self.rewards - point.losses) * point.shares
        return float(max(primal, (dual + point.shares * point.losses).sum(axis=1).max()))


def work(reached: np.ndarray) -> int:
    return len(reached) * (int(reached.shape[1]) + 1) ** 3


@np.errstate(all="ignore")  # what overflows fails the caller's check
def solve(stages: Stages, reached: np.ndarray, unit: float) -> PrimalDual:
    """The best iterate. `unit` is the size of the rewards that matter."""
    programme = _BandedProgramme(stages, reached, unit)
    live = programme.live
    losses = np.ones(live.shape) + np.abs(programme.rewards)
    shares = live / live.sum(axis=1, keepdims=True) / losses
    point = _Iterate(shares, losses, np.zeros_like(programme.right))
    best, least, idle = point, np.inf, 0
    for _ in range(_MOST_ITERATIONS):
        factor = programme.cholesky(point.shares / point.losses)
        if factor is None:
            break
        products = point.shares * point.losses
        predictor = programme.newton_step(point, factor, -products)
        trial = _moved(point, predictor, 1.0)
        centring = ((trial.shares * trial.losses).sum() / products.sum()) ** 3
        wanted = centring * products[live].mean() - predictor.shares * predictor.losses
        corrector = programme.newton_step(point, factor, wanted - products)
        point = _moved(point, corrector, _TO_THE_BOUNDARY)
        error = programme.error(point)
        idle = 0 if error < least / 2 else idle + 1
        if error < least:
            best, least = point, error
        stalled = least < _NEAR and idle >= _PATIENCE
        if stalled or error <= _CONVERGED or np.isnan(error):
            break
    return PrimalDual(best.prices[:, -1] * unit, best.shares[:, :-1])


def _moved(point: _Iterate, direction: _Iterate, part: float) -> _Iterate:
    """A whole step, or `part` of the way to where a share or a loss would be 0."""

    def length(values: np.ndarray, change: np.ndarray) -> float:
        falling = change < 0
        return min(1.0, part * float((-values[falling] / change[falling]).min(initial=np.inf)))

    primal, dual = length(point.shares, direction.shares), length(point.losses, direction.losses)
    return _Iterate(
        point.shares + primal * direction.shares,
        point.losses + dual * direction.losses,
        point.prices + dual * direction.prices,
    )
