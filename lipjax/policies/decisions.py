"""What a `deterministic` policy does with some counts, asked from the host."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lipjax.policies.interface import Params, Policy, Problem
from lipjax.sampling import callbacks, fusion


class DecisionRule(NamedTuple):
    policy: Policy
    params: Params
    code: str = ""  # the policy's fingerprint, so that an edited one is compiled again

    @classmethod
    def of(cls, policy: Policy, problem: Problem, code: str = "") -> "DecisionRule":
        with jax.enable_x64():
            return cls(policy, policy.prepare(problem), code)

    def active(self, counts: np.ndarray, time: int = 0, batch: int = 32) -> np.ndarray:
        """The active counts of each population [population, flat state], at this step.
        With costs they are [population, flat state, action].

        Populations go `batch` at a time, so that any number of them share a compilation.
        """
        batches = np.resize(counts, (-(-len(counts) // batch), batch, counts.shape[1]))
        fixed = (self.policy.traceable(), self.code), self.params, np.int64(time)
        found = callbacks.call_interruptibly(lambda: [_allocate(*fixed, own) for own in batches])
        return np.concatenate(found)[: len(counts)]


@partial(fusion.jit, static_argnums=0)
def _allocate(code: tuple[Policy, str], params: Params, time: Array, counts: Array) -> Array:
    policy, _ = code
    assert policy.allocate is not None
    now = params if policy.at_step is None else policy.at_step(params, time)
    allocate = partial(policy.allocate, now, jax.random.key(0))
    return jnp.moveaxis(allocate(counts.T), -1, 0) if policy.stacked else jax.vmap(allocate)(counts)
