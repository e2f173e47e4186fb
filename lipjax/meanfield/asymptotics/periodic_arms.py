"""Arms that come round in a fixed period, as ages and beliefs do under a threshold.

Such arms keep their phases for as long as no border is crossed. So the fixed point lies in a
continuum of cycles, and attracts no start. What can attract is the set of orbits that lose nothing.
Each crossing moves arms out of a crowded phase, and the arms stay longest where crossings are
rarest, at even phases. The law is then that of the fixed point, with the phases held.
"""

import numpy as np

from lipjax import rows
from lipjax.bandit import Bandit
from lipjax.meanfield.asymptotics.borders import Region
from lipjax.meanfield.attractors import cycles, orbits
from lipjax.meanfield.attractors.verdict import field_of
from lipjax.meanfield.dynamics import kernel
from lipjax.policies import Policy, Problem

_STARTS = 12
_WORK = 1e9  # bounds starts × steps × non-zeros
_WATCHED = 64  # steps at the end of each stride
_SIZES = range(1000, 1006)
_SETTLING = 1000  # steps
_LOSSLESS = cycles.SAME  # of all arms


def losses_die_out(region: Region) -> bool:
    """Whether every start of a sample comes to an orbit that loses nothing.

    Where other types are noisy, it is taken that their swings even out the phases in the end. The
    mean field alone may never do that, so the periodic types are put back at μ* now and then.
    """
    field = region.field
    first_states = np.unique(region.cyclic_classes, return_index=True)[1]
    periodic = (np.bincount(field.type_of[first_states]) > 1)[field.type_of]
    evened = periodic & _is_drawn(region)[~periodic].any()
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


def rounding_loses(region: Region, bandit: Bandit, policy: Policy) -> bool:
    """Whether noiseless arms keep losing at some N, as they cannot be shared out evenly.

    Without noise, N arms follow the mean field of their own problem exactly.
    """
    for n_arms in _SIZES if region.degenerate else ():
        problem = Problem.of(bandit, n_arms)
        field = field_of(problem.relaxation, policy)
        counts = np.floor(n_arms * region.field.expand(region.mu)[field.kept])
        counts[field.firsts] += np.rint(n_arms * field.shares) - np.bincount(field.type_of, counts)
        end = field.orbit(counts / n_arms, _SETTLING)[-1]
        if _loses(Region(field, problem.relaxation, end), end):
            return True
    return False


def _is_drawn(region: Region) -> np.ndarray:
    """[state]: whether arms can get there, and may then have several next states."""
    return region.reachable & (rows.by_state((region.field.kernel > 0).sum(axis=1) > 1) > 0)
