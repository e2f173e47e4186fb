"""How (flat state, action) pairs are numbered: state x under action u is *row* 2x + u.

The functions take NumPy and JAX arrays alike.
"""

from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

if TYPE_CHECKING:
    import numpy as np
    from jax import Array

Values = TypeVar("Values", "np.ndarray", "Array")
Part = TypeVar("Part")

N_ACTIONS = 2
PASSIVE, ACTIVE = slice(0, None, N_ACTIONS), slice(1, None, N_ACTIONS)  # along an axis of rows


class Pair(NamedTuple, Generic[Part]):
    """Values [state, ...] under each action, kept apart where joining them would cost a pass."""

    passive: Part
    active: Part


def count(n_states: int) -> int:
    """The number of rows of so many states."""
    return N_ACTIONS * n_states


def of(states: Values, actions: "Values | int") -> Values:
    return N_ACTIONS * states + actions


def state_of(rows: Values) -> Values:
    return rows // N_ACTIONS


def is_active(rows: Values) -> Values:
    return rows % N_ACTIONS == 1


def join(passive: Values, active: Values) -> Values:
    """[row, ...], from the values [state, ...] under each action."""
    pairs = passive.__array_namespace__().stack([passive, active], axis=1)
    return pairs.reshape(-1, *passive.shape[1:])


def apart(values: Values) -> Pair[Values]:
    """The inverse of `join`."""
    return Pair(values[PASSIVE], values[ACTIVE])


def by_state(values: Values) -> Values:
    """[..., state]: values [..., row], summed over the actions."""
    return values[..., PASSIVE] + values[..., ACTIVE]
