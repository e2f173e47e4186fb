"""From arrays in any accepted layout to [arm, state, action, next] and [arm, state, action].

A shape can have several readings, above all with two states or two arms. Where they give different
models, the conventional one is taken with a note, and if there is none the arrays are refused.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lipjax.checks import axes as shapes
from lipjax.checks.axes import ALL, Axes, AxisOrder, shown, without
from lipjax.checks.labelled import Labelled, action_positions, as_vector, positions, reference
from lipjax.checks.laws import ACTIONS, MOST_ALLOWANCE
from lipjax.checks.spellings import ANSWERS
from lipjax.errors import LipjaxError, listing

Labels = dict[str, tuple[str, ...]]  # by axis: arm, state and action


class Arranged(NamedTuple):
    transitions: np.ndarray  # [arm, state, action, next]
    rewards: np.ndarray  # [arm, state, action]
    labels: Labels
    notes: list[str]  # choices that the user must be told of


class _Reading(NamedTuple):
    axes: Axes
    values: np.ndarray  # [arm, state, action, next], with length 1 where an axis was absent
    labels: Labels


def arrange(
    transitions: Sequence[Labelled],
    rewards: Sequence[Labelled],
    order: str | None,
    labels: Labels,
    *,
    in_file: bool = False,
    n_costs: int | None = None,
) -> Arranged:
    """Each of `transitions` and `rewards` is one array for all actions, or one for each of two.

    `n_costs` is the number of actions that have a cost. Without costs there are two.

    Labelled data is aligned to `labels`, or else to the first labels that it shows. Python's
    signatures state an order of axes, whereas a file has none unless it is named.
    """
    named = AxisOrder.parse(order)
    if n_costs not in (None, 2) and len(transitions) + len(rewards) > 2:
        raise LipjaxError(f"`costs` has {n_costs} actions, but there are matrices for two")
    bare = not in_file and _as_in_signature(transitions, rewards, named, n_costs)
    if bare and not _renumbered([*transitions, *rewards], labels):
        p, r = transitions[0].values, rewards[0].values
        return Arranged(p.reshape(-1, *p.shape[-3:]), r.reshape(-1, *r.shape[-2:]), labels, [])
    reader = _Reader(named, labels, in_file, n_costs)
    p = reader.transitions(transitions)
    if len(rewards) == 1:
        r = reader.rewards(rewards[0], p, joint=True)
    else:
        each = [reader.rewards(part, p[:, :, [u]], joint=False) for u, part in enumerate(rewards)]
        r = np.concatenate(each, axis=2)
    if not n_costs and (actions := reader.labels.get("action")):
        reader.notes.append(
            f"the action {actions[0]!r} was read as passive and {actions[1]!r} as active. "
            f"Label them 'passive' and 'active' to say which is which"
        )
    return Arranged(np.ascontiguousarray(p), np.array(r, order="C"), reader.labels, reader.notes)


def _renumbered(parts: Sequence[Labelled], labels: Labels) -> bool:
    """Whether `labels` put the 0, 1, 2 … along some axis in another order."""
    indexes = [ticks.texts for part in parts for ticks in part.ticks if ticks]
    return any(
        own != wanted and set(own) == set(wanted) for own in indexes for wanted in labels.values()
    )


def _as_in_signature(
    transitions: Sequence[Labelled],
    rewards: Sequence[Labelled],
    named: AxisOrder,
    n_costs: int | None,
) -> bool:
    """Whether these are bare arrays in the order that `Arm` and `Arm.batch` state."""
    if len(transitions) > 1 or len(rewards) > 1 or named.rewards:
        return False
    (p,), (r,) = transitions, rewards
    shape = p.values.shape
    if len(shape) not in (3, 4) or named.transitions not in ((), ALL, ALL[1:]):
        return False
    fits = shape[-2:] == (n_costs or len(ACTIONS), shape[-3]) and r.values.shape == shape[:-1]
    # Two matrices in a list are more often one for each action than one for each state.
    doubtful = p.listed and not named.transitions
    return fits and p.plain and r.plain and p.values.size > 0 and not doubtful


@dataclass
class _Reader:
    named: AxisOrder
    labels: Labels
    in_file: bool
    n_costs: int | None
    model: Axes = ()  # the transitions' axes, once they are chosen
    notes: list[str] = field(default_factory=list)

    def transitions(self, parts: Sequence[Labelled]) -> np.ndarray:
        """[arm, state, action, next]."""
        first, joint = parts[0], len(parts) == 1
        ways = shapes.of_transitions(first, self.named.transitions, joint, self.n_costs)
        reading = self._choose_transitions(first, self._readings(first, ways, leads=True))
        self.model, self.labels = reading.axes, reading.labels
        if joint:
            return reading.values
        second = parts[1]
        if second.values.shape != first.values.shape:
            raise LipjaxError(f"{second}, but {first._replace(what='P0')}")
        ways = shapes.of_transitions(second, self.named.transitions, joint, self.n_costs)
        other = _read(second, self.model if self.model in ways else ways[0], self.labels)
        self.labels = other.labels
        return np.concatenate([reading.values, other.values], axis=2)

    def rewards(self, part: Labelled, p: np.ndarray, joint: bool) -> np.ndarray:
        """[arm, state, action], for the actions that `p` holds."""
        lengths = shapes.sizes(ALL, p.shape, self.n_costs or len(ACTIONS))
        if part.values.shape in ((1, lengths["state"]), (lengths["state"], 1)):
            part = as_vector(part)
        ways = shapes.of_rewards(part, self.named.rewards, self.model, lengths, joint)
        readings = self._readings(part, ways)
        readings = [own._replace(values=_expected(own.values, p)) for own in readings]
        reading = self._choose_rewards(part, readings)
        self.labels = reading.labels
        return reading.values

    def _readings(self, part: Labelled, ways: list[Axes], leads: bool = False) -> list[_Reading]:
        """Those that the labels allow, and best of all without a guess at the actions."""
        readings, errors = [], []
        for axes in ways:
            try:
                readings.append(_read(part, axes, self.labels, leads))
            except LipjaxError as error:
                errors.append(error)
        if not readings:
            raise errors[0]
        named = [own for own in readings if "action" not in own.labels]
        return [own for own in named if not _actions_are_answers(part, own)] or named or readings

    def _choose_transitions(self, part: Labelled, readings: list[_Reading]) -> _Reading:
        if len(readings) == 1:
            return readings[0]
        lawful = [own for own in readings if _sums_to_one(own.values)]
        usual = [own for own in readings if "arm" not in own.axes[1:]]
        if len(usual) > 1 and not self.in_file:
            usual = [own for own in usual if own.axes in (ALL, ALL[1:])]
        if len(usual) == 1:
            rivals = _unlike(usual[0], lawful)
            if not rivals or _sums_to_one(usual[0].values):
                self._note(part, usual[0], rivals)
                return usual[0]
        elif not _unlike(readings[0], readings):
            return readings[0]
        orders = map(self._asking_for, readings)
        problem = f"{part}, which does not show the order of its axes. Name it: "
        problem += " or ".join(orders)
        if 0 < len(lawful) < len(readings):
            problem += f". Its rows sum to 1 only as {' or '.join(shown(x.axes) for x in lawful)}"
        raise LipjaxError(problem)

    def _choose_rewards(self, part: Labelled, readings: list[_Reading]) -> _Reading:
        if not _unlike(readings[0], readings):
            return readings[0]
        usual = self._usual_rewards(readings)
        if usual is None:
            orders = map(self._asking_for, readings)
            raise LipjaxError(
                f"{part}, which is ambiguous: it could be "
                f"{' or '.join(shown(own.axes) for own in readings)}, and those give different "
                f"models. Name it: {' or '.join(orders)}"
            )
        rivals = _unlike(usual, readings)
        self._note(part, usual, rivals)
        return usual

    def _usual_rewards(self, readings: list[_Reading]) -> _Reading | None:
        """Rewards by state and action, with their axis of arms where the transitions have it."""
        arms_last = self.model[-1] == "arm"
        placed = [own for own in readings if not (arms_last and own.axes[0] == "arm")]
        by_axes = {without(own.axes, "arm"): own for own in placed}
        by_state = by_axes.get(("state",))
        state_first, action_first = map(by_axes.get, [("state", "action"), ("action", "state")])
        if not state_first and not action_first:
            return None if arms_last else by_state
        usual = state_first or action_first
        if state_first and action_first and self._action_named_first():
            # MDP toolboxes put the action first in P but last in R. A reward that is the same in
            # every state is nobody's model, so it gives that habit away.
            pointless = _same_in_all_states(action_first) and not _same_in_all_states(state_first)
            usual = state_first if pointless else action_first
        by_arm = [own for own in readings if set(own.axes) == {"arm", "state"}]
        return None if usual is None or _unlike(usual, by_arm) else usual

    def _action_named_first(self) -> bool:
        return without(self.named.transitions, "arm")[:1] == ("action",)

    def _note(self, part: Labelled, taken: _Reading, rivals: list[_Reading]) -> None:
        if rivals:
            advice = [f"For {shown(own.axes)}, use {self._asking_for(own)}" for own in rivals]
            self.notes.append(
                f"{part}, and was read as {shown(taken.axes)}, which {self._asking_for(taken)} "
                f"confirms. {'. '.join(advice)}"
            )

    def _asking_for(self, reading: _Reading) -> str:
        """What to type for a reading of the transitions or, once those are read, the rewards."""
        order = AxisOrder(reading.axes, self.named.rewards)
        if self.model:
            order = AxisOrder(self.model, reading.axes)
        return f"--order {order}" if self.in_file else f'order="{order}"'


def _read(part: Labelled, axes: Axes, known: Labels, leads: bool = False) -> _Reading:
    """`part` under these axes, aligned to the labels that are known, and adding to them."""
    values, labels = part.values, dict(known)
    for axis in sorted(axes, key=ALL.index):
        place = axes.index(axis)
        if (ticks := part.ticks[place]) is None:
            continue
        taken = action_positions(ticks, labels.get("action")) if axis == "action" else None
        if taken is None:
            kind = "state" if axis == "next" else axis
            if kind not in labels and (own := reference(ticks, leads and axis != "next")):
                labels[kind] = own
            what = f"{part.what}: its labels of {'next state' if axis == 'next' else axis}s"
            taken = positions(ticks, labels.get(kind, ticks.texts), what)
        values = values.take(taken, place)
    if "action" in labels and labels["action"] == labels.get("state"):
        raise LipjaxError(f"{part}. {listing(labels['action'])} cannot be both states and actions")
    absent = without(ALL, *axes)
    values = values.reshape(values.shape + (1,) * len(absent))
    return _Reading(axes, values.transpose([(axes + absent).index(axis) for axis in ALL]), labels)


def _actions_are_answers(part: Labelled, reading: _Reading) -> bool:
    """No and yes may as well be states, so a reading that needs them as actions comes second."""
    ticks = dict(zip(reading.axes, part.ticks, strict=True)).get("action")
    return ticks is not None and any(text.strip().lower() in ANSWERS for text in ticks.texts)


@np.errstate(all="ignore")  # rows that are no laws are refused later, with their place
def _expected(rewards: np.ndarray, p: np.ndarray) -> np.ndarray:
    """[arm, state, action]: the mean over next states. Impossible transitions do not count."""
    if rewards.shape[-1] == 1:
        return np.broadcast_to(rewards[..., 0], p.shape[:-1])
    rewards = np.broadcast_to(rewards, p.shape)
    # Averaging around one of the row's own rewards keeps a constant reward exact.
    base = np.take_along_axis(rewards, p.argmax(axis=-1, keepdims=True), axis=-1)
    excess = np.where(p > 0, p * (rewards - base), 0).sum(axis=-1)
    return base[..., 0] + excess / p.sum(axis=-1)


@np.errstate(all="ignore")
def _sums_to_one(p: np.ndarray) -> bool:
    return bool((np.abs(p.sum(axis=-1) - 1) <= MOST_ALLOWANCE).all())


def _same_in_all_states(rewards: _Reading) -> bool:
    return bool((rewards.values == rewards.values[:, :1]).all())


def _unlike(reading: _Reading, others: list[_Reading]) -> list[_Reading]:
    return [own for own in others if not np.array_equal(own.values, reading.values, equal_nan=True)]
