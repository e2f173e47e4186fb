"""How long the mean field takes to forget a start, and what it earns from there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lipjax.meanfield.field import Field

MAX_STEPS = 2**14
DISTURBANCE = 0.1  # relative to each mass: large enough to set every mode of the map going
_WORK = 4e8  # bounds (steps × non-zeros)
_NUDGE = 1e-4  # relative to each mass: enough to leave an unstable point
_AT_REST = 1e-11  # in L1


class Settled(NamedTuple):
    steps: int
    point: np.ndarray
    period: int | None  # None if the orbit had not come back on itself when the work ran out


def settle(
    field: Field, step: Callable[[np.ndarray], np.ndarray], mu: np.ndarray, tolerance: float
) -> Settled:
    """The first time T, of 10, 20, 40, …, whose point is met again between 1.5T and 2T.

    Looking that far ahead finds cycles too, and keeps a slow drift from passing for rest.
    """
    limit = min(MAX_STEPS, max(256, _WORK / field.kernel.nnz))
    time = 10
    for _ in range(time):
        mu = step(mu)
    while 2 * time <= limit * 1.5:
        mark, lag = mu, None
        for ahead in range(1, time + 1):
            mu = step(mu)
            if lag is None and 2 * ahead >= time and np.abs(mu - mark).sum() < tolerance:
                lag = ahead
        if lag:
            return Settled(time, mu, lag)
        time *= 2
    return Settled(time, mu, None)


def nudged(field: Field, mu: np.ndarray, size: float, seed: int = 0) -> np.ndarray:
    """μ with each entry off by a relative `size`, as in a finite population."""
    return field.normalised(
        mu * np.exp(size * np.random.default_rng(seed).standard_normal(len(mu)))
    )


def long_run_reward(field: Field, mu: np.ndarray) -> float:
    """The reward as N → ∞ from μ. It is nudged off an unstable point, as noise would do, and the
    result is averaged over opposite nudges, which may fall to different attractors."""
    rewards = []
    for size in _NUDGE, -_NUDGE:
        _, point, period = settle(field, field.step, nudged(field, mu, size), _AT_REST)
        total, length = 0.0, period or int(min(4000, _WORK / field.kernel.nnz / 4))
        for _ in range(length):
            total += field.reward(point)
            point = field.step(point)
        rewards.append(total / length)
    return float(np.mean(rewards))
