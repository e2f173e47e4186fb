"""The `counts` engine's kernel for many small models at once, under priority orders without ties.

It has no table or branch of a model's own, so it vectorises over models and takes no time to set
up. States are numbered by priority. Only one of them can be split between the actions, so S + 1
rows move, each by a chain of S − 1 binomial draws.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lipjax import rows
from lipjax.engines.interface import StepLayout
from lipjax.engines.kernels import counts
from lipjax.policies import Policy, Problem
from lipjax.sampling import grid, philox, select
from lipjax.sampling.fusion import barrier
from lipjax.sampling.tables import BinomialTables
from lipjax.sampling.unimodal import Places
from lipjax.solve.priority_orders import order_of

MAX_STATES = 12


class DenseModel(NamedTuple):
    """The fields are NumPy arrays, which stack faster, but for the shared tables."""

    tables: BinomialTables
    order: np.ndarray  # [rank]: the flat state
    rank: np.ndarray  # [flat state]
    chances: np.ndarray  # [next rank − 1, row]: of going there, if not to an earlier one
    n_eligible: np.int32
    n_active: np.int32


def suits(policy: Policy, problem: Problem) -> bool:
    if problem.bandit.n_states > MAX_STATES or problem.n_arms > grid.SIZES[-1]:
        return False
    return policy.order is not None and not order_of(policy, problem.relaxation).has_ties


def prepare(policy: Policy, problem: Problem) -> DenseModel:
    size, ranked = problem.bandit.n_states, order_of(policy, problem.relaxation)
    order = np.argsort(ranked.levels, kind="stable")
    kernel = problem.bandit.kernel.toarray().reshape(size, rows.N_ACTIONS, size)
    p = kernel[order][:, :, order].reshape(-1, size).T
    later = p[::-1].cumsum(axis=0)[-2::-1]
    # The lighter side is the one drawn, and a negative sign says that it is the later states'.
    lighter = np.where(p[:-1] <= later, p[:-1], -later)
    chances = lighter / np.maximum(p[:-1] + later, np.finfo(float).tiny)
    tables = grid.tables(next(most for most in grid.SIZES if problem.n_arms <= most))
    limits = np.int32(ranked.n_eligible), np.int32(problem.n_active)
    return DenseModel(tables, order, np.argsort(order), chances, *limits)


def step(
    policy: Policy, model: DenseModel, key: Array, state: Array
) -> tuple[Array, rows.Pair[Array]]:
    """For counts [flat state, replicate]."""
    held, size = barrier(select.gather(state, model.order)), len(state)
    ranks, stream = jnp.arange(size, dtype=jnp.int32)[:, None], philox.as_stream(key)
    split, left = select.spend(held, jnp.asarray(model.n_active))
    left = jnp.where(split < model.n_eligible, left, 0)
    acting = ranks < jnp.minimum(split, model.n_eligible)
    active = jnp.where(acting, held, jnp.where(ranks == split, left, 0))
    # Row S holds the active arms of the split state, and that state's own row the passive ones.
    moving = jnp.concatenate([jnp.where(acting, held, held - active), left[None]])
    taken = jnp.concatenate(
        [rows.of(ranks, acting), rows.of(jnp.minimum(split, size - 1), 1)[None]]
    )
    slots = jnp.arange(size + 1)[:, None]

    def to_next(moving: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        target, chances = own
        p = barrier(select.gather(chances, taken))
        drawn = grid.binomial(
            model.tables, Places(stream, target * (size + 1) + slots), moving, jnp.abs(p)
        )
        going = barrier(jnp.where(jnp.signbit(p), moving - drawn, drawn))
        return moving - going, going.sum(axis=0, dtype=going.dtype)

    last, arrived = lax.scan(to_next, moving, (jnp.arange(size - 1), jnp.asarray(model.chances)))
    moved = jnp.concatenate([arrived, last.sum(axis=0, dtype=last.dtype)[None]])
    active = select.gather(active, model.rank)
    return select.gather(moved, model.rank), rows.Pair(state - active, active)


def _step_cost(policy: Policy, problem: Problem) -> float:
    return 50.0 + 30 * problem.bandit.n_states**2


_LAYOUT = StepLayout(prepare, counts.draw_narrow, None, step, replicates_last=True, straight=True)
engine = counts.engine._replace(step_cost=_step_cost, layout=lambda policy, problem: _LAYOUT)
