"""The Bayesian Bernoulli bandit, whose states are what has been seen of an arm."""

from collections.abc import Sequence

import numpy as np

from lipjax import rows
from lipjax.bandit import Arm, Bandit
from lipjax.errors import LipjaxError, checked_integer

MAX_HORIZON = 60  # 1,830 states


def bernoulli(budget: float = 1 / 3, horizon: int = 15, prior: Sequence[float] = (1, 1)) -> Bandit:
    """Coins of unknown bias, over a finite horizon (Zhang and Frazier, arXiv:2107.11853).

    A state is (wins, losses), and all arms start from (0, 0). With a Beta(a, b) `prior`, a pull
    earns, and wins with probability, (wins + a)/(wins + losses + a + b). A passive arm stays and
    earns nothing. An arm with `horizon` − 1 pulls learns no more, which no episode can tell.
    """
    depth = checked_integer("bernoulli: the horizon", horizon, 1, MAX_HORIZON)
    weights = np.asarray(prior, float)
    if weights.shape != (2,) or not (np.isfinite(weights) & (weights > 0)).all():
        raise LipjaxError(f"bernoulli: the prior is two positive numbers, not {prior!r}")
    pulls, losses = np.tril_indices(depth)
    wins, states = pulls - losses, np.arange(len(pulls))
    chance = (wins + weights[0]) / (pulls + weights.sum())
    transitions = np.zeros((len(states), rows.N_ACTIONS, len(states)))
    transitions[states, 0, states] = 1
    learning, known = states[pulls < depth - 1], states[pulls == depth - 1]
    after_a_win = learning + pulls[learning] + 1
    transitions[learning, 1, after_a_win] = chance[learning]
    transitions[learning, 1, after_a_win + 1] = 1 - chance[learning]
    transitions[known, 1, known] = 1
    arm = Arm(
        transitions,
        np.column_stack([np.zeros(len(states)), chance]),
        name="bernoulli",
        states=[f"W{won}L{lost}" for won, lost in zip(wins, losses, strict=True)],
        initial=states == 0,
        order="state,action,next:state,action",
    )
    return Bandit(arm, budget, name="bernoulli", horizon=depth)
