"""How (flat state, action) pairs are numbered: of A actions, state x under u is *row* A·x + u.

Action 0 is passive, and the others are active. The functions take NumPy and JAX arrays alike, and
any number of actions. Code that needs exactly two says so by using `PASSIVE`, `ACTIVE` or `Pair`.
"""

import operator
from functools import reduce
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

if TYPE_CHECKING:
    import numpy as np
    from jax import Array

Values = TypeVar("Values", "np.ndarray", "Array")
Part = TypeVar("Part")


def under_each_action(n_actions: int) -> list[slice]:
    """Each action's places along an axis of rows."""
    return [slice(action, None, n_actions) for action in range(n_actions)]


N_ACTIONS = 2
PASSIVE, ACTIVE = under_each_action(N_ACTIONS)  # with a third action, this would not unpack


class Pair(NamedTuple, Generic[Part]):
    """What `apart` gives for exactly two actions."""

    passive: Part
    active: Part


def count(n_states: int, n_actions: int = N_ACTIONS) -> int:
    """The number of rows of so many states."""
    return n_actions * n_states


def of(states: Values, actions: "Values | int", n_actions: int = N_ACTIONS) -> Values:
    return n_actions * states + actions


def state_of(rows: Values, n_actions: int = N_ACTIONS) -> Values:
    return rows // n_actions


def is_active(rows: Values, n_actions: int = N_ACTIONS) -> Values:
    return rows % n_actions != 0


def join(*by_action: Values) -> Values:
    """[row, ...], from the values [state, ...] under each action."""
    stacked = by_action[0].__array_namespace__().stack(by_action, axis=1)
    return stacked.reshape(-1, *by_action[0].shape[1:])


def apart(values: Values, n_actions: int = N_ACTIONS) -> tuple[Values, ...]:
    """The inverse of `join`. Kernels keep values so, where joining them would cost a pass."""
    return tuple(values[own] for own in under_each_action(n_actions))


def by_state(values: Values, n_actions: int = N_ACTIONS) -> Values:
    """[..., state]: values [..., row], summed over the actions."""
    return reduce(operator.add, (values[..., own] for own in under_each_action(n_actions)))


def total_active(values: Values, n_actions: int = N_ACTIONS) -> Values:
    """[...]: values [..., row], summed over the active rows."""
    active = under_each_action(n_actions)[1:]
    return reduce(operator.add, (values[..., own].sum(axis=-1) for own in active))
