"""The linear programme over the shares y[step, state, action], and the set-up of HiGHS.

    Σ_u y_t(x,u) = Σ y_{t−1}·p(x|·)        Σ y_t(x,u)·cost_k(x,u) = α_k, or ≤ α_k

The relaxation and LP-update both solve it, each for an objective of its own. There may be any
number of actions, with state x under action u as the kernel's row x·actions + u.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

if TYPE_CHECKING:
    import highspy

HighsOptions = dict[str, bool | int | float | str]

# HiGHS's least. Its default of 1e-7 would hide the noise of the counts once N is large.
TOLERANCE = 1e-10
_ALWAYS: HighsOptions = {
    "output_flag": False,
    "solver": "simplex",
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
    "small_matrix_value": 1e-12,
}
WARM_START: HighsOptions = {
    "presolve": "off",
    "simplex_dual_edge_weight_strategy": 1,  # Devex: steepest edges are slow to set up
    "simplex_scale_strategy": 0,
}
COLD_START: HighsOptions = {}


class StepConstraints(NamedTuple):
    """The constraints of one step, y_t·here − y_{t−1}·arriving: each state's, then the budgets'."""

    here: sparse.csr_array  # [row, constraint]
    arriving: sparse.csr_array  # [row, constraint]
    allowed: np.ndarray  # bool [flat state, action]

    @classmethod
    def of(
        cls, kernel: sparse.csr_array, costs: ArrayLike = (0, 1), allowed: ArrayLike = True
    ) -> "StepConstraints":
        """`costs` are [action] or [resource, flat state, action], and `allowed` is bool
        [flat state, action]."""
        n_rows, n_states = kernel.shape
        row = np.arange(n_rows)
        pairs = n_states, n_rows // n_states
        present = sparse.csr_array((np.ones(n_rows), (row, row // pairs[1])), shape=kernel.shape)
        spent = sparse.csr_array((np.ones(pairs) * costs).reshape(-1, n_rows).T)
        here = sparse.hstack([present, spent], format="csr")
        parts = kernel.data, kernel.indices, kernel.indptr
        return cls(here, sparse.csr_array(parts, shape=here.shape), np.broadcast_to(allowed, pairs))

    def variables(self, reached: np.ndarray) -> np.ndarray:
        """bool [step, row]: the allowed rows of the states `reached` [step, flat state]."""
        return reached.repeat(self.allowed.shape[1], axis=1) & self.allowed.ravel()


def reachable(
    kernel: sparse.csr_array | np.ndarray, occupied: np.ndarray, n_steps: int
) -> np.ndarray:
    """bool [step, flat state]: where some policy can have arms, from the `occupied` states."""
    n_actions, arriving = kernel.shape[0] // kernel.shape[1], kernel.T
    reached = np.empty((n_steps, len(occupied)), bool)
    reached[0] = occupied
    for step in range(1, n_steps):
        reached[step] = arriving @ reached[step - 1].repeat(n_actions) > 0
        if (reached[step] == reached[step - 1]).all():
            reached[step:] = reached[step]
            break
    return reached


class LinearProgramme(NamedTuple):
    """Minimise cost·y over y ≥ 0, with lower ≤ matrix·y ≤ upper."""

    matrix: sparse.csc_array
    lower: np.ndarray
    upper: np.ndarray
    cost: np.ndarray

    @classmethod
    def over_steps(
        cls,
        constraints: StepConstraints,
        reached: np.ndarray,
        start: np.ndarray,
        cost: np.ndarray,
        budget: ArrayLike,
        at_most: bool,
        shrink: float = 1.0,
    ) -> "LinearProgramme":
        """For the shares `start` [flat state] at step 0, and a `cost` [step, row].

        The variables are `constraints.variables(reached)`, and those of step t are y_t·shrinkᵗ.
        The constraints are the `reached` (step, state) pairs, and then each step's budgets.
        `budget` is a number, or [resource].
        """
        n_steps, n_pairs = len(reached), int(reached.sum())
        pair_number = reached.cumsum().reshape(reached.shape) - 1
        most = np.outer(shrink ** np.arange(n_steps), np.asarray(budget))
        budget_number = n_pairs + np.arange(most.size).reshape(most.shape)
        number = np.hstack([pair_number, budget_number])  # [step, constraint]

        step, row = np.nonzero(constraints.variables(reached))
        here = constraints.here[row].tocoo()
        arriving = constraints.arriving[row[step < n_steps - 1]].tocoo()
        values = np.append(here.data, -shrink * arriving.data)
        variable = np.append(here.row, arriving.row)
        constraint = np.append(
            number[step[here.row], here.col], number[step[arriving.row] + 1, arriving.col]
        )
        shape = n_pairs + most.size, len(step)
        matrix = sparse.csc_array((values, (constraint, variable)), shape=shape)

        entering = np.zeros(n_pairs)
        entering[pair_number[0, reached[0]]] = start[reached[0]]
        least = np.full(most.shape, -np.inf) if at_most else most
        return cls(matrix, np.append(entering, least), np.append(entering, most), cost[step, row])

    def solver(self, options: HighsOptions) -> "highspy.Highs":
        import highspy

        highs = highspy.Highs()
        for option, value in (_ALWAYS | options).items():
            highs.setOptionValue(option, value)
        no_entries = 0, np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0)
        highs.addRows(len(self.lower), self.lower, self.upper, *no_entries)
        matrix, count = self.matrix, len(self.cost)
        entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        highs.addCols(count, self.cost, np.zeros(count), np.full(count, np.inf), *entries)
        return highs


def is_solved(highs: "highspy.Highs") -> bool:
    return highs.getModelStatus().name == "kOptimal"
