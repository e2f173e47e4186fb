"""Follow an orbit that creeps, for up to 10¹² steps at a time.

Within one piece of the map, T steps move μ by (F(μ) − μ)·(I + K + … + K^(T−1)), and repeated
squaring gives that for any T. It is exact where one state is split. Where a tied level is, it is
the exponential Euler method, and the moves are kept short.
"""

from collections.abc import Iterator

import numpy as np

from lipjax.meanfield.dynamics.field import TRACE, Field
from lipjax.meanfield.dynamics.stability import flushed

AT_REST = 1e-5  # in L1: what rounding can add up to in the longest jump
_DOUBLINGS = 40
_WORK = 2e10  # bounds jumps × doublings × states³, for one orbit
_MOST_JUMPS = 300
_SETTLING = 32  # plain steps before each jump, which must all stay in one piece
_SWITCHING = 256  # further plain steps if they do not
_SHORT_MOVE = 0.2  # of a tied level's mass
_NEGATIVE = 1e-12  # a mass that is further below 0 is no rounding error


def long_orbit(field: Field, mu: np.ndarray) -> Iterator[np.ndarray]:
    """Points ever further along μ's orbit, until it is at rest or the work runs out."""
    for _ in range(min(_MOST_JUMPS, int(_WORK / (_DOUBLINGS * field.size**3)))):
        orbit = field.orbit(mu, _SETTLING)
        if len({field.split(point)[0] for point in orbit}) > 1:
            mu = field.orbit(orbit[-1], _SWITCHING)[-1]
            yield mu
            continue
        mu, unhindered = _jump(field, orbit[-1])
        yield mu
        if unhindered and np.abs(mu - orbit[-1]).sum() < AT_REST:
            return


def end_of(field: Field, mu: np.ndarray, goal: np.ndarray | None = None) -> np.ndarray:
    """The last point of `long_orbit`, or the first that is as good as at the `goal`."""
    end = mu
    for end in long_orbit(field, mu):
        if goal is not None and np.abs(end - goal).sum() < AT_REST:
            break
    return end


def _jump(field: Field, mu: np.ndarray) -> tuple[np.ndarray, bool]:
    """The orbit's last point in μ's piece, and whether the piece held it for the longest jump."""
    level = field.split(mu)[0]
    members = field.members(level)
    furthest = _SHORT_MOVE * mu[members].sum() if len(members) > 1 else np.inf

    def is_valid(move: np.ndarray) -> bool:
        point = mu + move
        if not point.min() > -_NEGATIVE or np.abs(move[members]).sum() > furthest:
            return False
        return field.split(point)[0] == level

    # What rounding adds to a type's mass is taken from its states in proportion to theirs.
    masses = (field.type_of[:, None] == field.type_of) * (mu / field.shares[field.type_of])
    powers, moves = [field.jacobian(mu) - masses], [field.step(mu) - mu]
    while len(moves) <= _DOUBLINGS and is_valid(twice := moves[-1] + moves[-1] @ powers[-1]):
        moves.append(twice)
        powers.append(flushed(powers[-1] @ powers[-1]))
    move, unhindered = moves[-1], len(moves) > _DOUBLINGS
    if not unhindered:
        for power, shorter in zip(powers[-2::-1], moves[-2::-1], strict=True):
            if is_valid(further := shorter + move @ power):
                move = further
    return field.normalised(np.maximum(mu + move, 0) + TRACE), unhindered
