"""The one loop that steps, batches and checkpoints replicates.

Long runs, recordings, episodes, tilted paths and learners differ in their `Body`: what they carry
from step to step, and what they make of it at the end.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from lipjax.engines.runtime import devices
from lipjax.engines.runtime.devices import Tree
from lipjax.sampling.fusion import repeat

INIT = 2**32 - 1  # the position in a replicate's stream that seeds its start; step t uses t

Result = TypeVar("Result")


class Stretch(NamedTuple):
    """What all replicates share in one call."""

    shared: Tree
    first: ArrayLike  # the time of its first step
    last: ArrayLike  # and of the one after its last


class Replicates(NamedTuple):
    """Each array has a leading axis of replicates."""

    streams: ArrayLike
    state: Tree


class Advance(NamedTuple):
    """What a stretch ends with. Each array has a leading axis of replicates."""

    state: Tree
    result: Tree


class Body(NamedTuple):
    """The steps of one stretch. The carry may have its axes in whichever order is fastest.

    step(time, carry) -> carry, record        a record of None keeps nothing
    finish(carry, records) -> advance         with the records stacked [step, ...]
    """

    carry: Tree
    step: Callable[[Array, Tree], tuple[Tree, Tree]]
    finish: Callable[[Tree, Tree], Advance]


class Loop(NamedTuple):
    """What is compiled. It holds no data, so cells of the same shape share one compilation."""

    body: Callable[[Any, Stretch, Replicates], Body]
    kernel: Hashable  # the body's first argument
    # Without a length, one compilation serves stretches of any length, but nothing is recorded.
    length: int | None = None
    per_replicate: bool = False  # the body is written for one replicate, not for a batch
    last_apart: bool = False  # the last step is compiled on its own, without what nothing uses


def scan(loop: Loop, stretch: Stretch, batch: Replicates) -> Advance:
    """One stretch of steps, for one batch of replicates."""
    if not loop.per_replicate:
        return _scan(loop, stretch, batch)
    if np.shape(batch.streams) != (1,):
        return jax.vmap(partial(_scan, loop, stretch))(batch)
    # Without a batch axis, gathers and scatters need no second index.
    alone = _scan(loop, stretch, jax.tree.map(lambda x: x[0], batch))
    return jax.tree.map(lambda x: x[None], alone)


def _scan(loop: Loop, stretch: Stretch, batch: Replicates) -> Advance:
    body = loop.body(loop.kernel, stretch, batch)
    if loop.length is None:
        end = repeat(stretch.first, stretch.last, lambda *now: body.step(*now)[0], body.carry)
        return body.finish(end, None)

    def timed_step(now: tuple[Array, Tree], _: None) -> tuple[tuple[Array, Tree], Tree]:
        time, carry = now
        carry, record = body.step(time, carry)
        return (time + 1, carry), record

    start = jnp.asarray(stretch.first), body.carry
    length = loop.length - 1 if loop.last_apart else loop.length
    (time, carry), records = lax.scan(timed_step, start, length=length)
    if loop.last_apart:
        carry, record = body.step(time, carry)
        records = jax.tree.map(lambda x, last: jnp.concatenate([x, last[None]]), records, record)
    return body.finish(carry, records)


class Run(Generic[Result]):
    """Independent replicates and their clock, which live on the host between stretches.

    `step_cost` is that of all replicates together, and decides the device that they run on.
    """

    totals: Tree = ()  # what the host has added up so far, which a checkpoint must hold too

    def __init__(
        self,
        loop: Loop,
        shared: Tree,
        replicates: Replicates,
        batching: devices.Batching,
        step_cost: float,
    ) -> None:
        self.loop, self.shared = loop, shared
        self.streams, self.state = np.asarray(replicates.streams), replicates.state
        self.batching, self.step_cost = batching, step_cost
        self.time = 0

    @property
    def replicates(self) -> Replicates:
        return Replicates(self.streams, self.state)

    def stretch(self, steps: int) -> Stretch:
        return Stretch(self.shared, np.int64(self.time), np.int64(self.time + steps))

    def map(self, function: Callable[..., Tree], static: Hashable, shared: Tree) -> Tree:
        """`function(static, shared, a batch of replicates)`, over all of them."""
        with devices.placed(self.step_cost):
            return devices.map_replicates(function, static, shared, self.replicates, *self.batching)

    def attempt(self, steps: int, loop: Loop | None = None) -> Advance:
        """What `steps` more steps come to. The run itself stays where it is.

        A loop that has a length is compiled for each number of steps, so keep to one or two.
        """
        loop = loop or self.loop
        if loop.length is not None:
            loop = loop._replace(length=steps)
        return self.map(scan, loop, self.stretch(steps))

    def accept(self, steps: int, advance: Advance) -> Result:
        """Move on to the end of an attempt."""
        self.state, self.time = advance.state, self.time + steps
        return advance.result

    def advance(self, steps: int) -> Result:
        return self.accept(steps, self.attempt(steps))

    def snapshot(self) -> list[np.ndarray]:
        return jax.tree.leaves((np.int64(self.time), self.state, self.totals))

    def restore(self, arrays: list[np.ndarray]) -> None:
        structure = jax.tree.structure((0, self.state, self.totals))
        time, self.state, self.totals = jax.tree.unflatten(structure, arrays)
        self.time = int(time)
