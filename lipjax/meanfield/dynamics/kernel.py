"""The mean-field map in JAX, to iterate many starts at once."""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from lipjax import rows
from lipjax.bandit import Bandit, require_long_run
from lipjax.engines.runtime import devices
from lipjax.errors import LipjaxError
from lipjax.meanfield.dynamics.allocation_field import AllocationField
from lipjax.meanfield.dynamics.field import Field
from lipjax.policies import Policy, get
from lipjax.policies.interface import Divisible
from lipjax.policies.ranking import Ranking, boundary
from lipjax.sampling.flows import distinct_rows
from lipjax.sampling.fusion import barrier
from lipjax.sampling.select import add_up, gather, per_slot
from lipjax.solve import Relaxation, relax
from lipjax.solve.priority_orders import order_of

FEW_STARTS = 16  # a batch of a larger model
_CACHED_FLOWS = 2**17  # (starts × non-zeros) of a batch that stays in a core's cache
_MOST_IN_A_BATCH = 256
_CHEAP_PADDING = 200  # non-zeros up to which it costs little to fill a large batch with repeats


class MapModel(NamedTuple):
    ranking: Ranking | Divisible  # with the budget as a share
    kinds: np.ndarray  # [row]: the first row that is identical to it. Only those have non-zeros
    rows: Array  # [non-zero]
    targets: Array  # [non-zero]
    probabilities: Array  # [non-zero]


class _Stretch(NamedTuple):
    model: MapModel
    steps: np.int64


def _ranking(levels: np.ndarray, n_eligible: int, budget: float) -> Ranking:
    arrays = np.int32(levels), np.int32(n_eligible), np.float64(budget)
    return Ranking(*arrays)  # type: ignore[arg-type]


def _model(rule: Ranking | Divisible, kernel: sparse.csr_array) -> MapModel:
    kinds, entries = distinct_rows(kernel), kernel.tocoo()
    kept = kinds[entries.row] == entries.row
    return MapModel(rule, kinds, entries.row[kept], entries.col[kept], entries.data[kept])


@lru_cache(maxsize=8)
def divisible(policy: Policy, relaxation: Relaxation) -> Divisible:
    """A policy's rule as N → ∞, on a model with costs."""
    allocator = get(policy, relaxation.bandit).allocator
    if allocator is None:
        raise LipjaxError(
            f"the mean-field map needs a priority policy, and {policy.name!r} is not one"
        )
    return allocator.divisible(relaxation)


def prepare(bandit: Bandit, policy: str | Policy = "lip") -> MapModel:
    """The data for `step`, over all flat states of the bandit."""
    require_long_run(bandit, "the mean-field map")
    if bandit.has_costs:
        return _model(divisible(get(policy), relax(bandit)), bandit.kernel)
    order = order_of(get(policy), relax(bandit), "the mean-field map")
    return _model(_ranking(order.levels, order.n_eligible, bandit.budget), bandit.kernel)


def step(model: MapModel, mu: Array) -> Array:
    """μP(μ), for μ [flat state] that sums to each type's share. Trailing axes run over starts."""
    mu = jnp.asarray(mu)
    visits = barrier(_visits(model.ranking, mu))
    visits = barrier(add_up(visits, jnp.asarray(model.kinds), len(visits)))
    flows = gather(visits, model.rows) * per_slot(jnp.asarray(model.probabilities), mu)
    return add_up(flows, model.targets, len(mu))


def _visits(rule: Ranking | Divisible, mu: Array) -> Array:
    if not isinstance(rule, Ranking):
        shares = jax.tree.map(jnp.asarray, rule).shares(mu.reshape(len(mu), -1))
        return shares.reshape(-1, *mu.shape[1:])
    level, left = boundary(rule, mu)
    levels = per_slot(jnp.asarray(rule.levels), mu)
    tied = jnp.where(levels == level, mu, 0).sum(axis=0)
    probability = barrier(left / jnp.where(tied > 0, tied, 1))
    active = mu * jnp.where(levels == level, jnp.minimum(probability, 1), levels < level)
    return rows.join(mu - active, active)


def _iterate(_: None, stretch: _Stretch, starts: Array) -> Array:
    return lax.fori_loop(0, stretch.steps, lambda _, mu: step(stretch.model, mu), starts.T).T


@lru_cache(maxsize=2)
def _model_of(field: Field) -> MapModel:
    if isinstance(field, AllocationField):  # its rule is over all types, also those with no share
        return _model(field.rule, field.bandit.kernel)
    return _model(_ranking(field.levels, field.n_eligible, field.budget), field.kernel)


def iterate(field: Field, starts: np.ndarray, steps: int) -> np.ndarray:
    """Where the starts [start, state] are after `steps` steps."""
    model = _model_of(field)
    doublings = int(np.log2(_CACHED_FLOWS / len(model.rows)))
    most = _MOST_IN_A_BATCH if len(model.rows) <= _CHEAP_PADDING else FEW_STARTS
    batch = int(np.clip(2**doublings, 1, most))
    points = starts if field.is_ranked else field.expand(starts)
    ends = devices.map_replicates(_iterate, None, _Stretch(model, np.int64(steps)), points, batch)
    return field.normalised(ends if field.is_ranked else ends[:, field.kept])
