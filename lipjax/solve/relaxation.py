"""The relaxed problem, in which the budget holds on average: its bound, subsidy and index.

λ is a subsidy paid to the passive action:

    g + Q(x,u) = r(x,u) + (1 − u)·λ + Σ_y p(y|x,u) max_v Q(y,v)        index(x) = Q(x,1) − Q(x,0)
    bound = min over λ of  Σ_types share·g(λ) − (1 − α)·λ              (λ ≥ 0 for "at most")

That is under average reward. `horizon` has the same for a horizon or a discount. With
costs, each resource has a price λ ≥ 0 instead, and an action pays λ·c(x,u): see `with_costs`.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from lipjax.bandit import Bandit
from lipjax.errors import LipjaxError, warn
from lipjax.solve import memo, with_costs
from lipjax.solve.average.checked_solution import AverageSolution, accuracy_note, solve
from lipjax.solve.average.choice_of_q import ChosenQ, choose_q, not_unique_note
from lipjax.solve.average.dual import FLAT
from lipjax.solve.average.indifference import indifference_note
from lipjax.solve.horizon import optimal_plan as by_step
from lipjax.solve.horizon import priced_plan
from lipjax.solve.tolerances import ACCURACY

if TYPE_CHECKING:
    import pandas as pd

_LEAST_BUDGET = 10 * FLAT  # the least share of arms that are active, or passive
_ON_THE_CAP = 1e-10  # the share of all arms on a cap that earns a warning
_BYTES_A_STATE = 64  # of a solution
_BYTES_A_PAIR = 24  # of step and state, likewise
_ABSENT: Any = None  # with costs, a field that only two actions have


@dataclass(frozen=True, eq=False, repr=False)
class Relaxation:
    """The solution of the relaxed problem. Rewards are per arm and per step.

    `index`, `q_values` and `occupation` hold one array for each type. Their `flat_` forms run over
    the flat states. Tied indices are exactly equal, and those that are zero are exactly 0.

    `prices` and `advantage` say the same for any number of actions. For a model with costs they
    take the place of the subsidy and the index, which are then None.
    """

    bandit: Bandit
    bound: float
    subsidy: float  # the midpoint of `subsidy_range`
    subsidy_range: tuple[float, float]
    gain: np.ndarray  # [type], with the subsidy added or the prices paid
    flat_index: np.ndarray  # [flat state]
    flat_q_values: np.ndarray  # [flat state, action], with max_u Q = 0 in each type's first state
    flat_occupation: np.ndarray  # [flat state, action]: shares of all arms, summing to 1
    # With costs: the prices [step, resource] and the advantages [step, flat state, action].
    _priced: tuple[np.ndarray, np.ndarray] | None = field(default=None, kw_only=True)

    @cached_property
    def prices(self) -> np.ndarray:
        """[resource]: what one more unit of its budget would earn."""
        return np.array([self.subsidy]) if self._priced is None else self._priced[0][0]

    @cached_property
    def flat_advantage(self) -> np.ndarray:
        """[flat state, action]: Q(x,u) − Q(x,0), which is −∞ for a forbidden action."""
        return _as_advantage(self.flat_index) if self._priced is None else self._priced[1][0]

    @cached_property
    def advantage(self) -> tuple[np.ndarray, ...]:
        """[type][state, action]: Q(x,u) − Q(x,0)."""
        return self.bandit.by_type(self.flat_advantage)

    @cached_property
    def index(self) -> tuple[np.ndarray, ...]:
        """[type][state]: the Lagrangian index."""
        return _ABSENT if self.bandit.has_costs else self.bandit.by_type(self.flat_index)

    @cached_property
    def q_values(self) -> tuple[np.ndarray, ...]:
        """[type][state, action]."""
        return self.bandit.by_type(self.flat_q_values)

    @cached_property
    def occupation(self) -> tuple[np.ndarray, ...]:
        """[type][state, action]: the long-run share of all arms. Each type sums to its share."""
        return self.bandit.by_type(self.flat_occupation)

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each state: its index, and the shares of all arms passive and active there.

        With costs: each action's advantage, and the share of all arms that take it there.
        """
        import pandas as pd

        labels = [(arm.name, state) for arm in self.bandit.arms for state in arm.states]
        scores, columns = self.flat_index, ["index", "passive", "active"]
        if self.bandit.has_costs:
            scores, actions = self.flat_advantage, self.bandit.arms[0].actions
            columns = [f"{kind}_{label}" for kind in ("advantage", "share") for label in actions]
        return pd.DataFrame(
            np.column_stack([scores, self.flat_occupation]),
            index=pd.MultiIndex.from_tuples(labels, names=["type", "state"]),
            columns=columns,
        )

    def __repr__(self) -> str:
        if self.bandit.has_costs:
            prices = ", ".join(f"{price:.10g}" for price in self.prices)
            return f"Relaxation(bound={self.bound:.10g}, prices=[{prices}])"
        return f"Relaxation(bound={self.bound:.10g}, subsidy={self.subsidy:.10g})"

    def _repr_html_(self) -> str:
        return f"<p>{self!r}</p>{self.to_dataframe().to_html(max_rows=20)}"


@dataclass(frozen=True, eq=False, repr=False)
class Staged(Relaxation):
    """The same under a horizon or a discount, with one subsidy a step.

    The subsidy, the prices, the index and Q are those of step 0, and Q is a weighted sum with
    weight 1 there. The bound, `gain` and the occupation are weighted means over the steps.
    """

    weights: np.ndarray  # [step], summing to 1
    subsidies: np.ndarray  # [step]
    step_index: np.ndarray  # [step, flat state]
    plan: np.ndarray  # [step, flat state, action]: shares of all arms
    degenerate_steps: np.ndarray  # where the budget ends exactly between two states

    @cached_property
    def step_prices(self) -> np.ndarray:
        """[step, resource]."""
        return self.subsidies[:, None] if self._priced is None else self._priced[0]

    @cached_property
    def step_advantage(self) -> np.ndarray:
        """[step, flat state, action]."""
        return _as_advantage(self.step_index) if self._priced is None else self._priced[1]

    def __repr__(self) -> str:
        return f"Relaxation(bound={self.bound:.10g}, {self.bandit.criterion})"


def _as_advantage(index: np.ndarray) -> np.ndarray:
    return np.stack([np.zeros_like(index), index], axis=-1)


def staged(relaxation: Relaxation) -> Staged:
    assert isinstance(relaxation, Staged), "the long run has no steps"
    return relaxation


def check_bandit(bandit: Bandit) -> Bandit:
    if not isinstance(bandit, Bandit):
        raise LipjaxError(f"expected a Bandit, not {type(bandit).__name__}: see Bandit and load")
    return bandit


def relax(bandit: Bandit) -> Relaxation:
    """Solve the relaxed problem, in higher precision for any arm that needs it.

    Chains may be periodic, reducible or rested, as long as the best long-run reward is the same
    from every state. Otherwise there is no one bound, and the error names the closed classes.
    Under a horizon or a discount any chain will do, and the result is `Staged`.
    A model with costs is solved in double precision, with a warning if that is not enough.
    """
    check_bandit(bandit)
    if (plain := with_costs.as_two_actions(bandit, _LEAST_BUDGET)) is not None:
        return _with_prices(bandit, relax(plain))
    if not bandit.has_costs and not min(bandit.budget, 1 - bandit.budget) >= _LEAST_BUDGET:
        raise LipjaxError(f"the budget {bandit.budget!r} is too close to 0 or 1 to solve for")
    numbers = memo.arms_fingerprint(bandit), memo.fingerprint(bandit.shares)
    key = "relaxation", numbers, bandit.budget, bandit.at_most
    if not bandit.criterion.long_run:
        return _relax_by_step(bandit, key)
    if bandit.has_costs:
        return _relax_with_costs(bandit, key)
    solution, choice = memo.recall(key, lambda: _solve(bandit), _BYTES_A_STATE * bandit.n_states)
    for note in _long_run_notes(bandit, solution, choice):
        warn(note)
    return Relaxation(
        bandit=bandit,
        bound=solution.bound,
        subsidy=solution.subsidy,
        subsidy_range=solution.subsidy_range,
        gain=solution.gain.view(),  # a view of a read-only array cannot be made writable
        flat_index=choice.flat_index.view(),
        flat_q_values=choice.q_values.view(),
        flat_occupation=solution.occupation.view(),
    )


def _solve(bandit: Bandit) -> tuple[AverageSolution, ChosenQ]:
    solution = solve(bandit)
    return solution, choose_q(bandit, solution)


def _long_run_notes(bandit: Bandit, solution: AverageSolution, choice: ChosenQ) -> list[str]:
    """Warnings name arms and states, which are no part of a cached solution's key."""
    notes = accuracy_note(bandit, solution)
    # If all policies tie, it does not matter which index LIP has.
    notes += indifference_note(bandit, solution) or not_unique_note(bandit, choice.classes)
    return notes + cap_note(bandit, solution.occupation.sum(axis=1), "the relaxed optimum")


def _relax_with_costs(bandit: Bandit, key: Hashable) -> Relaxation:
    size = _BYTES_A_STATE * bandit.n_states * bandit.n_actions
    solution, classes = memo.recall(key, lambda: with_costs.solve_long_run(bandit), size)
    notes = with_costs.long_run_notes(bandit, solution, classes)
    for note in notes + cap_note(bandit, solution.occupation.sum(axis=1), "the relaxed optimum"):
        warn(note)
    priced = solution.prices[None], solution.flat_index[None]
    numbers = solution.gain.view(), solution.q_values.view(), solution.occupation.view()
    return _priced(bandit, solution.bound, *numbers, priced)


def _priced(
    bandit: Bandit,
    bound: float,
    gain: np.ndarray,
    q_values: np.ndarray,
    occupation: np.ndarray,
    priced: tuple[np.ndarray, np.ndarray],
    plan: np.ndarray | None = None,
) -> Relaxation:
    """The relaxation of a model with costs, which has a `plan` unless it is for the long run."""
    fields = bandit, bound, _ABSENT, _ABSENT, gain, _ABSENT, q_values, occupation
    if plan is None:
        return Relaxation(*fields, _priced=priced)
    weights = bandit.criterion.weights()
    return Staged(*fields, weights, _ABSENT, _ABSENT, plan, _ABSENT, _priced=priced)


def _with_prices(bandit: Bandit, plain: Relaxation) -> Relaxation:
    """From that of the same model without costs, where resting is paid what acting is charged."""
    subsidies, advantage = plain.prices[None], plain.flat_advantage[None]
    q_values, paid, plan = plain.flat_q_values, plain.subsidy, None
    if isinstance(plain, Staged):
        subsidies, advantage, plan = plain.step_prices, plain.step_advantage, plain.plan
        paid = float(plain.weights @ plain.subsidies)
        q_values = q_values - paid / plain.weights[0]
    priced = subsidies / bandit.costs[0, 0, 1], advantage
    numbers = plain.gain - paid, q_values, plain.flat_occupation
    return _priced(bandit, plain.bound, *numbers, priced, plan)


def _relax_by_step(bandit: Bandit, key: Hashable) -> Relaxation:
    criterion = bandit.criterion
    by_step.check_size(bandit)
    size = _BYTES_A_PAIR * bandit.n_states * criterion.n_steps * (bandit.n_actions - 1)
    key = key, criterion, memo.fingerprint(bandit.initial)
    solver = priced_plan.solve if bandit.has_costs else by_step.solve
    solution = memo.recall(key, lambda: solver(bandit), size)
    if solution.error > ACCURACY:
        warn(
            f"with {criterion}, the bound may be too high by {solution.error:.0e} of its size, as "
            f"double precision is not enough. Narrow the range of the rewards"
        )
    for note in criterion.cut_off_note((solution.plan * np.abs(bandit.rewards)).sum(axis=(1, 2))):
        warn(note)
    weights = criterion.weights()
    occupation = np.tensordot(weights, solution.plan, 1)
    for note in cap_note(bandit, occupation.sum(axis=1), "the relaxed optimum"):
        warn(note)
    if isinstance(solution, priced_plan.PricedPlan):
        priced = solution.prices.view(), solution.advantage.view()
        numbers = solution.gain.view(), solution.q_values.view(), occupation
        return _priced(bandit, solution.bound, *numbers, priced, solution.plan.view())
    assert isinstance(solution, by_step.HorizonSolution)
    subsidy = float(solution.subsidies[0])
    return Staged(
        bandit=bandit,
        bound=solution.bound,
        subsidy=subsidy,
        subsidy_range=(subsidy, subsidy),
        gain=solution.gain.view(),
        flat_index=solution.step_index[0],
        flat_q_values=solution.q_values.view(),
        flat_occupation=occupation,
        weights=weights,
        subsidies=solution.subsidies.view(),
        step_index=solution.step_index.view(),
        plan=solution.plan.view(),
        degenerate_steps=solution.degenerate.view(),
    )


def cap_note(bandit: Bandit, law: np.ndarray, who: str) -> list[str]:
    """A warning, if a law over flat states reaches a state that stands for an unbounded tail."""
    mass = float(law[bandit.offsets[1:] - 1] @ [arm.capped for arm in bandit.arms])
    if not mass > _ON_THE_CAP:
        return []
    return [
        f"{who} puts a share {mass:.2g} of the arms on the cap, the last state, which stands for "
        f"all later ones. Build the model with a higher cap"
    ]
