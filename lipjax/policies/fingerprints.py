"""What a function does, not what it is called: an edited one never finds an old result or kernel.

A trace does not show the code behind a host callback, nor the files and variables that it reads. So
a function with a callback gets a new fingerprint every time.
"""

import hashlib
import re
import uuid
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from lipjax.errors import LipjaxError
from lipjax.policies import model_predictive, named
from lipjax.policies.interface import Params, Policy, Problem


def of(policy: Policy, problem: Problem) -> str:
    """A hash of its code and of what it prepares."""
    if policy in named.FORMS:
        return policy.name
    with jax.enable_x64():
        return _digest(of_code(policy, problem), jax.tree.leaves(policy.prepare(problem)))


def of_tables(tables: Params) -> str:
    return _digest("", jax.tree.leaves(tables))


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
        if problem.bandit.has_costs:
            _check_actions(policy.name, problem, active, by_counts)
        return policy.observe(params, key, memory, states, active, states), active, by_counts

    if jax.config.values["jax_disable_jit"]:  # code that is being debugged may not be traceable
        return unique()
    with jax.enable_x64():
        states = jax.ShapeDtypeStruct((min(problem.n_arms, 2**31 - 1),), jnp.int32)
        counts = jax.ShapeDtypeStruct((problem.bandit.n_states,), jnp.int64)
        traced = jax.make_jaxpr(everything)(
            policy.prepare(problem), jax.random.key(0), states, counts, jnp.int64(0)
        )
        return of_traced(traced)


def _check_actions(name: str, problem: Problem, actions: Array, amounts: Array | None) -> None:
    """Where there are two actions, a policy may also speak as it does without costs."""
    shape = problem.bandit.allowed.shape
    kinds = "biu" if shape[1] == 2 else "iu"
    if jnp.result_type(actions).kind not in kinds:
        raise LipjaxError(
            f"policy {name!r}: step must give each arm's action as an integer from 0 to "
            f"{shape[1] - 1}, not as {jnp.result_type(actions)}"
        )
    if amounts is None or (shape[1] == 2 and jnp.shape(amounts) == shape[:1]):
        return
    if jnp.shape(amounts) != shape or jnp.result_type(amounts).kind not in "iu":
        raise LipjaxError(
            f"policy {name!r}: allocate must give integers [flat state, action] of shape {shape}, "
            f"not {jnp.result_type(amounts)} of shape {jnp.shape(amounts)}"
        )


def unique() -> str:
    """For code that cannot be seen. It equals no other fingerprint."""
    return hashlib.sha256(uuid.uuid4().bytes).hexdigest()


def of_traced(traced: core.ClosedJaxpr, label: str = "") -> str:
    """A hash of a traced function, and of a label."""
    traces = [traced]
    if any(equation.primitive.name == "custom_vmap_call" for equation in _equations(traced)):
        # Kernels run its rule for batches, which only the trace of a batch shows.
        pairs = [jax.ShapeDtypeStruct((2, *aval.shape), aval.dtype) for aval in traced.in_avals]
        try:
            traces.append(jax.make_jaxpr(jax.vmap(core.jaxpr_as_fun(traced)))(*pairs))
        except Exception:  # a rule need not allow for a batch of every argument
            return unique()
    if traced.effects or any(map(_hides_code, _equations(traces))):
        return unique()
    text = re.sub(r"0x[0-9a-f]+", "", "".join(map(str, traces)))
    # The text leaves out the values of arrays.
    arrays = [part for part in _parts(traces) if not isinstance(part, core.JaxprEqn)]
    return _digest(label + text, arrays)


def _hides_code(equation: core.JaxprEqn) -> bool:
    called = getattr(equation.params.get("callback"), "callback_func", None)
    if called is model_predictive.plan_on_host:  # its arguments name all that it depends on
        return False
    name = equation.primitive.name
    return "callback" in name or name == "ffi_call"


def _equations(traced: object) -> Iterator[core.JaxprEqn]:
    return (part for part in _parts(traced) if isinstance(part, core.JaxprEqn))


def _parts(part: object) -> Iterator[object]:
    """The equations and the constants of a jaxpr, and of all those inside it."""
    if isinstance(part, tuple | list):
        for item in part:
            yield from _parts(item)
    elif isinstance(part, core.Literal):
        yield part.val
    elif isinstance(part, np.ndarray | Array):
        yield part
    elif isinstance(part, core.ClosedJaxpr | core.Jaxpr):
        yield from getattr(part, "consts", ())
        for equation in part.eqns:
            yield equation
            yield from _parts([equation.invars, list(equation.params.values())])
        yield from _parts(getattr(part, "jaxpr", part).outvars)


def _digest(text: str, arrays: list[object]) -> str:
    hashed = hashlib.sha256(text.encode())
    for given in arrays:
        is_key = isinstance(given, Array) and jnp.issubdtype(given.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(given) if is_key else given)  # type: ignore[arg-type]
        hashed.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return hashed.hexdigest()
