"""The one builder of the linear programme over steps."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import lipjax as lj
from lipjax.policies import Problem
from lipjax.policies.lp_planner import Planner
from lipjax.solve.horizon.linear_programme import (
    COLD_START,
    LinearProgramme,
    StepConstraints,
    reachable,
)


@pytest.mark.parametrize("at_most", [False, True])
def test_three_actions_match_a_dense_programme(at_most):
    rng, steps, size, costs = np.random.default_rng(0), 4, 5, (0, 1, 2.5)
    moves = np.tril(rng.random((3, size, size)), 1).transpose(1, 0, 2).reshape(-1, size)
    moves /= moves.sum(axis=1, keepdims=True)
    start, cost = np.eye(size)[0], rng.normal(size=(steps, 3 * size))
    kernel = sparse.csr_array(moves)
    reached = reachable(kernel, start > 0, steps)
    assert reached.sum(axis=1).tolist() == [1, 2, 3, 4]
    constraints = StepConstraints.of(kernel, costs)
    programme = LinearProgramme.over_steps(constraints, reached, start, cost, 1.4, at_most)
    highs = programme.solver(COLD_START)
    highs.run()

    flow = np.kron(np.eye(steps * size), np.ones(3)) - np.kron(np.eye(steps, k=-1), moves.T)
    entering = np.append(start, np.zeros((steps - 1) * size))
    spent, budget = np.kron(np.eye(steps), costs * size), np.full(steps, 1.4)
    if at_most:
        dense = linprog(cost.ravel(), spent, budget, flow, entering)
    else:
        dense = linprog(cost.ravel(), None, None, np.vstack([flow, spent]), [*entering, *budget])
    assert highs.getInfo().objective_function_value == pytest.approx(dense.fun, abs=1e-9)


@pytest.mark.parametrize("off", [-50_000, -3000, 3000, 50_000])
def test_lp_update_sees_a_few_thousand_arms_in_a_trillion(off):
    """Actions do not move these arms, so the best plan serves the highest rewards first."""
    moves, n_arms = np.full((4, 4), 0.25), 10**12
    arm = lj.Arm.from_matrices(moves, moves, np.zeros(4), [4, 3, 2, 1])
    planner = Planner(Problem.of(lj.Bandit(arm, 0.5), n_arms), 3)
    counts = n_arms // 4 + np.array([off, 0, 0, -off])
    best = np.diff(np.minimum(counts.cumsum(), n_arms // 2), prepend=0)
    assert planner.allocate(counts.tobytes()).tolist() == best.tolist()
