"""What `relax` does for a model with costs, beyond calling a solver."""

import numpy as np

from lipjax.bandit import Bandit
from lipjax.bandit.arm import altered
from lipjax.checks import ACTIONS
from lipjax.solve.average import priced_solution
from lipjax.solve.average.choice_of_q import choose_q, not_unique_note
from lipjax.solve.average.indifference import all_tie_note
from lipjax.solve.average.priced_solution import PricedSolution
from lipjax.solve.markov.policy_iteration import action_losses


def as_two_actions(bandit: Bandit, least: float) -> Bandit | None:
    """The same model without costs, if it has one other action, at one cost in every state.

    Its budget must be no nearer than `least` to 0 or 1.
    """
    if not bandit.has_costs or bandit.costs.shape[::2] != (1, 2) or not bandit.allowed.all():
        return None
    cost = bandit.costs[0, 0, 1]
    if (bandit.costs[0, :, 1] != cost).any() or not least * cost <= bandit.budget <= (
        1 - least
    ) * cost:
        return None
    return Bandit(
        [altered(arm, costs=None, actions=ACTIONS) for arm in bandit.arms],
        bandit.budget / cost,
        shares=bandit.shares,
        at_most=True,
        name=bandit.name,
        horizon=bandit.horizon,
        discount=bandit.discount,
    )


def solve_long_run(bandit: Bandit) -> tuple[PricedSolution, np.ndarray]:
    """With the classes [flat state] of the types whose Q is not unique."""
    solution = priced_solution.solve(bandit)
    chosen = choose_q(bandit, solution)
    return solution._replace(flat_index=chosen.flat_index, q_values=chosen.q_values), chosen.classes


def long_run_notes(bandit: Bandit, solution: PricedSolution, classes: np.ndarray) -> list[str]:
    # Where a price is positive, a policy that leaves its budget unused loses.
    losses = action_losses(solution.flat_index)
    all_tie = [] if solution.prices.any() else all_tie_note(bandit, losses)
    notes = priced_solution.accuracy_note(bandit, solution)
    return notes + (all_tie or not_unique_note(bandit, classes))
