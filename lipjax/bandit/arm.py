"""One type of arm. Action 0 is passive, and without costs action 1 is the only other."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from lipjax.checks import ACTIONS, as_floats, check_distinct, check_initial, check_rows
from lipjax.checks.costs import GivenCosts, check_costs, fill_forbidden
from lipjax.checks.labelled import Labelled, in_order, labelled
from lipjax.checks.layouts import Arranged, arrange
from lipjax.errors import LipjaxError, warn


class _Details(TypedDict, total=False):
    """The keywords of `Arm`."""

    name: str
    states: Sequence[object] | None
    features: ArrayLike | None
    capped: bool
    order: str | None
    initial: ArrayLike | None
    costs: ArrayLike | None
    allowed: ArrayLike | None
    actions: Sequence[object] | None


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Arm:
    """One type of arm: a Markov decision process with a passive and an active action.

    `transitions` is [state, action, next] and `rewards` is [state, action], or by state, or by
    transition. `order` names other axes, as in "action,state,next" or, with those of the rewards,
    "action,state,next:state,action". Data from pandas or xarray is aligned by its labels.

    `states` are labels. `features` [state, feature] describes the states to a neural network.
    `capped` says that the last state stands for an unbounded tail, so that runs which reach it are
    reported. `initial` [state] is the law that arms start from under a horizon or a discount.

    With `costs` there may be any number of actions, of which the first is free. They are given as
    [action], [state, action] or [resource, state, action], and kept as the last. `allowed`
    [state, action] is false where an action is forbidden, and `actions` are labels.
    """

    transitions: np.ndarray
    rewards: np.ndarray
    name: str
    states: tuple[str, ...]
    features: np.ndarray | None = None
    capped: bool = False
    initial: np.ndarray | None = None
    costs: np.ndarray | None = None
    actions: tuple[str, ...] = ACTIONS

    def __init__(
        self,
        transitions: ArrayLike,
        rewards: ArrayLike,
        *,
        name: str = "arm",
        states: Sequence[object] | None = None,
        features: ArrayLike | None = None,
        capped: bool = False,
        order: str | None = None,
        initial: ArrayLike | None = None,
        costs: ArrayLike | None = None,
        allowed: ArrayLike | None = None,
        actions: Sequence[object] | None = None,
    ) -> None:
        p = labelled(transitions, f"arm {name!r}: transitions", transitions=True)
        r = labelled(rewards, f"arm {name!r}: rewards", transitions=False)
        self._fill(
            [p], [r], name, states, features, capped, order, initial, costs, allowed, actions
        )

    @classmethod
    def from_matrices(
        cls, P0: ArrayLike, P1: ArrayLike, R0: ArrayLike, R1: ArrayLike, **details: Unpack[_Details]
    ) -> "Arm":
        """An arm from its passive and active matrices and rewards. Keywords are those of `Arm`."""
        p, r = [], []
        for u, (matrix, rewards) in enumerate([(P0, R0), (P1, R1)]):
            where = f"arm {details.get('name', 'arm')!r}, {ACTIONS[u]} action"
            p.append(labelled(matrix, f"{where}: P{u}", transitions=True))
            r.append(labelled(rewards, f"{where}: R{u}", transitions=False))
        arm = object.__new__(cls)
        arm._fill(p, r, **details)
        return arm

    @classmethod
    def batch(
        cls,
        transitions: ArrayLike,
        rewards: ArrayLike,
        *,
        names: Sequence[object] | None = None,
        states: Sequence[object] | None = None,
        order: str | None = None,
        initial: ArrayLike | None = None,
        costs: ArrayLike | None = None,
        allowed: ArrayLike | None = None,
        actions: Sequence[object] | None = None,
    ) -> list["Arm"]:
        """Many arms with the same states, checked at once.

        The arrays are those of `Arm` with an axis of arms, which leads unless `order` or the shape
        puts it elsewhere. Rewards without that axis hold for all arms. `initial` is [arm, state],
        or [state] for all. So `costs` and `allowed` hold for all, unless their first axis is the
        arms', as in [arm, state, action] or [arm, resource, state, action].
        """
        p = labelled(transitions, "transitions", transitions=True)
        r = labelled(rewards, "rewards", transitions=False)
        given = GivenCosts.of(costs, allowed, actions, "")
        arms = cls._from_arranged(_arranged([p], [r], order, given, arm=names, state=states), given)
        if initial is not None:
            for arm, law in zip(arms, initial_laws(initial, arms), strict=True):
                object.__setattr__(arm, "initial", law)
        return arms

    @classmethod
    def _from_arranged(cls, arranged: Arranged, given: GivenCosts | None) -> list["Arm"]:
        p, r, labels, notes = arranged
        count, size = r.shape[:2]
        names = list(labels.get("arm", ["arm"] * count))
        if len(names) != count:
            raise LipjaxError(f"there are {count} arms and {len(names)} names")
        states = labels.get("state", tuple(map(str, range(size))))
        if len(states) != size:
            raise LipjaxError(f"arm {names[0]!r}: {len(states)} state labels for {size} states")
        check_distinct(states, f"arm {names[0]!r}: the state label")
        for note in notes:
            warn(note)
        checked = given and check_costs(given, names, states, labels.get("action"))
        if checked:
            fill_forbidden(p, r, checked.allowed)
        check_rows(p, r, names, states, checked.actions if checked else None)
        p.flags.writeable = r.flags.writeable = False
        arms = [object.__new__(cls) for _ in names]
        put = object.__setattr__  # unlike `vars`, this builds no dictionary for each arm
        for arm, own_p, own_r, name in zip(arms, p, r, names, strict=True):
            put(arm, "transitions", own_p)
            put(arm, "rewards", own_r)
            put(arm, "name", name)
            put(arm, "states", states)
        if checked:
            for arm, costs, allowed in zip(arms, checked.costs, checked.allowed, strict=True):
                put(arm, "costs", costs)
                put(arm, "allowed", allowed)
                put(arm, "actions", checked.actions)
        return arms

    def _fill(
        self,
        transitions: list[Labelled],
        rewards: list[Labelled],
        name: str = "arm",
        states: Sequence[object] | None = None,
        features: ArrayLike | None = None,
        capped: bool = False,
        order: str | None = None,
        initial: ArrayLike | None = None,
        costs: ArrayLike | None = None,
        allowed: ArrayLike | None = None,
        actions: Sequence[object] | None = None,
    ) -> None:
        where = f"arm {name!r}"
        given = GivenCosts.of(costs, allowed, actions, f"{where}: ")
        arranged = _arranged(transitions, rewards, order, given, state=states)
        if (count := len(arranged.rewards)) > 1:
            raise LipjaxError(f"{where}: the arrays hold {count:,} arms. Use Arm.batch for those")
        labels = arranged.labels | {"arm": (str(name),)}
        (arm,) = self._from_arranged(arranged._replace(labels=labels), given)
        if features is not None:
            features = _features(features, arm)
        if initial is not None:
            (initial,) = initial_laws(initial, [arm])
        vars(self).update(vars(arm), features=features, capped=bool(capped), initial=initial)

    @property
    def n_states(self) -> int:
        return len(self.states)

    @property
    def n_actions(self) -> int:
        return len(self.actions)

    @cached_property
    def allowed(self) -> np.ndarray:
        """bool [state, action]. Only an arm with costs can forbid any."""
        return np.broadcast_to(True, self.rewards.shape)

    def __eq__(self, other: object) -> bool:
        fields = ["name", "states", "transitions", "rewards", "initial", "costs"]
        if self.costs is not None:
            fields += ["allowed", "actions"]
        return isinstance(other, Arm) and all(
            np.array_equal(getattr(self, field), getattr(other, field)) for field in fields
        )

    def __hash__(self) -> int:
        return hash((self.name, self.states))

    def __repr__(self) -> str:
        actions = "" if self.costs is None else f", {self.n_actions} actions"
        return f"Arm({self.name!r}, {self.n_states} states{actions})"


def _arranged(
    transitions: list[Labelled],
    rewards: list[Labelled],
    order: str | None,
    costs: GivenCosts | None,
    **given: Sequence[object] | None,
) -> Arranged:
    """`given` holds the labels of each axis."""
    given["action"] = costs.actions if costs else None
    labels = {axis: tuple(map(str, own)) for axis, own in given.items() if own is not None}
    return arrange(transitions, rewards, order, labels, n_costs=costs.n_actions if costs else None)


def altered(arm: Arm, **fields: object) -> Arm:
    """A copy with other fields, which the caller has checked."""
    other = object.__new__(Arm)
    vars(other).update(vars(arm), **fields)
    return other


def initial_laws(given: ArrayLike, arms: Sequence[Arm]) -> np.ndarray:
    """[arm, state], checked, for arms that have the same states."""
    names, states = [arm.name for arm in arms], arms[0].states
    what = f"arm {names[0]!r}: initial" if len(arms) == 1 else "initial"
    laws = as_floats(given, what)
    if laws.shape == (len(states),):
        laws = np.tile(in_order(given, laws, states, what), (len(arms), 1))
    elif laws.shape == (len(arms), len(states)):
        laws = in_order(given, laws, names, what)
        laws = in_order(getattr(given, "T", None), laws.T, states, what).T.copy()
    else:
        raise LipjaxError(
            f"{what} has shape {laws.shape}, but must hold a probability for each of the "
            f"{len(states)} states"
        )
    check_initial(laws, names, states)
    laws.flags.writeable = False
    return laws


def _features(given: ArrayLike, arm: Arm) -> np.ndarray:
    what = f"arm {arm.name!r}: features"
    features = as_floats(given, what)
    if features.shape[:-1] != (arm.n_states,) or not np.isfinite(features).all():
        raise LipjaxError(f"{what} must be finite, with one row for each state")
    features = in_order(given, features, arm.states, what)
    features.flags.writeable = False
    return features
