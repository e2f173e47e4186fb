"""Run a function of many replicates on all local devices, in batches that fit their memory.

Between calls the replicates live on the host, as pytrees with a leading replicate axis. So neither
the batch size nor the number of devices can show in a result or in a checkpoint.
"""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from lipjax import machine
from lipjax.engines.interface import Footprint
from lipjax.sampling import callbacks, fusion
from lipjax.sampling.fusion import on_cpu

Tree = Any  # a caller's own pytree: of JAX arrays inside its function, and of NumPy arrays outside
WORTH_AN_ACCELERATOR = 3e5  # nanoseconds: about 30 launches of 10 µs. An estimate, never measured


class Batching(NamedTuple):
    size: int  # replicates on one device at a time
    side_by_side: int  # such batches that run at once

    def bytes(self, footprint: Footprint) -> int:
        running = self.size * self.side_by_side * len(local())
        return footprint.kept + running * footprint.working


def local() -> list[jax.Device]:
    return jax.local_devices(backend=fusion.platform())


def placed(step_cost: float) -> AbstractContextManager[object]:
    """Inside, kernels stay on the CPU if a step of all replicates, which costs so many nanoseconds
    there, is too little work to pay for an accelerator's launches."""
    if not on_cpu() and step_cost < WORTH_AN_ACCELERATOR:
        with suppress(RuntimeError):  # JAX was told to use the accelerator alone
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return nullcontext()


def concurrent_batches() -> int:
    """A CPU is one device unless JAX is told otherwise, so its other cores run other batches."""
    return max(1, machine.cores() // len(local())) if on_cpu() else 1


def device_memory(kept: int = 0) -> int:
    """Bytes for all that runs on one device, when the host also holds `kept`."""
    stats = local()[0].memory_stats() or {}
    if "bytes_limit" in stats:
        return int(machine.USABLE * stats["bytes_limit"] / machine.share().siblings)
    return (machine.allowance() - kept) // len(local())


def check_fits(what: str, footprint: Footprint) -> None:
    """Refuse a run that does not fit even with one replicate on each device at a time."""
    machine.check_fits(what, Batching(1, 1).bytes(footprint), footprint.way_out)
    machine.check_fits(what, footprint.working, footprint.way_out, device_memory(footprint.kept))


def side_by_side(batch_bytes: int, kept: int) -> int:
    """How many batches run at once: one for each core, or as many as fit."""
    return max(1, min(concurrent_batches(), device_memory(kept) // batch_bytes))


def batching(count: int, footprint: Footprint, cached: int) -> Batching:
    """For `count` replicates. On a CPU, `cached` of them stay within its cache."""
    devices = len(local())
    at_once = min(side_by_side(footprint.working, footprint.kept), -(-count // devices))
    most = device_memory(footprint.kept) // (at_once * footprint.working)
    most = max(1, min(most, cached) if on_cpu() else most)
    rounds = -(-count // (devices * at_once * most))
    return Batching(-(-count // (devices * at_once * rounds)), at_once)


@cache
def _sharded(function: Callable[..., Tree]) -> Callable[..., Tree]:
    def run(static: Hashable, shared: Tree, batch: Tree) -> Tree:
        split = PartitionSpec("replicate")
        return jax.shard_map(
            lambda shared, batch: function(static, shared, batch),
            mesh=Mesh(np.array(local()), ("replicate",)),
            in_specs=(PartitionSpec(), split),
            out_specs=split,
            check_vma=False,
        )(shared, batch)

    return fusion.jit(run, static_argnums=0)


def map_replicates(
    function: Callable[..., Tree],
    static: Hashable,
    shared: Tree,
    replicates: Tree,
    batch: int,
    at_once: int | None = None,
) -> Tree:
    """`function(static, shared, some replicates)` over all of them, in 64-bit mode.

    Each device takes `batch` at a time, and the last batch is filled up with repeats. `at_once`
    batches run side by side, by default one for each core.
    """
    count = len(jax.tree.leaves(replicates)[0])
    width = batch * len(local())
    eager, device = (jax.config.values[f"jax_{x}"] for x in ("disable_jit", "default_device"))

    def run(first: int) -> Tree:
        chosen = np.minimum(np.arange(first, first + width), count - 1)
        own = jax.tree.map(lambda x: x[chosen], replicates)
        with jax.enable_x64(), jax.default_device(device):
            if eager:
                result = function(static, *jax.tree.map(jax.numpy.asarray, (shared, own)))
            else:
                result = _sharded(function)(static, shared, own)
            return jax.tree.map(lambda x: np.asarray(x)[: count - first], result)

    firsts = range(0, count, width)
    if callbacks.debugging():
        results = [run(first) for first in firsts]
    else:
        results = callbacks.map_interruptibly(run, firsts, at_once or concurrent_batches())
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)
