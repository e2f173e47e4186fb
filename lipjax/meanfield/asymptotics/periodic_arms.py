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
from lipjax.meanfield.attractors.verdict import UNSTABLE, AttractorReport
from lipjax.meanfield.dynamics import kernel

_STARTS = 12
_WORK = 1e9  # bounds starts × steps × non-zeros
_WATCHED = 64  # steps at the end of each stride
_LOSSLESS = cycles.SAME  # of all arms


def attract_up_to_phases(region: Region, report: AttractorReport) -> bool:
    """Whether only the phases of periodic arms keep the fixed point from being the attractor."""
    if report.fixed_point is None or report.spectral_radius > UNSTABLE or not region.periodic:
        return False
    evened = _evened_by_noise(region)
    return (evened.any() or report.reaches_bound is not False) and _losses_die_out(region, evened)


def _evened_by_noise(region: Region) -> np.ndarray:
    """[state]: whether it is of a periodic type whose phases the swings of other types can move."""
    periodic = (region.periods(region.used)[1] > 1)[region.field.type_of]
    any_action = rows.join(region.reachable, region.reachable)
    movable = (region.periods(any_action)[1] == 1)[region.field.type_of]
    return periodic & movable & _is_drawn(region)[~periodic].any()


def _losses_die_out(region: Region, evened: np.ndarray) -> bool:
    """Whether every start of a sample comes to an orbit that loses nothing.

    The mean field alone may never move the phases, so the `evened` states are put back at μ*.
    """
    field = region.field
    points, steps = orbits.starting_points(field, _STARTS, 0), 0
    most = min(_WORK / (len(points) * orbits.step_work(field)), orbits.MAX_STEPS)
    while len(points) and steps < most:
        stride = max(steps // 2, _WATCHED)
        points = kernel.iterate(field, np.where(evened & (steps > 0), region.mu, points), stride)
        points, steps = points[[_loses(region, point) for point in points]], steps + stride
    return not len(points)


def _loses(region: Region, mu: np.ndarray) -> bool:
    return any(region.misplaced(point) > _LOSSLESS for point in region.field.orbit(mu, _WATCHED))


def is_noiseless(region: Region) -> bool:
    """Whether nothing is drawn near the fixed point: no move, and no tie-break."""
    tied = any(len(region.field.members(level)) > 1 for level in region.pieces)
    return not tied and not _is_drawn(region).any()


def _is_drawn(region: Region) -> np.ndarray:
    """[state]: whether arms can get there, and may then have several next states."""
    return region.reachable & (rows.by_state((region.field.kernel > 0).sum(axis=1) > 1) > 0)
