"""Where the arms start. Each is drawn independently from its type's starting law."""

import numpy as np

from lipjax.bandit import Bandit
from lipjax.errors import unknown
from lipjax.solve import Relaxation

NAMED = ("stationary", "uniform")


def check(bandit: Bandit, start: str) -> None:
    for arm in () if start in NAMED else bandit.arms:
        if start not in arm.states:
            raise unknown(f"start for arm {arm.name!r}:", start, [*NAMED, *arm.states])


def law(relaxation: Relaxation, start: str) -> np.ndarray:
    """[flat state], summing to 1 within each type. `start` is in `NAMED`, or a state's label."""
    bandit = relaxation.bandit
    check(bandit, start)
    if start == "stationary":
        weights = relaxation.flat_occupation.sum(axis=1)
    elif start == "uniform":
        weights = np.ones(bandit.n_states)
    else:
        weights = np.array([label == start for arm in bandit.arms for label in arm.states], float)
    return within_types(bandit, weights)


def within_types(bandit: Bandit, weights: np.ndarray) -> np.ndarray:
    """Weights [flat state], scaled to sum to 1 in each type. A type with none gets equal ones."""
    empty = np.bincount(bandit.type_of, weights) == 0
    weights = np.where(empty[bandit.type_of], 1.0, weights)
    return weights / np.bincount(bandit.type_of, weights)[bandit.type_of]


def arm_types(bandit: Bandit, n_arms: int) -> np.ndarray:
    """[arm]: its type. Types are interleaved, so that the first k arms are a fair sample."""
    counts = bandit.type_counts(n_arms)
    types = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    place = (np.arange(n_arms) - (counts.cumsum() - counts)[types] + 0.5) / counts[types]
    return types[np.argsort(place, kind="stable")]


def _generator(stream: np.uint64) -> np.random.Generator:
    return np.random.Generator(np.random.Philox(int(stream)))


def draw_states(bandit: Bandit, n_arms: int, law: np.ndarray, streams: np.ndarray) -> np.ndarray:
    """int32 [replicate, arm], in flat states. `law` is [flat state] or [replicate, flat state]."""
    types = arm_types(bandit, n_arms)
    cumulatives = np.broadcast_to(law.cumsum(axis=-1), (len(streams), bandit.n_states))
    states = np.empty((len(streams), n_arms), np.int32)
    for own, cumulative, stream in zip(states, cumulatives, streams, strict=True):
        found = cumulative.searchsorted(types + _generator(stream).random(n_arms), side="right")
        own[:] = np.clip(found, bandit.offsets[types], bandit.offsets[types + 1] - 1)
    return states


def draw_counts(bandit: Bandit, n_arms: int, law: np.ndarray, streams: np.ndarray) -> np.ndarray:
    """int64 [replicate, flat state]. `law` is [flat state] or [replicate, flat state]."""
    sizes, counts = bandit.type_counts(n_arms), np.empty((len(streams), bandit.n_states), np.int64)
    laws = np.broadcast_to(law, counts.shape)
    for own, own_law, rng in zip(counts, laws, map(_generator, streams), strict=True):
        for block in bandit.blocks:
            own[block.flat] = rng.multinomial(sizes[block.types], own_law[block.flat])
    return counts
