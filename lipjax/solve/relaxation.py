"""The relaxed problem, in which the budget holds on average: its bound, subsidy and index.

λ is a subsidy paid to the passive action:

    g + Q(x,u) = r(x,u) + (1 − u)·λ + Σ_y p(y|x,u) max_v Q(y,v)        index(x) = Q(x,1) − Q(x,0)
    bound = min over λ of  Σ_types share·g(λ) − (1 − α)·λ              (λ ≥ 0 for "at most")

That is under average reward. `horizon` has the same for a horizon or a discount.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from lipjax.bandit import Bandit
from lipjax.errors import LipjaxError, warn
from lipjax.solve import memo
from lipjax.solve.average.checked_solution import AverageSolution, accuracy_note, solve
from lipjax.solve.average.choice_of_q import ChosenQ, choose_q, not_unique_note
from lipjax.solve.average.dual import FLAT
from lipjax.solve.average.indifference import indifference_note
from lipjax.solve.horizon import optimal_plan as by_step
from lipjax.solve.tolerances import ACCURACY

if TYPE_CHECKING:
    import pandas as pd

_LEAST_BUDGET = 10 * FLAT  # the least share of arms that are active, or passive
_ON_THE_CAP = 1e-10  # the share of all arms on a cap that earns a warning
_BYTES_A_STATE = 64  # of a solution
_BYTES_A_PAIR = 24  # of step and state, likewise


@dataclass(frozen=True, eq=False, repr=False)
class Relaxation:
    """The solution of the relaxed problem. Rewards are per arm and per step.

    `index`, `q_values` and `occupation` hold one array for each type. Their `flat_` forms run over
    the flat states. Tied indices are exactly equal, and those that are zero are exactly 0.
    """

    bandit: Bandit
    bound: float
    subsidy: float  # the midpoint of `subsidy_range`
    subsidy_range: tuple[float, float]
    gain: np.ndarray  # [type], subsidy included
    flat_index: np.ndarray  # [flat state]
    flat_q_values: np.ndarray  # [flat state, action], with max_u Q = 0 in each type's first state
    flat_occupation: np.ndarray  # [flat state, action]: shares of all arms, summing to 1

    @cached_property
    def index(self) -> tuple[np.ndarray, ...]:
        """[type][state]: the Lagrangian index."""
        return self.bandit.by_type(self.flat_index)

    @cached_property
    def q_values(self) -> tuple[np.ndarray, ...]:
        """[type][state, action]."""
        return self.bandit.by_type(self.flat_q_values)

    @cached_property
    def occupation(self) -> tuple[np.ndarray, ...]:
        """[type][state, action]: the long-run share of all arms. Each type sums to its share."""
        return self.bandit.by_type(self.flat_occupation)

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each state: its index, and the shares of all arms passive and active there."""
        import pandas as pd

        labels = [(arm.name, state) for arm in self.bandit.arms for state in arm.states]
        return pd.DataFrame(
            np.column_stack([self.flat_index, self.flat_occupation]),
            index=pd.MultiIndex.from_tuples(labels, names=["type", "state"]),
            columns=["index", "passive", "active"],
        )

    def __repr__(self) -> str:
        return f"Relaxation(bound={self.bound:.10g}, subsidy={self.subsidy:.10g})"

    def _repr_html_(self) -> str:
        return f"<p>{self!r}</p>{self.to_dataframe().to_html(max_rows=20)}"


@dataclass(frozen=True, eq=False, repr=False)
class Staged(Relaxation):
    """The same under a horizon or a discount, with one subsidy a step.

    The subsidy, the index and Q are those of step 0, and Q is a weighted sum with weight 1 there.
    The bound, `gain` and the occupation are weighted means over the steps.
    """

    weights: np.ndarray  # [step], summing to 1
    subsidies: np.ndarray  # [step]
    step_index: np.ndarray  # [step, flat state]
    plan: np.ndarray  # [step, flat state, action]: shares of all arms
    degenerate_steps: np.ndarray  # where the budget ends exactly between two states

    def __repr__(self) -> str:
        return f"Relaxation(bound={self.bound:.10g}, {self.bandit.criterion})"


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
    """
    check_bandit(bandit)
    if not min(bandit.budget, 1 - bandit.budget) >= _LEAST_BUDGET:
        raise LipjaxError(f"the budget {bandit.budget!r} is too close to 0 or 1 to solve for")
    numbers = memo.arms_fingerprint(bandit), memo.fingerprint(bandit.shares)
    key = "relaxation", numbers, bandit.budget, bandit.at_most
    if not bandit.criterion.long_run:
        return _relax_by_step(bandit, key)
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
    notes += indifference_note(bandit, solution) or not_unique_note(bandit, choice)
    return notes + cap_note(bandit, solution.occupation.sum(axis=1), "the relaxed optimum")


def _relax_by_step(bandit: Bandit, key: Hashable) -> Staged:
    criterion = bandit.criterion
    by_step.check_size(bandit)
    size = _BYTES_A_PAIR * bandit.n_states * criterion.n_steps
    key = key, criterion, memo.fingerprint(bandit.initial)
    solution = memo.recall(key, lambda: by_step.solve(bandit), size)
    if solution.error > ACCURACY:
        warn(
            f"with {criterion}, the bound may be too high by {solution.error:.0e} of its size, as "
            f"double precision is not enough. Narrow the range of the rewards"
        )
    for note in criterion.cut_off_note((solution.plan * np.abs(bandit.rewards)).sum(axis=(1, 2))):
        warn(note)
    weights, subsidy = criterion.weights(), float(solution.subsidies[0])
    occupation = np.tensordot(weights, solution.plan, 1)
    for note in cap_note(bandit, occupation.sum(axis=1), "the relaxed optimum"):
        warn(note)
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
