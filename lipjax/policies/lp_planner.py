"""The linear programme of LP-update, over the shares y[step, state, action], solved by HiGHS.

A plan must depend on the counts alone, or a replicate's numbers would depend on which was solved
before it. So every solve starts from one of a few fixed bases, chosen by the counts.
"""

import threading
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from lipjax import rows
from lipjax.errors import LipjaxError
from lipjax.policies.interface import Problem
from lipjax.solve.relaxation import staged

if TYPE_CHECKING:
    import highspy

_PULL = 0.5  # the price of mass that ends away from μ*, against the largest loss of a step
_USUAL = 0.003  # arms that a state holds on average under μ*, for it to count as usually occupied
_NOISE = 0.5  # of a count's standard deviation, in the population that gives the first basis
_REMEMBERED = 2_000_000  # entries of all the plans that are kept
KEPT_STEPS = 128  # of an episode, whose planners are kept
_OPTIONS: dict[str, bool | int | float | str] = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "simplex_dual_edge_weight_strategy": 1,  # Devex: steepest edges are slow to set up
    "simplex_scale_strategy": 0,
    "dual_simplex_cost_perturbation_multiplier": 0.0,
}


class _Outlook(NamedTuple):
    """What the relaxation says of the steps that a plan covers."""

    mass: np.ndarray  # [flat state]: the shares of arms now
    cost: np.ndarray  # [step, row]: the weighted losses
    target: np.ndarray | None  # [flat state]: the shares after them, unless the episode ends there

    @classmethod
    def of(cls, problem: Problem, horizon: int, time: int) -> "_Outlook":
        relaxation, criterion = problem.relaxation, problem.bandit.criterion
        target: np.ndarray | None
        if criterion.long_run:
            mass = target = relaxation.flat_occupation.sum(axis=1)
            index = np.tile(relaxation.flat_index, (horizon, 1))
            subsidies = np.full(horizon, relaxation.subsidy)
        else:
            own, end = staged(relaxation), time + horizon
            mass = own.plan[time].sum(axis=1)
            target = own.plan[end].sum(axis=1) if end < len(own.plan) else None
            index, subsidies = own.step_index[time:end], own.subsidies[time:end]
        loss = np.maximum(index[..., None] * [1, -1], 0)
        if problem.bandit.at_most:
            loss[..., 1] -= subsidies[:, None]
        cost = loss.reshape(len(index), -1) * criterion.factor ** np.arange(len(index))[:, None]
        return cls(mass, cost / (np.abs(cost).max() or 1), target)


class _Programme(NamedTuple):
    """Its first constraints fix the mass in each of `states`, and its first variables are their
    rows at step 0."""

    states: np.ndarray  # that may be occupied now
    matrix: sparse.csr_array
    lower: np.ndarray
    upper: np.ndarray
    cost: np.ndarray

    @classmethod
    def of(cls, problem: Problem, outlook: _Outlook, occupied: np.ndarray) -> "_Programme":
        """At each step, only the states that can be reached from the `occupied` ones."""
        bandit, size, horizon = problem.bandit, problem.bandit.n_states, len(outlook.cost)
        steps, earlier = sparse.eye_array(horizon), sparse.eye_array(horizon, k=-1)
        present = sparse.kron(sparse.eye_array(size), np.ones((1, rows.N_ACTIONS)))
        flow = sparse.kron(steps, present) - sparse.kron(earlier, bandit.kernel.T)
        spent = sparse.kron(steps, rows.join(np.zeros(size), np.ones(size))[None])
        # One more variable for each state: the mass by which the plan ends above μ*.
        ending = sparse.kron(sparse.eye_array(1, horizon, k=horizon - 1), bandit.kernel.T)
        parts = [[flow, None], [spent, None], [ending, -sparse.eye_array(size)]]
        balanced, budget = np.zeros(horizon * size), np.full(horizon, bandit.budget)
        lower = [balanced, 0 * budget if bandit.at_most else budget, np.full(size, -np.inf)]
        target = np.full(size, np.inf) if outlook.target is None else outlook.target
        upper = [balanced, budget, target]
        pull = _PULL * bandit.criterion.factor**horizon

        reached = [occupied]
        for _ in range(horizon):
            reached.append(reached[-1].repeat(rows.N_ACTIONS) @ bandit.kernel > 0)
        during, last = np.concatenate(reached[:-1]), reached[-1]
        variables = np.append(during.repeat(rows.N_ACTIONS), last)
        kept = np.concatenate([during, np.ones(horizon, bool), last])
        return cls(
            np.flatnonzero(occupied),
            sparse.block_array(parts).tocsr()[kept][:, variables],
            np.concatenate(lower)[kept],
            np.concatenate(upper)[kept],
            np.append(outlook.cost, np.full(size, pull))[variables],
        )

    def solver(self) -> "highspy.Highs":
        import highspy

        highs, count, matrix = highspy.Highs(), len(self.cost), self.matrix
        for option, value in _OPTIONS.items():
            highs.setOptionValue(option, value)
        highs.addVars(count, np.zeros(count), np.full(count, np.inf))
        highs.changeColsCost(count, np.arange(count), self.cost)
        entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        highs.addRows(len(self.lower), self.lower, self.upper, *entries)
        return highs

    def first_action(self, highs: "highspy.Highs", law: np.ndarray) -> np.ndarray:
        """[flat state]: the shares that act now."""
        count, own = len(self.states), law[self.states]
        highs.changeRowsBounds(count, np.arange(count), own, own)  # type: ignore[attr-defined]
        highs.run()
        if (status := highs.getModelStatus().name) != "kOptimal":
            raise LipjaxError(f"lp-update: HiGHS ended with {status}")
        acting = np.zeros(len(law))
        acting[self.states] = highs.getSolution().col_value[: rows.count(count)][rows.ACTIVE]
        return acting


class _Started:
    """A programme with its starting basis, which any number of threads can solve at once."""

    def __init__(self, programme: _Programme, typical: np.ndarray) -> None:
        self.programme, highs = programme, programme.solver()
        programme.first_action(highs, typical)
        self._basis, self._idle = highs.getBasis(), [highs]

    def first_action(self, law: np.ndarray) -> np.ndarray:
        try:
            highs = self._idle.pop()
        except IndexError:
            highs = self.programme.solver()
        highs.clearSolver()
        highs.setBasis(self._basis)
        acting = self.programme.first_action(highs, law)
        self._idle.append(highs)
        return acting


class Planner:
    """From counts to active counts, for one problem, and in an episode for the step `time`."""

    def __init__(self, problem: Problem, horizon: int, time: int = 0) -> None:
        self.problem, self.size = problem, problem.bandit.n_states
        self._outlook = _Outlook.of(problem, horizon, time)
        mass = self._outlook.mass
        self._usual = mass >= min(_USUAL / problem.n_arms, mass.max())
        # The basis at μ* itself is degenerate, and many more pivots from a real population's.
        noise = np.random.default_rng(0).standard_normal(self.size) / np.sqrt(problem.n_arms)
        typical = self._usual * np.maximum(mass + _NOISE * noise * np.sqrt(mass), mass / 2)
        self._typical = typical / typical.sum()
        self._started: dict[bool, _Started] = {}
        self._lock = threading.Lock()
        criterion = problem.bandit.criterion
        sharing = 1 if criterion.long_run else min(criterion.n_steps, KEPT_STEPS)
        self.allocate = lru_cache(_REMEMBERED // (self.size + 10) // sharing)(self._allocate)

    def _programme(self, usual: bool) -> _Started:
        with self._lock:
            if usual not in self._started:
                occupied = self._usual if usual else np.ones(self.size, bool)
                programme = _Programme.of(self.problem, self._outlook, occupied)
                self._started[usual] = _Started(programme, self._typical)
            return self._started[usual]

    def _allocate(self, packed: bytes) -> np.ndarray:
        counts, n_arms = np.frombuffer(packed, np.int64), self.problem.n_arms
        programme = self._programme(usual=not counts[~self._usual].any())
        planned = np.clip(programme.first_action(counts / n_arms) * n_arms, 0, counts)
        total = self.problem.n_active
        if self.problem.bandit.at_most:
            total = min(round(planned.sum()), total)
        active = np.floor(planned).astype(np.int64)
        while missing := total - active.sum():  # by largest remainder
            direction = np.sign(missing)
            able = np.flatnonzero(active < counts if missing > 0 else active > 0)
            nearest = np.argsort(direction * (active - planned)[able], kind="stable")
            active[able[nearest[: abs(missing)]]] += direction
        return active
