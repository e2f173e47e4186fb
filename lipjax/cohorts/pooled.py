"""One arm for each type, from the frequencies in a log.

Each row's transitions get a Dirichlet prior of `smoothing` imagined observations, spread evenly
over the type's states. Its reward is the mean of those seen. No effect is invented: a row that was
never seen does what the first action that was seen does there.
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


class ArmPlaces(NamedTuple):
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
    n_actions: int

    @classmethod
    def of(cls, sizes: np.ndarray, n_actions: int = rows.N_ACTIONS) -> "EntryLayout":
        arm_of = np.arange(len(sizes)).repeat(n_actions * sizes)
        widths = sizes[arm_of]
        row_of = np.arange(len(widths)).repeat(widths)
        return cls(
            sizes, sizes.cumsum() - sizes, arm_of, widths.cumsum() - widths, row_of, n_actions
        )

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

    def places(self, members: np.ndarray) -> ArmPlaces:
        states = np.arange(self.sizes[members[0]])
        flat = self.offsets[members, None] + states
        own = rows.of(flat[..., None], np.arange(self.n_actions), self.n_actions)
        return ArmPlaces(flat, own, self.begins[own][..., None] + states)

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
        like: Arm | None = None,
    ) -> list[Arm]:
        """With these names and labels [arm], and initial laws [flat state].

        They get the costs, if any, of the one-state arm `like`.
        """
        costs, actions = (None, None) if like is None else (like.costs, like.actions)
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
                costs=None if costs is None else costs[None],
                actions=None if costs is None else actions,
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
    entry = layout.entry(rows.of(log.state, log.action, layout.n_actions)[moved], log.moved[moved])
    return np.bincount(entry, log.weight[moved], len(layout.row_of))


def _first_seen(seen: np.ndarray, n_actions: int) -> np.ndarray:
    """[row]: its state's first row with any observations `seen` [row], or else its first."""
    first = (seen.reshape(-1, n_actions) > 0).argmax(axis=1)
    return rows.of(np.arange(len(first)), first, n_actions).repeat(n_actions)


def rewards_of(log: Log, layout: EntryLayout, final: np.ndarray) -> Rewards:
    """A row with no reward takes that of another action, or else that of the state's rows with
    no action. Failing those it is 0 in a `final` state, and its type's mean elsewhere."""
    n_rows, n_entries, n_actions = len(layout.arm_of), len(layout.row_of), layout.n_actions
    if log.by_state is not None:
        return Rewards(log.by_state.repeat(n_actions), np.zeros(n_entries), np.zeros(n_rows))
    paid = ~np.isnan(log.reward)
    row = rows.of(log.state, log.action, n_actions)[paid]
    weight, moved = log.weight[paid], log.moved[paid]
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
    other, idle = _first_seen(seen, n_actions), log.idle_reward.repeat(n_actions)
    known = [seen > 0, seen[other] > 0, ~np.isnan(idle), final.repeat(n_actions)]
    filled = np.select(known, [mean, mean[other], idle, 0.0], usual)
    rewards = Rewards(filled, effect, np.sqrt(ratio(variance, seen, unknown)))
    return _in_final_states(rewards, seen, final)


def _in_final_states(rewards: Rewards, seen: np.ndarray, final: np.ndarray) -> Rewards:
    """A call changes nothing there, so its reward differs only if the log shows that clearly."""
    mean, error, seen = (own.reshape(len(final), -1) for own in (rewards.mean, rewards.error, seen))
    extra = mean[:, 1:] - mean[:, :1]
    alike = final & (np.abs(extra) <= _CLEAR * np.hypot(error[:, :1], error[:, 1:])).all(axis=1)
    common = mean[:, 0] + (ratio(seen[:, 1:], seen.sum(axis=1, keepdims=True)) * extra).sum(axis=1)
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
    source = rows.state_of(layout.row_of, layout.n_actions)
    target = entry - (layout.begins - layout.offsets[layout.arm_of])[layout.row_of]
    other_row = _first_seen(visits, layout.n_actions)
    other = entry + (layout.begins[other_row] - layout.begins)[layout.row_of]
    free = np.bincount(source, counts * (source != target), len(final)) > 0
    even = layout.normalised((entered | ~final)[target].astype(float))
    # Where all actions showed the same, or one showed nothing, the prior must not part them.
    own = np.where(visits[layout.row_of] > 0, counts, counts[other])
    together = np.bincount(other, counts, len(counts))[other]
    weights = np.where(free[source], own, together) + smoothing * even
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
