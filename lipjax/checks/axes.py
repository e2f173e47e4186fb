"""The ways in which an array's shape can be read, and the `order` that picks one."""

import re
from itertools import permutations
from typing import NamedTuple

from lipjax.checks.labelled import Labelled
from lipjax.checks.laws import ACTIONS
from lipjax.errors import LipjaxError

Axes = tuple[str, ...]

ALL: Axes = ("arm", "state", "action", "next")
_JOINT: list[Axes] = [
    ("state", "action", "next"),
    ("action", "state", "next"),
    ("state", "next", "action"),
]


class AxisOrder(NamedTuple):
    """The axes that the user named. Either part is empty if they did not."""

    transitions: Axes
    rewards: Axes

    @classmethod
    def parse(cls, text: str | None) -> "AxisOrder":
        """From "action,state,next", or with the rewards' axes "action,state,next:state,action"."""
        if text is None:
            return cls((), ())
        first, _, second = str(text).partition(":")
        if _words(first) and _are_axes(_words(text), {"state", "next"}):
            return cls(_words(text), ())
        order = cls(_words(first), _words(second))
        first_fits = not order.transitions or _are_axes(order.transitions, {"state", "next"})
        if first_fits and _are_axes(order.rewards, {"state"}):
            return order
        raise LipjaxError(
            f"unknown order of axes {text!r}. List those of the transitions, from arm, state, "
            f"action and next, as in 'action,state,next'. Those of the rewards may follow a "
            f"colon, as in 'action,state,next:state,action'"
        )

    def __str__(self) -> str:
        return ":".join(",".join(axes) for axes in self if axes)


def _words(text: str) -> Axes:
    words = re.findall(r"[a-z]+", str(text).lower().replace("next_state", "next"))
    return tuple(word.removesuffix("s") for word in words)


def _are_axes(words: Axes, needed: set[str]) -> bool:
    return len(set(words)) == len(words) and needed <= set(words) <= set(ALL)


def shown(axes: Axes) -> str:
    return f"[{', '.join(axes)}]"


def without(axes: Axes, *dropped: str) -> Axes:
    return tuple(axis for axis in axes if axis not in dropped)


def sizes(axes: Axes, shape: tuple[int, ...], n_actions: int) -> dict[str, int]:
    """The length of every axis, in a model whose transitions have these axes and this shape."""
    own = dict(zip(axes, shape, strict=True))
    size = own["state"]
    return {"arm": own.get("arm", 1), "state": size, "action": n_actions, "next": size}


def _fits(axes: Axes, part: Labelled, lengths: dict[str, int]) -> bool:
    return part.values.shape == tuple(lengths[axis] for axis in axes)


def _agrees(axes: Axes, part: Labelled) -> bool:
    return all(own in (None, axis) for own, axis in zip(part.axes, axes, strict=True))


def _with_arms(axes: Axes) -> list[Axes]:
    """Without an axis of arms, and with one: first or last, unless its place is given."""
    if "arm" in axes:
        return [without(axes, "arm"), axes]
    return [axes, ("arm", *axes), (*axes, "arm")]


def of_transitions(part: Labelled, named: Axes, joint: bool, n_costs: int | None) -> list[Axes]:
    """The readings that fit, of transitions under all actions (`joint`) or under one.

    `n_costs` is the number of actions that have a cost. Without costs there are two.
    """
    inner = _JOINT if joint else [("state", "next")]
    if named:
        inner = [named if joint else without(named, "action")]
        if joint and "action" not in named:
            raise LipjaxError(f"{part}, so its order must say where the axis 'action' is")
    ways = [way for axes in inner for way in _with_arms(axes)]
    if any(part.axes):
        # Data that names some of its axes may have the others anywhere.
        free = [way for axes in _with_arms(inner[0])[:2] for way in permutations(axes)]
        if named:
            free = [way for way in free if "arm" not in named and without(way, "arm") == inner[0]]
        elif "next" not in part.axes:
            free = [way for way in free if way.index("state") < way.index("next")]
        ways = list(dict.fromkeys(ways + free))
    shape = part.values.shape
    ways = [way for way in ways if len(way) == len(shape)]
    square = [way for way in ways if shape[way.index("state")] == shape[way.index("next")]]
    ways = [way for way in square if _fits(way, part, sizes(way, shape, n_costs or len(ACTIONS)))]
    agreeing = [way for way in ways if _agrees(way, part)]
    if not agreeing and not named and "next" not in part.axes:
        agreeing = ways  # as in a table of `previous` by `state`
    if agreeing and part.values.size:
        return agreeing
    own = f" and the axes {shown(tuple(a or '?' for a in part.axes))}" if any(part.axes) else ""
    actions = f"the {n_costs} actions of `costs`" if n_costs else "two actions"
    more = joint and not n_costs and any(shape[way.index("action")] > 2 for way in square)
    raise LipjaxError(
        f"{part}{own}, which is not {' or '.join(map(shown, inner))} with {actions} and as many "
        f"next states as states, with or without an axis of arms"
        + (". With more than two actions, `costs` must give the cost of each" if more else "")
    )


def of_rewards(
    part: Labelled, named: Axes, model: Axes, lengths: dict[str, int], joint: bool
) -> list[Axes]:
    """The readings that fit, of rewards that go with transitions whose axes are `model`."""
    by_pair: list[Axes] = [("state", "action"), ("action", "state")] if joint else []
    inner = [("state",), *by_pair, without(model, "arm")]
    if all(part.axes) and "state" in part.axes and not named:
        named = tuple(str(axis) for axis in part.axes)
    if named:
        inner = [named if joint else without(named, "action")]
        ways = [("state",), *_with_arms(inner[0])]
    else:
        ways = [*inner, *(("arm", *axes) for axes in inner), model]
        if model[-1] == "arm":
            ways += [(*axes, "arm") for axes in inner]
    ways = [way for way in dict.fromkeys(ways) if _fits(way, part, lengths)]
    agreeing = [way for way in ways if _agrees(way, part)]
    if agreeing:
        return agreeing
    wanted = (f"{shown(axes)} {tuple(lengths[axis] for axis in axes)}" for axes in inner)
    arms = f", with or without an axis of {lengths['arm']:,} arms" if lengths["arm"] > 1 else ""
    raise LipjaxError(f"{part}, but the transitions call for {' or '.join(wanted)}{arms}")
