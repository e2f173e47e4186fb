"""One arm for each type, from the frequencies in a log.

Each row's transitions get a Dirichlet prior of `smoothing` imagined observations, spread evenly
over the type's states. Its reward is the mean of those seen.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lipjax import rows
from lipjax.formats.logs.observations import Log

# A draw keeps this share of the estimate, so that it has the same links between states, and none so
# weak that the solver would refuse it.
_KEPT = 1e-6


class EntryLayout(NamedTuple):
    """All arms' matrices end to end. An *entry* is a row and a next state."""

    sizes: np.ndarray  # [arm]: states
    offsets: np.ndarray  # [arm]: its first flat state
    arm_of: np.ndarray  # [row]
    begins: np.ndarray  # [row]: its first entry
    row_of: np.ndarray  # [entry]

    @classmethod
    def of(cls, sizes: np.ndarray) -> "EntryLayout":
        arm_of = np.arange(len(sizes)).repeat(rows.N_ACTIONS * sizes)
        widths = sizes[arm_of]
        row_of = np.arange(len(widths)).repeat(widths)
        return cls(sizes, sizes.cumsum() - sizes, arm_of, widths.cumsum() - widths, row_of)

    def entry(self, row: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """`moved` is a flat state."""
        return (self.begins - self.offsets[self.arm_of])[row] + moved

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """The sums of values [entry]."""
        return np.add.reduceat(values, self.begins)

    def normalised(self, weights: np.ndarray) -> np.ndarray:
        return ratio(weights, self.by_row(weights)[self.row_of])

    def dirichlet(self, rng: np.random.Generator, weights: np.ndarray, p: np.ndarray) -> np.ndarray:
        """A draw of each row, of which `p` is the estimate."""
        return self.normalised(self.normalised(rng.gamma(weights)) + _KEPT * p)


class ArmParameters(NamedTuple):
    p: np.ndarray  # [entry]
    r: np.ndarray  # [row]


class FittedArms(NamedTuple):
    layout: EntryLayout
    model: ArmParameters
    visits: np.ndarray  # [row]: transitions seen
    draw: Callable[
        [np.random.Generator], ArmParameters
    ]  # another model that the log makes plausible


class Rewards(NamedTuple):
    """A reward is its row's mean, plus an effect of the next state, plus noise."""

    mean: np.ndarray  # [row]
    effect: np.ndarray  # [entry]
    error: np.ndarray  # [row]: the standard error that the noise gives the mean


def ratio(top: np.ndarray, bottom: np.ndarray, otherwise: np.ndarray | float = 0) -> np.ndarray:
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), otherwise)


def count(log: Log, layout: EntryLayout) -> np.ndarray:
    """[entry]: transitions."""
    moved = log.moved >= 0
    entry = layout.entry(rows.of(log.state, log.action)[moved], log.moved[moved])
    return np.bincount(entry, log.weight[moved], len(layout.row_of))


def rewards_of(log: Log, layout: EntryLayout) -> Rewards:
    """A row with no reward takes that of the other action, or else its type's mean."""
    n_rows, n_entries = len(layout.arm_of), len(layout.row_of)
    if log.by_state is not None:
        return Rewards(log.by_state.repeat(rows.N_ACTIONS), np.zeros(n_entries), np.zeros(n_rows))
    paid = ~np.isnan(log.reward)
    row, weight, moved = rows.of(log.state, log.action)[paid], log.weight[paid], log.moved[paid]
    rest = log.reward[paid]  # what is not yet explained
    seen = np.bincount(row, weight, n_rows)
    # Averaging around one of the row's own rewards keeps a constant reward exact.
    least = np.full(n_rows, np.inf)
    np.minimum.at(least, row, rest)
    mean = np.where(seen > 0, least, 0) + ratio(
        np.bincount(row, weight * (rest - least[row]), n_rows), seen
    )
    rest -= mean[row]
    spread = np.bincount(row, weight * rest**2, n_rows)
    linked = moved >= 0
    entry = layout.entry(row[linked], moved[linked])
    effect = ratio(
        np.bincount(entry, (weight * rest)[linked], n_entries),
        np.bincount(entry, weight[linked], n_entries),
    )
    rest[linked] -= effect[entry]
    noise = np.bincount(row, weight * rest**2, n_rows)

    def of_type(values: np.ndarray) -> np.ndarray:
        return np.bincount(layout.arm_of, values)[layout.arm_of]

    overall = np.average(mean, weights=seen)
    usual = ratio(of_type(seen * mean), of_type(seen), overall)
    # One imagined observation with the type's noise keeps a row seen once from looking certain.
    freedom = np.maximum(seen - 1, 0)
    variance = (noise + ratio(of_type(noise), of_type(freedom))) / (freedom + 1)
    unknown = ratio(of_type(spread + seen * (mean - usual) ** 2), of_type(seen))
    other = np.arange(n_rows).reshape(-1, rows.N_ACTIONS)[:, ::-1].ravel()
    filled = np.where(seen > 0, mean, np.where(seen[other] > 0, mean[other], usual))
    return Rewards(filled, effect, np.sqrt(ratio(variance, seen, unknown)))


def prior(layout: EntryLayout, smoothing: float) -> np.ndarray:
    """[entry]: imagined observations."""
    return smoothing / layout.sizes[layout.arm_of][layout.row_of]


def fit(layout: EntryLayout, counts: np.ndarray, rewards: Rewards, smoothing: float) -> FittedArms:
    weights = counts + prior(layout, smoothing)
    p = layout.normalised(weights)

    def draw(rng: np.random.Generator) -> ArmParameters:
        other = layout.dirichlet(rng, weights, p)
        shift = layout.by_row((other - p) * rewards.effect)
        return ArmParameters(other, rng.normal(rewards.mean + shift, rewards.error))

    return FittedArms(layout, ArmParameters(p, rewards.mean), layout.by_row(counts), draw)
