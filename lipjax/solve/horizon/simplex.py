"""An episode's linear programme over the shares y[step, state, action], solved by HiGHS.

    maximise Σ βᵗ r·y_t    with    Σ_u y_t(x,u) = Σ y_{t−1}·p(x|·),    Σ_x y_t(x,1) = α or ≤ α

The simplex method starts from the basis of a guess, which leaves it few pivots. Step t's variables
and constraints are scaled by β^(t/2), so that the primal and the dual share the range of the
weights, and late steps stay above the solver's tolerances in both.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from lipjax import rows
from lipjax.solve.horizon.backward_induction import Answer, Guess, Stages

if TYPE_CHECKING:
    import highspy

MOST_WORK = 5e9  # pivots × entries of the matrix: about a minute
_TOLERANCE = 1e-10  # HiGHS's least, relative to all arms and to the rewards' unit
_Options = dict[str, bool | int | float | str]
_COMMON: _Options = {
    "output_flag": False,
    "primal_feasibility_tolerance": _TOLERANCE,
    "dual_feasibility_tolerance": _TOLERANCE,
    "small_matrix_value": 1e-12,
}
_FROM_A_BASIS: _Options = {
    "solver": "simplex",
    "presolve": "off",
    "simplex_dual_edge_weight_strategy": 1,  # Devex: steepest edges are slow to set up
    "simplex_scale_strategy": 0,
}
_AFRESH: _Options = {"solver": "simplex"}


class _Programme(NamedTuple):
    """Its constraints are the reachable (step, state) pairs, then each step's budget."""

    reached: np.ndarray  # bool [step, flat state]
    matrix: sparse.csc_array
    lower: np.ndarray
    upper: np.ndarray
    cost: np.ndarray
    scale: np.ndarray  # [step]
    unit: float  # of the rewards

    @classmethod
    def of(cls, stages: Stages, reached: np.ndarray, unit: float) -> "_Programme":
        count, size = reached.shape
        root = np.sqrt(stages.factor)
        scale = root ** np.arange(count)
        step, row = np.nonzero(reached.repeat(rows.N_ACTIONS, axis=1))
        number = reached.cumsum().reshape(count, size) - 1
        n_pairs, columns = number[-1, -1] + 1, np.arange(len(step))
        moves = stages.kernel[row[step < count - 1]].tocoo()
        acting = rows.is_active(row)
        entries = [
            (np.ones(len(step)), number[step, rows.state_of(row)], columns),
            (-root * moves.data, number[step[moves.row] + 1, moves.col], moves.row),
            (np.ones(len(step))[acting], n_pairs + step[acting], columns[acting]),
        ]
        data, places, own = (np.concatenate(part) for part in zip(*entries, strict=True))
        matrix = sparse.csc_array((data, (places, own)), shape=(n_pairs + count, len(step)))
        entering = np.zeros(n_pairs)
        entering[number[0, reached[0]]] = stages.start[reached[0]]
        budget = stages.budget * scale
        least = np.full(count, -np.inf) if stages.at_most else budget
        cost = -stages.rewards[row] * scale[step] / unit
        limits = np.append(entering, least), np.append(entering, budget)
        return cls(reached, matrix, *limits, cost, scale, unit)

    def solver(self, options: _Options) -> "highspy.Highs":
        import highspy

        highs, matrix, none = highspy.Highs(), self.matrix, np.zeros(0, np.int32)
        for option, value in (_COMMON | options).items():
            highs.setOptionValue(option, value)
        highs.addRows(len(self.lower), self.lower, self.upper, 0, none, none, np.zeros(0))
        count = len(self.cost)
        entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        highs.addCols(count, self.cost, np.zeros(count), np.full(count, np.inf), *entries)
        return highs

    def basis(self, used: np.ndarray, slack: np.ndarray) -> "highspy.HighsBasis":
        """From the rows that are `used` [step, row], and the budgets that are `slack` [step]."""
        import highspy

        basis, status = highspy.HighsBasis(), highspy.HighsBasisStatus
        basic = used[self.reached.repeat(rows.N_ACTIONS, axis=1)].tolist()
        basis.col_status = [status.kBasic if own else status.kLower for own in basic]
        budgets = [status.kBasic if own else status.kUpper for own in slack.tolist()]
        basis.row_status = [status.kUpper] * (len(self.lower) - len(slack)) + budgets
        basis.valid, basis.alien = True, False
        return basis

    def answer(self, highs: "highspy.Highs") -> Answer:
        solution, count = highs.getSolution(), len(self.scale)
        kept = self.reached.repeat(rows.N_ACTIONS, axis=1)
        plan = np.zeros(kept.shape)
        plan[kept] = np.maximum(solution.col_value, 0)
        subsidies = -np.array(solution.row_dual[-count:]) * self.unit / self.scale
        return Answer(subsidies, plan / self.scale[:, None])


def answers(stages: Stages, reached: np.ndarray, unit: float, first: Guess) -> Iterator[Answer]:
    """From the guess's basis and then afresh, for the caller to check. They end with the work."""
    programme = _Programme.of(stages, reached, unit)
    pivots = int(MOST_WORK / programme.matrix.nnz)
    for options in _FROM_A_BASIS, _AFRESH:
        if pivots < len(reached):  # it takes about one a step, or more
            return
        highs = programme.solver(options | {"simplex_iteration_limit": min(pivots, 2**31 - 1)})
        if options is _FROM_A_BASIS:
            highs.setBasis(programme.basis(first.used, first.slack))
        highs.run()
        pivots -= highs.getInfo().simplex_iteration_count
        if highs.getModelStatus().name == "kOptimal":
            yield programme.answer(highs)
