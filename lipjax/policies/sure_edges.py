"""Edges of LIP's order that no luck can carry across the budget. NumPy only.

A state that only active arms enter never holds more than M of them, however near its mean is to
M. A noise that reached across such an edge would charge for losses that are never paid.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse

from lipjax import rows

_NEAREST = 32  # edges of a step that are looked at
_LOOK_BACK = 4  # steps
_RARE = 1e-3  # arms a step: a normal noise is no model of a move that fewer make, so it is left out


def find(
    kernel: sparse.csr_array,
    firsts: np.ndarray,
    sizes: np.ndarray,
    n_active: int,
    order: np.ndarray,
    mass: np.ndarray,
) -> np.ndarray:
    """[step, place + 1]: whether the arms ahead of that place stay on one side of `n_active`.

    The types begin at the states `firsts` and have `sizes` arms. `order` is [step, place], and
    `mass` [step, state] is in arms.
    """
    taking = sizes.sum() - n_active, n_active

    def arms(states: np.ndarray) -> np.ndarray:
        """[set]: the most arms that can be in these states [state, set]."""
        return sizes @ np.maximum.reduceat(states, firsts)

    def most(inside: np.ndarray, action: int, entry: int) -> np.ndarray:
        """[set]: a bound on the arms `inside` [state, set], if all of those take `action`.

        It walks back along the other action than `entry`. Arms that join that way only by taking
        `entry` are no more than all that take it."""
        bound, joined, leads = np.full(inside.shape[1], np.inf), 0, inside
        for _ in range(_LOOK_BACK):
            reaches = list(rows.apart(kernel @ leads > _RARE / sizes.sum()))
            reaches[1 - action] &= ~inside
            enters, leads = reaches[entry], reaches[1 - entry]
            start = np.minimum(arms(enters | leads), arms(leads) + taking[entry])
            bound = np.minimum(bound, joined + start)
            joined = joined + taking[entry] * (enters & ~leads).any(axis=0)
        return bound

    def all_take(inside: np.ndarray, action: int) -> np.ndarray:
        """[set]: whether there is always room for that, by induction over the steps."""
        return np.minimum(most(inside, action, 0), most(inside, action, 1)) <= taking[action]

    @lru_cache(maxsize=64)
    def are_sure(packed: bytes) -> np.ndarray:
        ahead = np.frombuffer(packed, bool).reshape(order.shape[1], -1)
        return all_take(ahead, 1) | all_take(~ahead, 0)

    sure = np.zeros((len(order), order.shape[1] + 1), bool)
    for step, ranked in enumerate(order):
        distance = np.abs(np.append(0, mass[step, ranked].cumsum()) - n_active)
        edges = np.sort(np.argsort(distance, kind="stable")[:_NEAREST])
        sure[step, edges] = are_sure((np.argsort(ranked)[:, None] < edges).tobytes())
    return sure
