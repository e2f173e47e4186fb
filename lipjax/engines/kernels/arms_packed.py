"""The `arms` engine's kernel for a priority order without ties on at most four states.

Two arms share one word, so one Philox call moves both, and one sum counts all four states. States
are stored as 8 × level: shifting 1 by that adds the arm to its level's byte of a running count.
As in `arms.counted_step`, the split level's first arms are the active ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lipjax import rows
from lipjax.policies import ranking
from lipjax.policies.interface import Policy, Problem
from lipjax.sampling import moves, philox, select
from lipjax.sampling.fusion import barrier
from lipjax.solve import priority_orders

_PAIRS = 64  # in a block, whose counts must fit a byte
_ABSENT = 32  # pads the last block: shifted by this, 1 becomes 0


class PackedModel(NamedTuple):
    ranking: ranking.Ranking
    rank: Array  # [flat state]: its place in the order
    thresholds: Array  # uint32 [next rank − 1, rank, action]


def suits(policy: Policy, problem: Problem) -> bool:
    if problem.bandit.n_states > moves.FEW_STATES or policy.order is None:
        return False
    return not priority_orders.order_of(policy, problem.relaxation).has_ties


def prepare(policy: Policy, problem: Problem) -> PackedModel:
    params, size = policy.prepare(problem), problem.bandit.n_states
    order = np.argsort(params.levels, kind="stable")
    kernel = problem.bandit.kernel.toarray().reshape(size, rows.N_ACTIONS, size)[order][:, :, order]
    thresholds = moves.chance(kernel.cumsum(axis=2)[:, :, :-1].transpose(2, 0, 1))
    return PackedModel(params, jnp.asarray(np.argsort(order), jnp.uint32), jnp.asarray(thresholds))


def init(policy: Policy, model: PackedModel, key: Array, states: Array) -> Array:
    """uint32 [block, pair]."""
    padded = select.blocks(8 * model.rank[states], 2 * _PAIRS, _ABSENT)
    return padded[:, 0::2] | padded[:, 1::2] << 16


def counted_step(
    policy: Policy, model: PackedModel, key: Array, pairs: Array
) -> tuple[Array, rows.Pair[Array]]:
    size, one = len(model.rank), jnp.uint32(1)
    ranks = jnp.arange(size, dtype=jnp.uint32)
    packed = ((one << (pairs & 0xFFFF)) + (one << (pairs >> 16))).sum(axis=1, dtype=jnp.uint32)
    by_block = (packed >> 8 * ranks[:, None] & 0xFF).astype(jnp.int32)
    totals = by_block.sum(axis=1, dtype=jnp.int32)
    level, left = ranking.boundary(model.ranking, totals[model.rank])
    split = 8 * level.astype(jnp.uint32)
    block, rest = select.cut((packed >> split & 0xFF).astype(jnp.int32), left)
    own = lax.dynamic_index_in_dim(pairs, block, keepdims=False)
    tied = jnp.stack([own & 0xFFFF == split, own >> 16 == split], axis=1).ravel()
    limit = barrier(block * 2 * _PAIRS + select.cut(tied.astype(jnp.int32), rest)[0])

    position = jnp.arange(pairs.size, dtype=jnp.int32).reshape(pairs.shape)
    draws = barrier(philox.bits(philox.as_stream(key), position))

    def move(code: Array, arm: Array, draw: Array) -> Array:
        active = code < split + (arm < limit).astype(jnp.uint32)
        moved = jnp.zeros_like(code)
        for table in model.thresholds:
            threshold = jnp.where(active, table[0, 1], table[0, 0])
            for rank in range(1, size):
                other = jnp.where(active, table[rank, 1], table[rank, 0])
                threshold = jnp.where(code == 8 * rank, other, threshold)
            moved += jnp.where(draw.astype(jnp.uint32) >> 1 >= threshold, jnp.uint32(8), 0)
        return jnp.where(code == _ABSENT, code, moved)

    first = move(pairs & 0xFFFF, 2 * position, draws)
    second = move(pairs >> 16, 2 * position + 1, draws >> 32)
    acting = jnp.where(ranks < level, totals, jnp.where(ranks == level, left, 0))
    visits = rows.Pair((totals - acting)[model.rank], acting[model.rank])
    return first | second << 16, visits
