"""The relaxation's linear programme, which maximises Σ βᵗ r·y_t, by HiGHS's simplex method.

It starts from the basis of a guess, which leaves it few pivots. Step t's variables and constraints
are scaled by β^(t/2), so that the primal and the dual share the range of the weights, and late
steps stay above the solver's tolerances in both.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lipjax.solve.horizon.backward_induction import Guess, PrimalDual, Stages
from lipjax.solve.horizon.linear_programme import (
    COLD_START,
    WARM_START,
    LinearProgramme,
    is_solved,
)

if TYPE_CHECKING:
    import highspy

MOST_WORK = 5e9  # pivots × entries of the matrix: about a minute


class ScaledProgramme(NamedTuple):
    programme: LinearProgramme
    variables: np.ndarray  # bool [step, row]
    scale: np.ndarray  # [step]
    unit: float  # of the rewards
    n_resources: int

    @classmethod
    def of(cls, stages: Stages, reached: np.ndarray, unit: float) -> "ScaledProgramme":
        constraints, shrink = stages.constraints(), np.sqrt(stages.factor)
        scale = shrink ** np.arange(len(reached))
        cost = -np.outer(scale, stages.rewards) / unit
        programme = LinearProgramme.over_steps(
            constraints, reached, stages.start, cost, stages.budgets, stages.at_most, shrink
        )
        return cls(programme, constraints.variables(reached), scale, unit, len(stages.budgets))

    def basis(self, guess: Guess) -> "highspy.HighsBasis":
        import highspy

        basis, status = highspy.HighsBasis(), highspy.HighsBasisStatus
        used = guess.used[self.variables].tolist()
        basis.col_status = [status.kBasic if is_used else status.kLower for is_used in used]
        budgets = [status.kBasic if slack else status.kUpper for slack in guess.slack.tolist()]
        n_pairs = len(self.programme.lower) - len(budgets)
        basis.row_status = [status.kUpper] * n_pairs + budgets
        basis.valid, basis.alien = True, False
        return basis

    def unscaled(self, highs: "highspy.Highs") -> PrimalDual:
        solution, scales = highs.getSolution(), self.scale.repeat(self.n_resources)
        plan = np.zeros(self.variables.shape)
        plan[self.variables] = np.maximum(solution.col_value, 0)
        subsidies = -np.array(solution.row_dual[-len(scales) :]) * self.unit / scales
        return PrimalDual(subsidies, plan / self.scale[:, None])


def solutions(
    stages: Stages, reached: np.ndarray, unit: float, guess: Guess | None
) -> Iterator[PrimalDual]:
    """From the guess's basis and then afresh, for the caller to check, until the work is spent."""
    scaled = ScaledProgramme.of(stages, reached, unit)
    pivots_left = int(MOST_WORK / scaled.programme.matrix.nnz)
    for options in [WARM_START, COLD_START] if guess else [COLD_START]:
        if pivots_left < len(reached):  # it takes about one a step, or more
            return
        limit = min(pivots_left, 2**31 - 1)
        highs = scaled.programme.solver(options | {"simplex_iteration_limit": limit})
        if guess and options is WARM_START:
            highs.setBasis(scaled.basis(guess))
        highs.run()
        pivots_left -= highs.getInfo().simplex_iteration_count
        if is_solved(highs):
            yield scaled.unscaled(highs)
