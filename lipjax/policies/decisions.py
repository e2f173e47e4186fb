"""What a policy that is a function of the counts does, asked from the host."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax import Array

from lipjax.policies.interface import Params, Policy, Problem
from lipjax.sampling import fusion

_BATCH = 32  # populations in one call, so that any number of them share a compilation


def _allocate(policy: Policy, params: Params, time: Array, counts: Array) -> Array:
    assert policy.allocate is not None
    now = params if policy.at_step is None else policy.at_step(params, time)
    allocate = partial(policy.allocate, now, jax.random.key(0))
    return allocate(counts.T).T if policy.stacked else jax.vmap(allocate)(counts)


_compiled = fusion.jit(_allocate, static_argnums=0)


def with_params(policy: Policy, params: Params, counts: np.ndarray, time: int = 0) -> np.ndarray:
    """The active counts of each population [population, flat state], at this step."""
    size = 1 if len(counts) == 1 else _BATCH
    batches = np.resize(counts, (-(-len(counts) // size), size, counts.shape[1]))
    with jax.enable_x64():
        found = [_compiled(policy.traceable(), params, np.int64(time), own) for own in batches]
        return np.concatenate(found)[: len(counts)]


def rule(policy: Policy, problem: Problem) -> Callable[..., np.ndarray]:
    """`with_params`, for a `deterministic` policy that is prepared for this problem."""
    assert policy.deterministic
    with jax.enable_x64():
        return partial(with_params, policy, policy.prepare(problem))
