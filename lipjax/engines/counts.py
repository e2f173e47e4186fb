"""The `counts` engine: the state is the number of arms in each flat state.

Its law is exactly that of the counts under the `arms` engine, and a step costs by the model's
non-zeros, whatever N is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lipjax.policies.interface import Params, Policy, Problem
from lipjax.sampling import flows, philox


class Model(NamedTuple):
    flows: flows.Flows
    policy: Params


def prepare(policy: Policy, problem: Problem) -> Model:
    most = int(problem.bandit.type_counts(problem.n_arms).max())
    return Model(flows.build(problem.bandit.kernel, most), policy.prepare(problem))


def init(policy: Policy, model: Model, key: Array, counts: Array) -> Array:
    return counts.astype(jnp.int64)


def step(policy: Policy, model: Model, key: Array, counts: Array) -> tuple[Array, Array]:
    """The next counts [flat state], and the number of arms in each row (2·state + action).

    One trailing axis of `counts` and `key` may run over replicates. That is faster than `vmap`.
    """
    allocate, stream = policy.allocate, philox.as_stream(key)
    assert allocate is not None
    if counts.ndim > 1 and policy.order is None:
        allocate = jax.vmap(allocate, (None, 0, 1), 1)
    active = allocate(model.policy, philox.as_key(philox.branch(stream, 1 << 16)), counts)
    visits = jnp.stack([counts - active, active], axis=1).reshape(-1, *counts.shape[1:])
    return flows.flow(model.flows, stream, visits), visits
