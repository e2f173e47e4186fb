"""One arm for each type, from the frequencies in a log.

Each row's transitions get a Dirichlet prior of `smoothing` imagined observations, spread evenly
over the type's states. Its reward is the mean of those seen. No effect is invented: a row that was
never seen does what the other action does there.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lipjax import rows
from lipjax.bandit import Arm, Block
from lipjax.formats.logs.observations import Log

# A draw keeps this share of the estimate, so that it has the same links between states, and none so
# weak that the solver would refuse it.
_KEPT = 1e-6
_CLEAR = 3  # standard errors
ROUNDING = 1e-12  # of the largest reward: less noise is none


class ArmParameters(NamedTuple):
    p: np.ndarray  # [entry]
    r: np.ndarray  # [row]


class Places(NamedTuple):
    """Where some arms of one size lie in a layout."""

    flat: np.ndarray  # [arm, state]
    rows: np.ndarray  # [arm, state, action]
    entries: np.ndarray  # [arm, state, action, next]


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

    def places(self, members: np.ndarray) -> Places:
        states = np.arange(self.sizes[members[0]])
        flat = self.offsets[members, None] + states
        own = rows.of(flat[..., None], np.arange(rows.N_ACTIONS))
        return Places(flat, own, self.begins[own][..., None] + states)

    def blocks(self, model: ArmParameters, members: np.ndarray | None = None) -> list[Block]:
        """As `Bandit.blocks`, without building its arms. All of them, or the `members`."""
        members = np.arange(len(self.sizes)) if members is None else members
        blocks = []
        for size in np.unique(self.sizes[members]):
            own = members[self.sizes[members] == size]
            places = self.places(own)
            blocks.append(Block(own, places.flat, model.p[places.entries], model.r[places.rows]))
        return blocks

    def arms(
        self,
        model: ArmParameters,
        names: Sequence[str],
        states: Sequence[tuple[str, ...]],
        start: np.ndarray | None = None,
    ) -> list[Arm]:
        """With these names and labels [arm], and initial laws [flat state]."""
        alike: dict[tuple[str, ...], list[int]] = {}
        for k, labels in enumerate(states):
            alike.setdefault(labels, []).append(k)
        arms = np.empty(len(names), object)
        for labels, members in alike.items():
            places = self.places(np.array(members))
            batch = Arm.batch(
                model.p[places.entries],
                model.r[places.rows],
                names=[names[k] for k in members],
                states=labels,
                initial=None if start is None else start[places.flat],
            )
            arms[members] = np.fromiter(batch, object)
        return list(arms)


class FittedArms(NamedTuple):
    layout: EntryLayout
    model: ArmParameters
    visits: np.ndarray  # [row]: transitions seen
    draw: Callable[[np.random.Generator], ArmParameters]  # another that the log makes plausible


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


def _other_action(n_rows: int) -> np.ndarray:
    """[row]: the other one of its state."""
    return np.arange(n_rows).reshape(-1, rows.N_ACTIONS)[:, ::-1].ravel()


def rewards_of(log: Log, layout: EntryLayout, final: np.ndarray) -> Rewards:
    """A row with no reward takes that of the other action, or else that of the state's rows with
    no action. Failing those it is 0 in a `final` state, and its type's mean elsewhere."""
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

    overall = ratio(seen @ mean, seen.sum())
    usual = ratio(of_type(seen * mean), of_type(seen), overall)
    # One imagined observation with the type's noise keeps a row seen once from looking certain.
    freedom = np.maximum(seen - 1, 0)
    variance = (noise + ratio(of_type(noise), of_type(freedom))) / (freedom + 1)
    unknown = ratio(of_type(spread + seen * (mean - usual) ** 2), of_type(seen))
    other, idle = _other_action(n_rows), log.idle_reward.repeat(rows.N_ACTIONS)
    known = [seen > 0, seen[other] > 0, ~np.isnan(idle), final.repeat(rows.N_ACTIONS)]
    filled = np.select(known, [mean, mean[other], idle, 0.0], usual)
    rewards = Rewards(filled, effect, np.sqrt(ratio(variance, seen, unknown)))
    return _in_final_states(rewards, seen, final)


def _in_final_states(rewards: Rewards, seen: np.ndarray, final: np.ndarray) -> Rewards:
    """A call changes nothing there, so its reward differs only if the log shows that clearly."""
    mean, error, seen = (
        own.reshape(-1, rows.N_ACTIONS) for own in (rewards.mean, rewards.error, seen)
    )
    alike = final & (np.abs(mean[:, 1] - mean[:, 0]) <= _CLEAR * np.hypot(*error.T))
    common = mean[:, 0] + ratio(seen[:, 1], seen.sum(axis=1)) * (mean[:, 1] - mean[:, 0])
    mean = np.where(alike[:, None], common[:, None], mean)
    return Rewards(mean.ravel(), rewards.effect, np.where(final[:, None], 0, error).ravel())


class PooledFit(NamedTuple):
    arms: FittedArms
    rewards: Rewards
    imagined: np.ndarray  # [entry]: the prior's observations
    free: np.ndarray  # bool [flat state]: those that were seen to be left


def fit(
    log: Log, layout: EntryLayout, smoothing: float, final: np.ndarray, entered: np.ndarray
) -> PooledFit:
    """`final` [flat state] are never left. The prior leads only to those that were `entered`."""
    counts, rewards = count(log, layout), rewards_of(log, layout, final)
    entry, visits = np.arange(len(counts)), layout.by_row(counts)
    source = rows.state_of(layout.row_of)
    target = entry - (layout.begins - layout.offsets[layout.arm_of])[layout.row_of]
    other_row = _other_action(len(visits))
    other = entry + (layout.begins[other_row] - layout.begins)[layout.row_of]
    free = np.bincount(source, counts * (source != target), len(final)) > 0
    even = layout.normalised((entered | ~final)[target].astype(float))
    # Where both actions showed the same, or one showed nothing, the prior must not part them.
    joint = ~free[source] | ((visits == 0) | (visits[other_row] == 0))[layout.row_of]
    weights = np.where(joint, counts + counts[other], counts) + smoothing * even
    weights = np.where(layout.by_row(weights)[layout.row_of] > 0, weights, even)
    weights = np.where(final[source], source == target, weights)
    p = layout.normalised(weights)
    # An unseen pair is in as much doubt as if it had been seen once.
    certainty = np.where(visits[layout.row_of] > 0, weights, max(smoothing, 1) * p)

    def draw(rng: np.random.Generator) -> ArmParameters:
        drawn = layout.dirichlet(rng, certainty, p)
        shift = layout.by_row((drawn - p) * rewards.effect)
        return ArmParameters(drawn, rng.normal(rewards.mean + shift, rewards.error))

    arms = FittedArms(layout, ArmParameters(p, rewards.mean), visits, draw)
    return PooledFit(arms, rewards, smoothing * even, free)
