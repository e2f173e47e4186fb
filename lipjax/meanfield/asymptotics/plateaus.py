"""How far below the bound the attractors of a mean field lie."""

import numpy as np

from lipjax.meanfield.asymptotics.borders import Region
from lipjax.meanfield.asymptotics.dominant_paths import Undetermined
from lipjax.meanfield.attractors import cycles
from lipjax.meanfield.attractors.verdict import AttractorReport
from lipjax.meanfield.dynamics import convergence

_RESOLVED = 1e-11  # of the largest loss of one arm: a smaller height may be rounding
_SOLVED = cycles.SAME  # the same for a cycle, whose points are known less exactly
_UNSTABLE = 1 + 1e-6  # a spectral radius
_NUDGE = 1e-6  # of each state's mass: it stands for the noise of very many arms
_NUDGES = 16
_ESCAPE_STEPS = 2000


def height(region: Region, points: np.ndarray, resolution: float = _RESOLVED) -> float:
    """The mean loss along points [time, state], or 0 if it cannot be told from rounding.

    Along a cycle this is the bound less the reward, without the rounding of that difference.
    """
    loss = float(np.mean([region.loss(mu) for mu in points]))
    held = points.max(axis=0) > 0
    scale = np.abs(region.index[held]).max() + region.slot_loss
    return loss if loss > resolution * scale else 0.0


def heights(region: Region, report: AttractorReport) -> list[float]:
    """The height of each attractor that can hold noisy arms, from the most often reached on.

    The fixed point counts even if no start reached it, unless the noise is seen to leave it.
    """
    kept, found = region.field.kept, []
    holds = report.fixed_point is not None and not _noise_leaves(region, report)
    for attractor in report.attractors:
        points = attractor.points[:, kept]
        is_fixed_point = (
            report.fixed_point is not None
            and np.abs(points - region.mu).sum(axis=1).max() < 10 * cycles.SAME
        )
        if holds or not is_fixed_point:
            found.append(height(region, points, _SOLVED))
        if attractor.period is None and not report.spectral_radius > _UNSTABLE:
            raise Undetermined(
                "there is no global attractor, and some starts settled on nothing that could be "
                "confirmed"
            )
    if holds:
        found.append(height(region, region.mu[None]))
    if not found:
        raise Undetermined("the fixed point is unstable, and no other attractor was found")
    return found


def _noise_leaves(region: Region, report: AttractorReport) -> bool:
    """Whether the fixed point repels. Where pieces meet, that takes an orbit which escapes."""
    if not report.spectral_radius > _UNSTABLE:
        return False
    if not region.degenerate:
        return True
    field = region.field
    for seed in range(_NUDGES):
        mu = convergence.nudged(field, region.mu, _NUDGE, seed)
        for _ in range(_ESCAPE_STEPS):
            mu = field.step(mu)
        if np.abs(mu - region.mu).sum() > np.sqrt(_NUDGE) and height(region, mu[None], _SOLVED):
            return True
    return False
