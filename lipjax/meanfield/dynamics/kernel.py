"""The mean-field map in JAX, to iterate many starts at once."""

from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from lipjax import rows
from lipjax.bandit import Bandit, require_long_run, require_two_actions
from lipjax.engines.runtime import devices
from lipjax.meanfield.dynamics.field import Field
from lipjax.policies import Policy, get
from lipjax.policies.ranking import Ranking, boundary
from lipjax.sampling.flows import distinct_rows
from lipjax.sampling.fusion import barrier
from lipjax.sampling.select import add_up, gather, per_slot
from lipjax.solve import relax
from lipjax.solve.priority_orders import order_of

FEW_STARTS = 16  # a batch of a larger model
_CACHED_FLOWS = 2**17  # (starts × non-zeros) of a batch that stays in a core's cache
_MOST_IN_A_BATCH = 256
_CHEAP_PADDING = 200  # non-zeros up to which it costs little to fill a large batch with repeats


class MapModel(NamedTuple):
    ranking: Ranking  # with the budget as a share
    kinds: np.ndarray  # [row]: the first row that is identical to it. Only those have non-zeros
    rows: Array  # [non-zero]
    targets: Array  # [non-zero]
    probabilities: Array  # [non-zero]


class _Stretch(NamedTuple):
    model: MapModel
    steps: np.int64


def _model(
    levels: np.ndarray, n_eligible: int, budget: float, kernel: sparse.csr_array
) -> MapModel:
    kinds, entries = distinct_rows(kernel), kernel.tocoo()
    kept = kinds[entries.row] == entries.row
    arrays = np.int32(levels), np.int32(n_eligible), np.float64(budget)
    ranking = Ranking(*arrays)  # type: ignore[arg-type]
    return MapModel(ranking, kinds, entries.row[kept], entries.col[kept], entries.data[kept])


def prepare(bandit: Bandit, policy: str | Policy = "lip") -> MapModel:
    """The data for `step`, over all flat states of the bandit."""
    require_long_run(bandit, "the mean-field map")
    require_two_actions(bandit, "the mean-field map")
    order = order_of(get(policy), relax(bandit), "the mean-field map")
    return _model(order.levels, order.n_eligible, bandit.budget, bandit.kernel)


def step(model: MapModel, mu: Array) -> Array:
    """μP(μ), for μ [flat state] that sums to each type's share. Trailing axes run over starts."""
    mu = jnp.asarray(mu)
    level, left = boundary(model.ranking, mu)
    levels = per_slot(jnp.asarray(model.ranking.levels), mu)
    tied = jnp.where(levels == level, mu, 0).sum(axis=0)
    probability = barrier(left / jnp.where(tied > 0, tied, 1))
    active = mu * jnp.where(levels == level, jnp.minimum(probability, 1), levels < level)
    visits = barrier(rows.join(mu - active, active))
    visits = barrier(add_up(visits, jnp.asarray(model.kinds), len(visits)))
    flows = gather(visits, model.rows) * per_slot(jnp.asarray(model.probabilities), mu)
    return add_up(flows, model.targets, len(mu))


def _iterate(_: None, stretch: _Stretch, starts: Array) -> Array:
    return lax.fori_loop(0, stretch.steps, lambda _, mu: step(stretch.model, mu), starts.T).T


@lru_cache(maxsize=2)
def _model_of(field: Field) -> MapModel:
    return _model(field.levels, field.n_eligible, field.budget, field.kernel)


def iterate(field: Field, starts: np.ndarray, steps: int) -> np.ndarray:
    """Where the starts [start, state] are after `steps` steps."""
    model = _model_of(field)
    doublings = int(np.log2(_CACHED_FLOWS / len(model.rows)))
    most = _MOST_IN_A_BATCH if len(model.rows) <= _CHEAP_PADDING else FEW_STARTS
    batch = int(np.clip(2**doublings, 1, most))
    ends = devices.map_replicates(_iterate, None, _Stretch(model, np.int64(steps)), starts, batch)
    return field.normalised(ends)
