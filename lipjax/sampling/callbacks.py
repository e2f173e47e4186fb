"""Host callbacks inside kernels: those of LP-update, and those in users' policies and arms.

JAX hands a callback its arguments through `jax.device_put`. Past 100 KiB, JAX 0.10 makes that copy
on the very threads that run the kernels, as it does any arithmetic on the result. With a callback
waiting on each of them, none ever ends. So in lipjax's kernels a callback gets NumPy arrays.
"""

import inspect
import logging
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import batching, mlir

T = TypeVar("T")
Item = TypeVar("Item")

_interrupted = threading.Event()


class _Abandoned(Exception):
    """Ends a kernel from inside, after Ctrl-C."""


def _is_a_fault(record: logging.LogRecord) -> bool:
    return not (record.exc_info and isinstance(record.exc_info[1], _Abandoned))


logging.getLogger("jax._src.callback").addFilter(_is_a_fault)


def stop_if_interrupted() -> None:
    """Every callback begins with this. One that takes long also calls it on the way."""
    if _interrupted.is_set():
        raise _Abandoned("the run was interrupted")


def map_interruptibly(run: Callable[[Item], T], items: Iterable[Item], threads: int) -> list[T]:
    """`run` must wait for its kernels. Ctrl-C ends each of them at its next callback.

    Even one item gets a thread: a kernel may run on its caller's, where Ctrl-C would land inside a
    callback and come out as a failure of the kernel. JAX's settings do not follow it there.
    """
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(run, items))
    except KeyboardInterrupt:
        _interrupted.set()
        raise
    finally:
        try:
            pool.shutdown(cancel_futures=True)
        finally:
            _interrupted.clear()


def debugging() -> bool:
    """JAX keeps these settings for each thread, and a debugger wants the caller's anyway."""
    return any(jax.config.values[f"jax_{x}"] for x in ("disable_jit", "debug_nans", "debug_infs"))


def call_interruptibly(kernel: Callable[..., T], *arguments: object) -> T:
    """One call in 64-bit mode, with its results as NumPy arrays."""
    device = jax.config.values["jax_default_device"]

    def run(_: None) -> T:
        with jax.enable_x64(), jax.default_device(device):
            return jax.tree.map(np.asarray, kernel(*arguments))

    return run(None) if debugging() else map_interruptibly(run, [None], 1)[0]


class _Argument(np.ndarray):
    """What a callback gets. It borrows what only JAX's arrays have, such as `.at`."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(jax.Array, name):
            raise AttributeError(name)
        return getattr(jnp.asarray(np.asarray(self)), name)


class _InTransit(np.ndarray):
    """A pytree without leaves, so `jax.device_put` moves nothing and gives back an `_Argument`."""


jax.tree_util.register_pytree_node(
    _InTransit,
    lambda array: ((), lambda: array.view(_Argument)),
    lambda arrive, _: arrive(),
)


def _on_numpy(callback: Callable[..., T]) -> Callable[..., T]:
    # JAX narrows results to 32 bits or not by the setting of whichever thread XLA picked.
    promised = inspect.getclosurevars(callback).nonlocals.get("result_avals", ())
    wide = any(aval.dtype.name in ("int64", "uint64", "float64", "complex128") for aval in promised)

    def call(*arguments: object) -> T:
        stop_if_interrupted()
        # XLA reuses the memory of these arrays, and a callback may keep them.
        copies = (x.copy().view(_InTransit) if isinstance(x, np.ndarray) else x for x in arguments)
        with jax.enable_x64(wide):
            return callback(*copies)

    call.on_numpy = True  # type: ignore[attr-defined]
    return call


def _lower_guard(context: mlir.LoweringRuleContext, value: T) -> list[T]:
    found = context.module_context.host_callbacks
    for place, callback in enumerate(found):
        if inspect.isfunction(callback) and not hasattr(callback, "on_numpy"):
            found[place] = _on_numpy(callback)
    return [value]


# It compiles to nothing. As a kernel's last operation, it is lowered after all of its callbacks.
_guard = core.Primitive("guard_callbacks")
_guard.def_impl(lambda value: value)
_guard.def_abstract_eval(lambda value: value)
batching.primitive_batchers[_guard] = lambda values, axes: (_guard.bind(*values), axes[0])
mlir.register_lowering(_guard, _lower_guard, cacheable=False)  # type: ignore[arg-type]


def guarded(function: Callable[..., T]) -> Callable[..., T]:
    """For `jax.jit`: the same function, whose callbacks cannot deadlock and can be interrupted."""

    @wraps(function)
    def kernel(*arguments: object) -> T:
        leaves, structure = jax.tree.flatten(function(*arguments))
        return jax.tree.unflatten(structure, [*map(_guard.bind, leaves[:1]), *leaves[1:]])

    return kernel
