"""Simulated outreach programmes: their people, a log of random calls, and what a schedule earns.

State 0 is absent, 1 is attending and earns 1, and 2, where it exists, has left for good.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import lipjax as lj

BUDGET, WEEKS = 0.1, 26
FEATURES = ["age", "region", "phone", "distance", "language"]


class Programme(NamedTuple):
    features: pd.DataFrame  # a row for each person
    p: np.ndarray  # [person, state, action, next]
    horizon: int | None = None

    @property
    def rewards(self):
        return (np.arange(self.p.shape[1]) == 1).astype(float)


def _features(count, rng):
    columns = {
        "age": rng.integers(18, 80, count),
        "region": rng.choice(["north", "east", "south", "west"], count),
        "phone": rng.choice(["no", "yes"], count, p=[0.4, 0.6]),
        "distance": rng.lognormal(1.5, 0.7, count).round(1),
        "language": rng.choice(["a", "b", "c"], count, p=[0.6, 0.3, 0.1]),
    }
    return pd.DataFrame(columns)


def _numbers(features):
    regions = {"north": -1, "east": 0, "south": 1, "west": 0.3}
    age, region = (features.age - 48) / 18, features.region.map(regions)
    return age.to_numpy(), region.to_numpy(float), (features.phone == "yes").to_numpy(float)


def _two_states(passive, active):
    """From the chances of attending next week, [state, person]."""
    attends = np.clip([passive, active], 0.01, 0.99).transpose(2, 1, 0)
    return np.stack([1 - attends, attends], axis=3)


def logistic(count, rng):
    """Age, region and phone shift the odds and the effect, and people also differ unseen."""
    features = _features(count, rng)
    age, region, phone = _numbers(features)
    base = np.array([[-1.2], [0.9]]) + 0.3 * age - 0.3 * region + 0.3 * rng.normal(size=count)
    effect = np.array([[0.5], [0.1]]) + 0.6 * age + 0.4 * region + 0.9 * phone
    return Programme(features, _two_states(expit(base), expit(base + effect)))


def bent(count, rng):
    """Calls reach those with a phone, and help the middle-aged most: not a logistic model."""
    features = _features(count, rng)
    age, region, phone = _numbers(features)
    passive = np.array([[0.2], [0.72]]) + 0.05 * region + 0.04 * rng.normal(size=(2, count))
    reached = 0.05 + 0.65 * phone * np.exp(-(age**2))
    return Programme(features, _two_states(passive, passive + reached * (1 - passive)))


def leaving(count, rng):
    """As `logistic`, but the absent may leave for good. The aim is the next 26 weeks."""
    features, p, _ = logistic(count, rng)
    leaves = np.array([[0.03, 0.015], [0.003, 0.003]])[..., None]
    full = np.zeros((count, 3, 2, 3))
    full[:, :2, :, :2], full[:, :2, :, 2:], full[:, 2, :, 2] = p * (1 - leaves), leaves, 1
    return Programme(features, full, WEEKS)


def baselines(count, rng):
    """People differ widely without calls. A call adds the same to everyone."""
    passive = np.array([[0.1], [0.45]]) + 0.4 * rng.random((2, count))
    return Programme(_features(count, rng), _two_states(passive, passive + np.c_[[0.25, 0.1]]))


def odds(count, rng):
    """Some are keener in both states. A call multiplies everyone's odds alike."""
    base = np.array([[-1.0], [0.8]]) + 0.8 * rng.normal(size=count)
    return Programme(_features(count, rng), _two_states(expit(base), expit(base + np.c_[[1, 0.4]])))


def hard_to_reach(count, rng):
    """Some almost never come back, called or not. A call multiplies everyone's odds alike."""
    base = np.array([[-1.8], [1.5]]) + np.c_[[1.0, 0.5]] * rng.normal(size=(2, count))
    called = base + np.c_[[1.2, 0.5]]
    return Programme(_features(count, rng), _two_states(expit(base), expit(called)))


def responders(count, rng):
    """Calls help some far more, and nothing on record says whom."""
    passive = np.array([rng.beta(2, 8, count), rng.beta(6, 3, count)])
    active = passive + rng.beta(1, 1.5, count) * (1 - passive)
    return Programme(_features(count, rng), _two_states(passive, active))


def alike(count, rng):
    passive = np.tile([[0.25], [0.75]], count)
    return Programme(_features(count, rng), _two_states(passive, passive + np.c_[[0.2, 0.1]]))


INFORMATIVE = logistic, bent, leaving
USELESS = baselines, odds, hard_to_reach, responders, alike


def moved(p, states, active, rng):
    """Everyone's next state. `p` is [person, state, action, next]."""
    cumulative = p[np.arange(len(p)), states, active].cumsum(axis=1)
    return (rng.random((len(p), 1)) > cumulative[:, :-1]).sum(axis=1)


def log_of(programme, rng, weeks=WEEKS):
    """Week by week, with each person's features on every row."""
    count, parts = len(programme.p), []
    states = rng.integers(2, size=count)
    for week in range(weeks):
        active = (rng.permutation(count) < BUDGET * count).astype(int)
        seen = {"state": states, "action": active, "reward": programme.rewards[states]}
        parts.append(programme.features.assign(id=np.arange(count), week=week, **seen))
        states = moved(programme.p, states, active, rng)
    return pd.concat(parts, ignore_index=True)


def earned(programme, index, start):
    """The mean reward of calling by `index` [person, state], with ties shared evenly.

    It follows each person's law from `start` [state], in place of drawing their states.
    """
    p, steps = programme.p, programme.horizon or 100
    levels = np.unique(-np.broadcast_to(index, p.shape[:2]), return_inverse=True)[1]
    mass, rewards = np.tile(start, (len(p), 1)) / len(p), []
    for _ in range(steps):
        rewards.append(mass.sum(axis=0) @ programme.rewards)
        tied = np.bincount(levels.ravel(), mass.ravel())
        called = np.clip((BUDGET - (tied.cumsum() - tied)) / np.maximum(tied, 1e-300), 0, 1)[levels]
        plan = mass[..., None] * np.stack([1 - called, called], axis=2)
        mass = np.einsum("ixu,ixuy->iy", plan, p)
    return np.mean(rewards) if programme.horizon else rewards[-1]


def true_index(programme, start):
    arms = lj.Arm.batch(
        programme.p, np.tile(programme.rewards[:, None], (len(programme.p), 1, 2)), initial=start
    )
    if programme.horizon is None:
        return np.array(lj.relax(lj.Bandit(arms, BUDGET)).index)
    discount = 1 - 1 / programme.horizon
    return np.array([own.index for own in lj.whittle_index(lj.Bandit(arms, BUDGET), discount)])
