"""What a policy does, not what it is called: an edited policy never finds an old result."""

import hashlib
import re
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from lipjax.errors import LipjaxError
from lipjax.policies import named
from lipjax.policies.interface import Params, Policy, Problem


def of(policy: Policy, problem: Problem) -> str:
    """A hash of its code and of what it prepares."""
    if policy in named.FORMS:
        return policy.name
    with jax.enable_x64():
        return _digest(of_code(policy, problem), jax.tree.leaves(policy.prepare(problem)))


def of_code(policy: Policy, problem: Problem) -> str:
    """A hash of what its functions compute, with every array that they close over.

    It is empty for lipjax's own functions, which only a new version changes.
    """
    if any(policy.traceable() == own.traceable() for own in named.FORMS):
        return ""

    def everything(params: Params, key: Array, states: Array, counts: Array, time: Array) -> object:
        memory = policy.init(params, key, states)
        if policy.at_step is not None:
            params = policy.at_step(params, time)
        memory, active = policy.step(params, key, memory, states)
        if jnp.shape(active) != states.shape:
            raise LipjaxError(f"policy {policy.name!r}: step must give one action for each arm")
        by_counts = policy.allocate and policy.allocate(params, key, counts)
        return policy.observe(params, key, memory, states, active, states), active, by_counts

    if jax.config.values["jax_disable_jit"]:  # code that is being debugged may not be traceable
        return f"untraced {np.random.default_rng().integers(2**63)}"
    with jax.enable_x64():
        states = jax.ShapeDtypeStruct((min(problem.n_arms, 2**31 - 1),), jnp.int32)
        counts = jax.ShapeDtypeStruct((problem.bandit.n_states,), jnp.int64)
        traced = jax.make_jaxpr(everything)(
            policy.prepare(problem), jax.random.key(0), states, counts, jnp.int64(0)
        )
        return of_traced(traced)


def of_traced(traced: core.ClosedJaxpr, label: str = "") -> str:
    """A hash of a traced function, and of a label."""
    return _digest(label + re.sub(r"0x[0-9a-f]+", "", str(traced)), list(_constants(traced)))


def _constants(part: object) -> Iterator[object]:
    """The arrays in a jaxpr and in all those inside it, which its text leaves out."""
    if isinstance(part, tuple | list):
        for item in part:
            yield from _constants(item)
    elif isinstance(part, core.Literal):
        yield part.val
    elif isinstance(part, np.ndarray | Array):
        yield part
    elif isinstance(part, core.ClosedJaxpr | core.Jaxpr):
        yield from getattr(part, "consts", ())
        for equation in part.eqns:
            yield from _constants([equation.invars, list(equation.params.values())])
        yield from _constants(getattr(part, "jaxpr", part).outvars)


def _digest(text: str, arrays: list[object]) -> str:
    hashed = hashlib.sha256(text.encode())
    for given in arrays:
        is_key = isinstance(given, Array) and jnp.issubdtype(given.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(given) if is_key else given)  # type: ignore[arg-type]
        hashed.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return hashed.hexdigest()
