"""Lyapunov stability of a fixed point at which eigenvalues cannot decide it.

Where pieces meet, the map is positively homogeneous around the point, and not linear. A piece may
be neutral or unstable, and yet hand every orbit on to another that contracts. By homogeneity, what
deviations of one small size do, all smaller ones do. So a sample of them is followed.
"""

import numpy as np

from lipjax.meanfield.attractors import orbits
from lipjax.meanfield.dynamics import convergence, extrapolation, kernel
from lipjax.meanfield.dynamics.field import Field

_SIZE = 1e-6  # of a deviation, in L1
_BACK = _SIZE / 50
_ASTRAY = 1e4 * _SIZE  # an orbit that goes this far has left the point's surroundings
_COUNT = 12  # of each kind
_PLAIN_STEPS = 2**12


def deviations_die_out(field: Field, mu: np.ndarray) -> bool:
    """Whether small deviations, also into empty states, all come back without first going far."""
    mixed = mu + _SIZE * (orbits.starting_points(field, _COUNT, 0) - mu)
    sizes = _SIZE, -_SIZE
    scaled = [convergence.nudged(field, mu, size, k) for k in range(_COUNT // 2) for size in sizes]
    points, steps = np.vstack([mixed, scaled]), 0
    while len(points) and steps < _PLAIN_STEPS:
        stride = max(steps // 2, 8)
        points, steps = kernel.iterate(field, points, stride), steps + stride
        distances = np.abs(points - mu).sum(axis=1)
        if distances.max() > _ASTRAY:
            return False
        points = points[distances > _BACK]
    return all(_creeps_back(field, points[k], mu) for k in orbits.furthest_apart(points, mu))


def _creeps_back(field: Field, point: np.ndarray, mu: np.ndarray) -> bool:
    for later in extrapolation.long_orbit(field, point):
        distance = np.abs(later - mu).sum()
        if not _BACK < distance < _ASTRAY:
            return bool(distance <= _BACK)
    return False
