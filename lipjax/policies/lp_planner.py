"""The linear programme of LP-update, over the shares y[step, state, action], solved by HiGHS.

A plan must depend on the counts alone, or a replicate's numbers would depend on which was solved
before it. So every solve starts from one of a few fixed bases, chosen by the counts.
"""

import threading
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from lipjax.errors import LipjaxError
from lipjax.policies.interface import Problem
from lipjax.solve import allocation
from lipjax.solve.horizon import linear_programme
from lipjax.solve.horizon.linear_programme import (
    COLD_START,
    WARM_START,
    LinearProgramme,
    StepConstraints,
    is_solved,
)
from lipjax.solve.relaxation import staged

if TYPE_CHECKING:
    import highspy

_PULL = 0.5  # the price of mass that ends away from μ*, against the largest loss of a step
_USUAL = 0.003  # arms that a state holds on average under μ*, for it to count as usually occupied
_NOISE = 0.5  # of a count's standard deviation, in the population that gives the first basis
_REMEMBERED = 2_000_000  # entries of all the plans that are kept
KEPT_STEPS = 128  # of an episode, whose planners are kept
# Only the bounds change between solves, so the basis stays dual feasible and needs no perturbing.
_OPTIONS = WARM_START | {"dual_simplex_cost_perturbation_multiplier": 0.0}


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
            advantage = np.tile(relaxation.flat_advantage, (horizon, 1, 1))
            prices = np.tile(relaxation.prices, (horizon, 1))
        else:
            own, end = staged(relaxation), time + horizon
            mass = own.plan[time].sum(axis=1)
            target = own.plan[end].sum(axis=1) if end < len(own.plan) else None
            advantage, prices = own.step_advantage[time:end], own.step_prices[time:end]
        loss = advantage.max(axis=2, keepdims=True) - advantage
        if problem.bandit.at_most:
            loss -= np.tensordot(prices, problem.bandit.costs, 1)
        loss = np.where(problem.bandit.allowed, loss, 0)
        cost = loss.reshape(len(loss), -1) * criterion.factor ** np.arange(len(loss))[:, None]
        return cls(mass, cost / (np.abs(cost).max() or 1), target)


def _programme(problem: Problem, outlook: _Outlook, occupied: np.ndarray) -> LinearProgramme:
    """Over the states that can be reached from the `occupied` ones. Its first constraints fix the
    mass in each of those, and its first variables are their rows at step 0."""
    bandit, horizon = problem.bandit, len(outlook.cost)
    reached = linear_programme.reachable(bandit.kernel, occupied, horizon + 1)
    during, after = reached[:-1], reached[-1]
    constraints = StepConstraints.of(bandit.kernel, bandit.costs, bandit.allowed)
    steps = LinearProgramme.over_steps(
        constraints, during, outlook.mass, outlook.cost, bandit.budgets, bandit.at_most
    )

    # One more variable and constraint for each state: the mass by which the plan ends above μ*.
    count = int(after.sum())
    last_moves = bandit.kernel[constraints.variables(during)[-1]][:, after].T
    earlier = sparse.csc_array((count, len(steps.cost) - last_moves.shape[1]))
    ending = sparse.hstack([earlier, last_moves])
    target = np.full(count, np.inf) if outlook.target is None else outlook.target[after]
    pull = _PULL * bandit.criterion.factor**horizon
    return LinearProgramme(
        sparse.block_array([[steps.matrix, None], [ending, -sparse.eye_array(count)]]).tocsc(),
        lower=np.append(steps.lower, np.full(count, -np.inf)),
        upper=np.append(steps.upper, target),
        cost=np.append(steps.cost, np.full(count, pull)),
    )


class _WarmStarted:
    """A programme with its starting basis, which any number of threads can solve at once."""

    def __init__(self, programme: LinearProgramme, first: np.ndarray, typical: np.ndarray) -> None:
        """`first` is bool [flat state, action]: the variables of step 0."""
        self._programme, self._first = programme, first
        self._states = np.flatnonzero(first[:, 0])
        highs = programme.solver(_OPTIONS)
        self._basis, self._idle = self._solved(highs, typical).getBasis(), [highs]

    def first_action(self, law: np.ndarray) -> np.ndarray:
        """[flat state, action]: the shares that take each now."""
        try:
            highs = self._idle.pop()
        except IndexError:
            highs = self._programme.solver(_OPTIONS)
        highs.clearSolver()
        highs.setBasis(self._basis)
        shares = self._solved(highs, law).getSolution().col_value
        self._idle.append(highs)
        taking = np.zeros(self._first.shape)
        taking[self._first] = shares[: np.count_nonzero(self._first)]
        return taking

    def _solved(self, highs: "highspy.Highs", law: np.ndarray) -> "highspy.Highs":
        """This solver, or a new one where it cannot meet the tolerances from its basis."""
        self._run(highs, law)
        if not is_solved(highs):
            highs = self._programme.solver(COLD_START)
            self._run(highs, law)
        if not is_solved(highs):
            raise LipjaxError(f"lp-update: HiGHS ended with {highs.getModelStatus().name}")
        return highs

    def _run(self, highs: "highspy.Highs", law: np.ndarray) -> None:
        count, mass = len(self._states), law[self._states]
        highs.changeRowsBounds(count, np.arange(count), mass, mass)  # type: ignore[attr-defined]
        highs.run()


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
        self._started: dict[bool, _WarmStarted] = {}
        self._lock = threading.Lock()
        criterion = problem.bandit.criterion
        sharing = 1 if criterion.long_run else min(criterion.n_steps, KEPT_STEPS)
        self.allocate = lru_cache(_REMEMBERED // (self.size + 10) // sharing)(self._allocate)

    def _warm_started(self, usual: bool) -> _WarmStarted:
        with self._lock:
            if usual not in self._started:
                occupied = self._usual if usual else np.ones(self.size, bool)
                programme = _programme(self.problem, self._outlook, occupied)
                first = occupied[:, None] & self.problem.bandit.allowed
                self._started[usual] = _WarmStarted(programme, first, self._typical)
            return self._started[usual]

    def _allocate(self, packed: bytes) -> np.ndarray:
        counts, n_arms = np.frombuffer(packed, np.int64), self.problem.n_arms
        programme = self._warm_started(usual=not counts[~self._usual].any())
        amounts = np.clip(programme.first_action(counts / n_arms) * n_arms, 0, counts[:, None])
        if (bandit := self.problem.bandit).has_costs:
            return allocation.rounded(amounts, counts, bandit.costs, bandit.capacity(n_arms))
        planned = amounts[:, 1]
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
