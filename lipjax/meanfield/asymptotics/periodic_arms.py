"""Arms that come round in a fixed period, as ages and beliefs do under a threshold.

Such arms keep their phases for as long as no border is crossed. So the fixed point lies in a
continuum of cycles, and attracts no start. What can attract is the set of orbits that lose nothing.
Each crossing moves arms out of a crowded phase, and the arms stay longest where crossings are
rarest, at even phases. The law is then that of the fixed point, with the phases held.
"""

import numpy as np

from lipjax import rows
from lipjax.meanfield.asymptotics.borders import Region
from lipjax.meanfield.attractors import cycles, orbits
from lipjax.meanfield.dynamics import kernel

_STARTS = 12
_WORK = 6e9  # bounds starts × steps × non-zeros
_WATCHED = 64  # steps at the end of each stride
_LOSSLESS = cycles.SAME  # of all arms


def losses_die_out(region: Region) -> bool:
    """Whether every start of a sample comes to an orbit that loses nothing."""
    field = region.field
    points, steps = orbits.starting_points(field, _STARTS, 0), 0
    most = min(_WORK / (len(points) * orbits.step_work(field)), orbits.MAX_STEPS)
    while len(points) and steps < most:
        stride = max(steps // 2, _WATCHED)
        points, steps = kernel.iterate(field, points, stride), steps + stride
        points = points[[_loses(region, point) for point in points]]
    return not len(points)


def _loses(region: Region, mu: np.ndarray) -> bool:
    return any(region.misplaced(point) > _LOSSLESS for point in region.field.orbit(mu, _WATCHED))


def is_noiseless(region: Region) -> bool:
    """Whether nothing is drawn near the fixed point: no move, and no tie-break."""
    field = region.field
    is_drawn = (field.kernel > 0).sum(axis=1) > 1
    near = rows.join(region.reachable, region.reachable)
    tied = any(len(field.members(level)) > 1 for level in region.pieces)
    return not tied and not (is_drawn & near).any()
