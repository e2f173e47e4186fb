"""Advance the runs of many cells in one call, vectorised over models, N and seeds.

Runs of one shape are stacked, and sharded over the devices by whole runs. Each keeps its own clock
and random streams, so its numbers are those that it would have given alone.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from lipjax.engines.runtime import devices
from lipjax.engines.runtime.devices import Tree
from lipjax.engines.runtime.driver import SimulationRun, Tally
from lipjax.engines.runtime.loop import Advance, Loop, scan
from lipjax.sampling.fusion import on_cpu

_REPLICATES = 128  # in a batch on a CPU, of all its runs together


class _Shape(NamedTuple):
    loop: Loop
    structure: Tree  # of a stretch and a batch
    leaves: tuple[object, ...]  # their shapes and types


class Wanted:
    """Steps that a run is about to take, which someone may first take for it along with others'."""

    def __init__(self, run: SimulationRun, steps: int) -> None:
        self.run, self.steps = run, steps
        self._outcome: Advance | Exception | None = None

    def supply(self, outcome: Advance | Exception) -> None:
        self._outcome = outcome

    def take(self) -> Tally:
        if isinstance(self._outcome, Exception):
            raise self._outcome
        return self.run.accept(self.steps, self._outcome or self.run.attempt(self.steps))


def stacks(run: SimulationRun) -> bool:
    """A kernel that skips work by branching would do all of it under `vmap`. On a CPU that costs
    more than stacking saves, so there such runs go one by one."""
    return run.kernel.layout.straight or not on_cpu()


def advance(runs: Sequence[SimulationRun], steps: Sequence[int]) -> list[Advance | Exception]:
    """What each run would come to after so many steps, for its `accept`. No run is changed.

    A shape that fails gives the error for each of its runs, and costs the others nothing.
    """
    groups: dict[_Shape, dict[int, list[Tree]]] = defaultdict(dict)
    for j in np.argsort(steps, kind="stable").tolist():  # a batch waits for its longest run
        leaves, structure = jax.tree.flatten((runs[j].stretch(steps[j]), runs[j].replicates))
        sizes = tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
        groups[_Shape(runs[j].loop, structure, sizes)][j] = leaves
    found: dict[int, Advance | Exception] = {}
    for shape, members in groups.items():
        first = runs[next(iter(members))]
        try:
            if stacks(first):
                together = _together(shape, first, list(members.values()))
                found.update(zip(members, together, strict=True))
            else:
                found.update({j: runs[j].attempt(steps[j]) for j in members})
        except Exception as error:
            found.update(dict.fromkeys(members, error))
    return [found[j] for j in range(len(runs))]


def _together(shape: _Shape, first: SimulationRun, members: list[list[Tree]]) -> list[Advance]:
    shared, own = [], []
    for leaves in zip(*members, strict=True):
        common = isinstance(leaves[0], jax.Array) and all(leaf is leaves[0] for leaf in leaves)
        shared.append(leaves[0] if common else None)
        own.append(None if common else np.stack(leaves))
    seeds = len(first.streams)
    footprint = first.footprint._replace(
        working=seeds * first.footprint.working, kept=len(members) * first.footprint.kept
    )
    # On a CPU the size is the same however many there are, so that one compilation serves all.
    count = max(_REPLICATES // seeds, 1)
    whole = count * devices.concurrent_batches() * len(devices.local())
    batching = devices.batching(whole if on_cpu() else len(members), footprint, count)
    stacked = devices.map_replicates(_scan_all, shape, shared, own, *batching)
    parts, structure = jax.tree.flatten(stacked)
    return [jax.tree.unflatten(structure, one) for one in zip(*parts, strict=True)]


def _scan_all(shape: _Shape, shared: list[Tree], own: list[Tree]) -> Advance:
    """Each leaf is in one of the lists, and None in the other."""

    def one(own: list[Tree]) -> Advance:
        leaves = [b if a is None else a for a, b in zip(shared, own, strict=True)]
        return scan(shape.loop, *jax.tree.unflatten(shape.structure, leaves))

    return jax.vmap(one)(own)
