"""How long the mean field takes to forget a start, and what it earns from there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lipjax.engines import losses
from lipjax.meanfield.dynamics.field import Field
from lipjax.solve import Relaxation

MAX_STEPS = 2**14
DISTURBANCE = 0.1  # relative to each mass: large enough to set every mode of the map going
_WORK = 4e8  # bounds (steps × non-zeros)
_NUDGE = 1e-4  # relative to each mass: enough to leave an unstable point
_AT_REST = 1e-11  # in L1
_LONG_STRETCH = 4000  # steps
_STRETCH_ENTRIES = 2**22  # bounds steps × states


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


def limits_from(field: Field, mu: np.ndarray) -> list[np.ndarray]:
    """The orbits [step, state] on which the mean field ends from μ, after two opposite nudges.

    They take it off an unstable point, as noise would do, and may fall to different attractors.
    """
    ends = (
        settle(field, field.step, nudged(field, mu, size), _AT_REST) for size in (_NUDGE, -_NUDGE)
    )
    return [stretch_from(field, end.point, end.period) for end in ends]


def stretch_from(field: Field, mu: np.ndarray, period: int | None) -> np.ndarray:
    """[step, state]: one period of μ's orbit, or without one, enough of it to average over."""
    length = period or min(_LONG_STRETCH, _STRETCH_ENTRIES // field.size)
    return field.orbit(mu, max(length - 1, 0))


def gap_along(field: Field, relaxation: Relaxation, orbit: np.ndarray) -> float:
    """The bound less the long-run reward of an orbit [step, state], from its losses.

    Unlike the rewards, these do not swing along an orbit that earns the bound, and they are never
    negative. So an average over a broken period cannot come out above the bound.
    """
    return losses.of_shares(relaxation, visits_along(field, orbit))


def visits_along(field: Field, orbit: np.ndarray) -> np.ndarray:
    """[row of the bandit]: the mean share of all arms along an orbit [step, state]."""
    visits = np.zeros(len(field.kept_rows))
    visits[field.kept_rows] = sum(map(field.visits, orbit)) / len(orbit)
    return visits
