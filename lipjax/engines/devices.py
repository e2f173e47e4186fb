"""Run a function of many replicates on all local devices, in batches that fit their memory.

Between calls the replicates live on the host, as pytrees with a leading replicate axis. So neither
the batch size nor the number of devices can show in a result or in a checkpoint.
"""

import os
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from lipjax.errors import LipjaxError
from lipjax.sampling import fusion

USABLE = 0.75  # of the memory; the rest is left to the runtime and to other programs


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def host_memory() -> int:
    """Bytes of RAM, or the container's limit if that is lower."""
    total = (
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if os.name == "posix" else 2**33
    )
    limit = Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if limit.exists() else ""
    return min(total, int(text)) if text.isdigit() else total


def device_memory() -> int:
    """Bytes that one running batch may use on each device."""
    stats = jax.local_devices()[0].memory_stats() or {}
    shared = host_memory() // (jax.local_device_count() * concurrent_batches())
    return int(USABLE * stats.get("bytes_limit", shared))


def concurrent_batches() -> int:
    """A CPU is one device unless JAX is told otherwise, so its other cores run other batches."""
    on_cpu = jax.default_backend() == "cpu"
    return max(1, cores() // jax.local_device_count()) if on_cpu else 1


def in_units(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{max(size / 1e6, 1):,.0f} MB"


def check_fits(what: str, working: int, kept: int, way_out: str) -> None:
    """Refuse a run where one replicate needs `working` bytes to step, and all hold `kept`."""
    for needed, limit in (working, device_memory()), (kept + working, USABLE * host_memory()):
        if needed > limit:
            raise LipjaxError(
                f"{what} needs about {in_units(needed)} of memory, and {in_units(limit)} can be "
                f"used here. {way_out}"
            )


def batch_size(count: int, working: int, cached: int) -> int:
    """Replicates on one device at a time. On a CPU, `cached` of them stay within its cache."""
    most = max(1, device_memory() // working)
    if jax.default_backend() == "cpu":
        most = max(1, min(most, cached))
    slots = jax.local_device_count() * concurrent_batches()
    rounds = -(-count // (slots * most))
    return -(-count // (slots * rounds))


@cache
def _sharded(function: Callable[..., Any]) -> Callable[..., Any]:
    def run(static: Hashable, shared: Any, batch: Any) -> Any:
        split = PartitionSpec("replicate")
        return jax.shard_map(
            lambda shared, batch: function(static, shared, batch),
            mesh=Mesh(np.array(jax.local_devices()), ("replicate",)),
            in_specs=(PartitionSpec(), split),
            out_specs=split,
            check_vma=False,
        )(shared, batch)

    return fusion.jit(run, static_argnums=0)


def map_replicates(
    function: Callable[..., Any], static: Hashable, shared: Any, replicates: Any, batch: int
) -> Any:
    """`function(static, shared, some replicates)` over all of them, in 64-bit mode.

    Each device takes `batch` at a time. The last batch is filled up with repeats.
    """
    count = len(jax.tree.leaves(replicates)[0])
    width = batch * jax.local_device_count()

    def run(first: int) -> Any:
        chosen = np.minimum(np.arange(first, first + width), count - 1)
        with jax.enable_x64():
            result = _sharded(function)(
                static, shared, jax.tree.map(lambda x: x[chosen], replicates)
            )
            return jax.tree.map(lambda x: np.asarray(x)[: count - first], result)

    pool = ThreadPoolExecutor(concurrent_batches())
    try:
        results = list(pool.map(run, range(0, count, width)))
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)
