"""About how much memory and time a learner takes, known without loading or compiling it."""

import math
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np

from lipjax.engines.interface import Footprint
from lipjax.engines.runtime import devices
from lipjax.learning.settings import Settings
from lipjax.sampling.fusion import on_cpu

_SMALL = 2**16  # bytes of a seed, below which a CPU runs several in one batch
_SMALL_BATCH = 4


class Cost(NamedTuple):
    seeds: int
    held: int  # bytes of one seed's learner, with its arms
    step: float  # nanoseconds of one core for one step of one seed

    def placed(self) -> AbstractContextManager[object]:
        return devices.placed(self.seeds * self.step)

    def footprint(self) -> Footprint:
        return Footprint(working=4 * self.held, kept=3 * self.seeds * self.held)

    def batching(self) -> devices.Batching:
        """Float sums can round differently in batches of different sizes, and learning amplifies
        that. So on a CPU the size depends on the cell alone, not on the seeds or the devices."""
        size = _SMALL_BATCH if self.held < _SMALL else 1
        with self.placed():
            fitting = devices.batching(self.seeds, self.footprint(), size)
            return fitting._replace(size=size) if on_cpu() else fitting

    def check_fits(self, what: str, settings: Settings) -> int:
        """Refuse a run that would not fit in memory, and otherwise give the bytes that it needs."""
        footprint = self.footprint()
        if settings.tables == "arm":
            footprint = footprint._replace(way_out="Use tables 'type'")
        with self.placed():
            devices.check_fits(what, footprint)
            return self.batching().bytes(footprint)

    def seconds(self, steps: int) -> float:
        """The wall time on this machine's CPU."""
        size, side_by_side = self.batching()
        rounds = math.ceil(self.seeds / (size * side_by_side * len(devices.local())))
        return rounds * size * steps * self.step / 1e9


def of(
    algorithm: str, settings: Settings, sizes: np.ndarray, counts: np.ndarray, seeds: int
) -> Cost:
    """`sizes` and `counts` are each type's numbers of states and of arms."""
    n_arms, largest = int(counts.sum()), int(sizes.max())
    slots = int(sizes @ counts if settings.tables == "arm" else sizes.sum())
    if algorithm == "dqn":
        held = 25 * settings.buffer_size + 12 * _n_weights(settings, largest + 1)
        step = 10 * n_arms + _network_cost(settings, n_arms, min(n_arms, slots))
    elif algorithm == "whittle":
        held = 16 * (slots + 2 * n_arms) * (largest + 1)
        step = (25 + 5 * largest) * n_arms
    elif algorithm == "model":
        held, step = 64 * len(sizes) * largest**2, 30 * n_arms
    else:
        held, step = 32 * slots, (25 if algorithm == "hard" else 10) * n_arms
    return Cost(seeds, 32 * n_arms + held, 3000 + step)


def on_features(settings: Settings, n_features: int, n_arms: int, seeds: int) -> Cost:
    """The DQN, on states that are vectors."""
    buffer = (17 + 16 * n_features) * settings.buffer_size
    arms = (32 + 16 * n_features + 4 * max(settings.hidden, default=2)) * n_arms
    held = buffer + arms + 16 * _n_weights(settings, n_features)
    return Cost(seeds, held, 50 * n_arms + _network_cost(settings, n_arms, n_arms))


def _n_weights(settings: Settings, n_inputs: int) -> int:
    widths = np.array([n_inputs, *settings.hidden, 2])
    return int(widths[1:] @ widths[:-1])


def _network_cost(settings: Settings, n_arms: int, evaluated: int) -> float:
    """A training example costs about three passes through the network, and Adam about twenty."""
    batches = n_arms if settings.train_per_arm else 1
    passes = evaluated + batches * (3 * settings.batch_size + 20)
    return 10_000 * batches + 0.04 * passes * _n_weights(settings, n_inputs=4)
