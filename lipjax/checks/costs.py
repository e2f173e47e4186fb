"""The costs of an arm's actions, and where each is allowed: their shapes, labels and numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lipjax.checks.labelled import Labelled, action_positions, labelled, positions
from lipjax.checks.laws import describe_action
from lipjax.checks.values import check_distinct
from lipjax.errors import LipjaxError

MAX_ACTIONS = 127  # an action is kept in one byte
_AXES = ("arm", "resource", "state", "action")


class GivenCosts(NamedTuple):
    """The keywords `costs`, `allowed` and `actions`, before the arms' states are known."""

    costs: Labelled
    allowed: Labelled | None
    actions: tuple[str, ...] | None

    @classmethod
    def of(cls, costs: object, allowed: object, actions: object, where: str) -> "GivenCosts | None":
        """None for arms without costs. Messages begin with `where`."""
        if costs is None:
            if allowed is not None or actions is not None:
                key = "actions" if allowed is None else "allowed"
                raise LipjaxError(f"{where}`{key}` needs `costs`, such as [0, 1] for two actions")
            return None
        prices = _action_last(labelled(costs, f"{where}costs", transitions=False))
        if not prices.values.size or not prices.values.ndim:
            raise LipjaxError(f"{prices}, but must hold a cost for each action")
        if not 2 <= prices.values.shape[-1] <= MAX_ACTIONS:
            raise LipjaxError(f"{prices}, but its last axis must hold 2 to {MAX_ACTIONS} actions")
        mask = None
        if allowed is not None:
            mask = _action_last(labelled(allowed, f"{where}allowed", transitions=False))
        return cls(prices, mask, _action_labels(actions, prices, where))

    @property
    def n_actions(self) -> int:
        return int(self.costs.values.shape[-1])


class CheckedCosts(NamedTuple):
    costs: np.ndarray  # [arm, resource, state, action]
    allowed: np.ndarray  # bool [arm, state, action]
    actions: tuple[str, ...]


def _action_labels(given: object, costs: Labelled, where: str) -> tuple[str, ...] | None:
    if given is None:
        return None
    if isinstance(given, str | dict | set) or np.ndim(np.array(given, object)) != 1:
        raise LipjaxError(f"{where}`actions` must be a list of labels")
    labels = tuple(map(str, np.array(given, object)))
    check_distinct(labels, f"{where}the action label")
    if len(labels) != costs.values.shape[-1]:
        raise LipjaxError(f"{costs}, but `actions` has {len(labels)} labels")
    return labels


def _action_last(part: Labelled) -> Labelled:
    """With the axes that the data names in their places. One without a name is the resources'."""
    if "action" not in part.axes and "state" not in part.axes:
        return part
    missing = [axis for axis in ("action", "state", "resource") if axis not in part.axes]
    axes = [axis or (missing.pop(0) if missing else "arm") for axis in part.axes[::-1]][::-1]
    if "next" in axes or "action" not in axes or len(set(axes)) < len(axes):
        raise LipjaxError(f"{part}, but its axes must be among {', '.join(_AXES)}")
    wanted = _AXES[min(map(_AXES.index, axes)) :]
    if "resource" not in axes and part.what.endswith("allowed"):
        wanted = tuple(axis for axis in wanted if axis != "resource")
    absent = [axis for axis in wanted if axis not in axes]
    turn = [(axes + absent).index(axis) for axis in wanted]
    values = part.values.reshape(part.values.shape + (1,) * len(absent)).transpose(turn)
    ticks = part.ticks + (None,) * len(absent)
    return Labelled(part.what, values, wanted, tuple(ticks[j] for j in turn))


def check_costs(
    given: GivenCosts, names: Sequence[str], states: Sequence[str], actions: Sequence[str] | None
) -> CheckedCosts:
    """For arms with these `names` and `states`, and the `actions` that their other arrays show."""
    labels = tuple(actions or map(str, range(given.n_actions)))
    own = given.costs.ticks[-1]
    if not actions and own and action_positions(own, labels) is None:
        labels = own.texts
    axes = {"arm": names, "state": states, "action": labels}
    layout: tuple[str, ...] = _AXES
    by_arm = given.costs.values.shape[0] == len(names) > 1 and given.costs.axes[0] != "resource"
    if given.costs.values.ndim == 3 and by_arm:
        layout = ("arm", "state", "action")
    costs = _spread(given.costs, layout, axes).reshape(len(names), -1, len(states), len(labels))
    allowed = np.ones((len(names), len(states), len(labels)))
    if given.allowed is not None:
        allowed = _spread(given.allowed, ("arm", "state", "action"), axes)

    def refuse(wrong: np.ndarray, values: np.ndarray, problem: str) -> None:
        if wrong.any():
            k, *resource, x, u = place = tuple(np.argwhere(wrong)[0])
            of = f", resource {resource[0]}" if resource and values.shape[1] > 1 else ""
            where = f"arm {names[k]!r}, state {states[x]!r}, {describe_action(labels, u)}{of}"
            raise LipjaxError(f"{where}: {problem.format(values[place])}")

    first = np.arange(len(labels)) == 0
    refuse((allowed != 0) & (allowed != 1), allowed, "`allowed` must be true or false, not {:g}")
    refuse((allowed == 0) & first, allowed, "the first action must be allowed in every state")
    costs = np.where((allowed[:, None] == 0) & ~np.isfinite(costs), 0, costs)
    refuse(~np.isfinite(costs), costs, "the cost is {}, not a finite number. See `allowed`")
    refuse(costs < 0, costs, "the cost is {:g}, which is negative")
    no_free = "the cost is {:g}, but the first action must be free, so that a budget can be kept"
    refuse((costs > 0) & first, costs, no_free)
    checked = CheckedCosts(costs, allowed == 1, labels)
    checked.costs.flags.writeable = checked.allowed.flags.writeable = False
    return checked


def _spread(part: Labelled, layout: Sequence[str], labels: dict[str, Sequence[str]]) -> np.ndarray:
    """Over all axes of `layout`, whose last ones `part` has, and aligned by its labels."""
    values, own = part.values, layout[max(len(layout) - part.values.ndim, 0) :]
    fits = 0 < values.ndim <= len(layout) and all(
        axis == "resource" or length == len(labels[axis]) or (length == 1 and axis != "action")
        for axis, length in zip(own, values.shape, strict=True)
    )
    if not fits:
        ways = "[action] or [state, action]"
        if part.what.endswith("costs"):
            ways = "[action], [state, action] or [resource, state, action]"
        arms = f", with or without an axis of {len(labels['arm']):,} arms in front"
        raise LipjaxError(
            f"{part}, but must be {ways}, for {len(labels['state'])} states and "
            f"{len(labels['action'])} actions{arms if len(labels['arm']) > 1 else ''}"
        )
    for place, (axis, ticks) in enumerate(zip(own, part.ticks, strict=True)):
        if ticks and axis != "resource" and len(ticks.texts) == len(labels[axis]):
            taken = action_positions(ticks, labels[axis]) if axis == "action" else None
            what = f"{part.what}: its labels of {axis}s"
            values = values.take(taken or positions(ticks, labels[axis], what), place)
    n_resources = values.shape[own.index("resource")] if "resource" in own else 1
    shape = [n_resources if axis == "resource" else len(labels[axis]) for axis in layout]
    return np.broadcast_to(values, shape)


def fill_forbidden(p: np.ndarray, r: np.ndarray, allowed: np.ndarray) -> None:
    """Where a forbidden action's row or reward was left blank, give it action 0's, in place."""
    blank = ~allowed & ~(p.sum(axis=-1) > 0)
    p[blank] = np.broadcast_to(p[:, :, :1], p.shape)[blank]
    blank = ~allowed & ~np.isfinite(r)
    r[blank] = np.broadcast_to(r[:, :, :1], r.shape)[blank]
