"""A priority order whose mean field reaches the bound, for where LIP's does not. NumPy only.

A fixed order needs no foresight, so it also serves where a remedy takes longer to pay than
`lookahead` can see: LIP serves long queues first, and then none of them drains.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from lipjax.errors import LipjaxError
from lipjax.policies import fluid_model
from lipjax.policies.fluid_model import FluidModel, Levels
from lipjax.policies.interface import Problem
from lipjax.solve import priority_orders


def find(model: FluidModel, problem: Problem, negligible: float) -> Levels | None:
    """The first candidate whose orbits all end with a `negligible` loss."""
    for scores in _candidates(model, problem):
        levels = Levels.of(scores[None])
        if (levels.first == model.levels.first).all():
            continue
        if (
            fluid_model.orbits(model._replace(levels=levels), problem.bandit).loss.max()
            <= negligible
        ):
            return levels
    return None


def _candidates(model: FluidModel, problem: Problem) -> Iterator[np.ndarray]:
    """Scores [state]: Whittle's, and then LIP's with the states that the relaxed optimum always
    serves ranked by their mass."""
    with suppress(LipjaxError):  # an arm may have no Whittle index
        order = priority_orders.cached_order(priority_orders.whittle, problem.relaxation)
        yield -np.append(order.levels, order.n_eligible - 0.5)[: model.size]
    mass = model.plan[0].sum(axis=1)
    yield np.where((model.indices[0] > 0) & (mass > 0), 1 + mass, -model.levels.first[0])
