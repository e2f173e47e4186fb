"""Control over how XLA compiles the kernels for a CPU.

Left alone, it copies a long computation into every loop that uses its result, and stops
vectorising it when that loop also gathers. A barrier makes it store the result once.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike

from lipjax.sampling import callbacks

T = TypeVar("T")
BLOCK = 64  # steps that an accelerator takes without waiting on the host
KERNEL_PREFIX = (
    "lipjax_"  # of a kernel's name, by which a shared compilation cache shows it as ours
)

_refused: set[str] = set()  # options that this JAX lacks


def platform() -> str:
    """Where kernels run: that of `jax.default_device` if one is set, and otherwise JAX's choice."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def on_cpu() -> bool:
    return platform() == "cpu"


def repeat(first: ArrayLike, last: ArrayLike, step: Callable[[Array, T], T], carry: T) -> T:
    """`lax.fori_loop` with traced bounds, so that one compilation serves runs of any length.

    An accelerator waits on the host at each turn of such a loop. There the steps go in blocks of
    fixed length, and only the few that are left over go one by one.
    """
    if on_cpu():
        return jax.lax.fori_loop(first, last, step, carry)

    def block(number: Array, carry: T) -> T:
        times = first + number * BLOCK + jnp.arange(BLOCK, dtype=blocks.dtype)
        return jax.lax.scan(lambda carry, time: (step(time, carry), None), carry, times)[0]

    blocks = (jnp.asarray(last) - first) // BLOCK
    carry = jax.lax.fori_loop(0, blocks, block, carry)
    return jax.lax.fori_loop(first + blocks * BLOCK, last, step, carry)


def barrier(values: T) -> T:
    """The same values, computed in a loop of their own."""
    return jax.lax.optimization_barrier(values)


def vmap_or_loop(function: Callable[..., T], *batches: object) -> T:
    """`jax.vmap`. Under `jax.disable_jit` it is a loop, so that a user's code sees plain arrays."""
    if jax.config.values["jax_disable_jit"]:
        return jax.lax.map(lambda own: function(*own), batches)
    return jax.vmap(function)(*batches)


def solve_each(matrices: Array, right: Array) -> Array:
    """`jnp.linalg.solve` over a leading axis. A CPU takes one matrix at a time, also under `vmap`.

    There a batched LAPACK call waits for XLA's thread pool from inside it, so with such a call on
    every core none would ever end.
    """
    one = sequential_vmap(jnp.linalg.solve) if on_cpu() else jnp.linalg.solve
    return jax.vmap(one)(matrices, right)


def options() -> dict[str, str | int | bool] | None:
    """The compiler's options for a kernel that runs one batch of replicates on one core.

    Loops are not split over threads, since the other cores have batches of their own, and small
    buffers are reused so that they stay in the cache. Before JAX 0.12, XLA also has to be told to
    keep barriers, and to skip a pass that cannot handle them.
    """
    if not on_cpu():
        return None
    passes = "cpu-parallel-task-assigner"
    if jax.__version_info__ < (0, 12):
        passes += ",cse_barrier_expander,small-while-loop-hoisting"
    return {
        "xla_disable_hlo_passes": passes,
        "xla_cpu_enable_concurrency_optimized_scheduler": False,
        "xla_cpu_prefer_vector_width": 512,
    }


def jit(function: Callable[..., T], static_argnums: int) -> Callable[..., T]:
    """`jax.jit` with its callbacks guarded, and with those of the `options` that this JAX has.

    They only serve speed, and XLA renames and drops them between releases.
    """
    kernel = callbacks.guarded(function)
    kernel.__name__ = KERNEL_PREFIX + function.__name__

    @cache
    def compiled(where: str, chosen: tuple[tuple[str, str | int | bool], ...]) -> Callable[..., T]:
        return jax.jit(kernel, static_argnums=static_argnums, compiler_options=dict(chosen))

    @wraps(function)
    def call(*args: object) -> T:
        chosen = {name: value for name, value in (options() or {}).items() if name not in _refused}
        try:
            return compiled(platform(), tuple(chosen.items()))(*args)
        except jax.errors.JaxRuntimeError as error:
            named = [name for name in chosen if name in str(error)]
            if not named:
                raise
            _refused.update(named)
        return call(*args)

    return call
