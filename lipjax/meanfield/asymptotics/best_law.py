"""The fastest that any policy's gap can fall.

Every policy's gap is its mean loss: |index| for each arm that acts against the sign of its index,
and the subsidy for each unused slot. If only one action is free of loss at each step, a policy
either takes it, and then moves as LIP does, or loses at once. So the way in which LIP's counts
leave the fixed point's piece binds all policies. docs/forecast.md has the argument.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lipjax import rows
from lipjax.meanfield.asymptotics import dominant_paths, fluctuations
from lipjax.meanfield.asymptotics.borders import Region
from lipjax.meanfield.attractors.verdict import STABLE, UNSTABLE, field_of
from lipjax.meanfield.dynamics import stability
from lipjax.policies import get
from lipjax.solve import Relaxation

_TOLERANCE = 1e-6  # of a rate, relative to its size
_EXCITED = 1e-12  # of a mode's mean square: a smaller variance in one step is rounding


class BestLaw(NamedTuple):
    law: str  # "exponential", "power", "zero" or "undetermined"
    rate: float | None
    evidence: str


_ZERO = BestLaw("zero", None, "A policy can earn the bound itself.")
_FREE = (
    "several states have the index 0, so a policy can steer the arms by its choice among them, at "
    "no loss"
)


def best_law(relaxation: Relaxation, lip_rate: float | None, earned: bool) -> BestLaw:
    """`lip_rate` is LIP's c, if that is known already, and `earned` says that a gap of 0 is."""
    if earned:
        return _ZERO
    field = field_of(relaxation, get("lip"))
    region = Region(field, relaxation, relaxation.flat_occupation.sum(axis=1)[field.kept])
    lossless = rows.join(region.index <= 0, region.index >= 0)
    held = region.closure(np.flatnonzero(region.occupied), lossless)
    if _has_a_choice(region, held, relaxation.bandit.at_most):
        return _unknown(_FREE)
    if _holds_arms(field.kernel, lossless, ~held):
        return _unknown("the relaxed problem may have another optimum, in other states")
    if region.degenerate:
        if not fluctuations.cause_losses(region):
            return _unknown("the optimum is degenerate, but the noise does not move its margin")
        return _root("the optimum is degenerate, and the count that should act swings by about √N")
    radius = stability.spectral_radius(field, region.mu)
    if radius > UNSTABLE and _noise_grows(region):
        return _root("the optimum repels, so the noise must be undone at a loss")
    if not radius < STABLE:
        return _unknown("the optimum was not shown to attract the noisy arms, nor to repel them")
    if lip_rate is None:
        try:
            found = dominant_paths.cheapest(region, _TOLERANCE).found
        except dominant_paths.Undetermined as reason:
            return _unknown(str(reason))
        if not found:
            return _ZERO
        lip_rate = float(found[0].rate)
    evidence = (
        f"No policy's gap falls faster than exp(−{lip_rate:.6g} N), as only LIP's action is free "
        f"of loss near the optimum. A better policy can gain at most a factor that grows more "
        f"slowly than any exponential."
    )
    return BestLaw("exponential", lip_rate, evidence)


def _root(reason: str) -> BestLaw:
    return BestLaw("power", 0.5, f"No policy's gap falls faster than N^−1/2: {reason}.")


def _unknown(reason: str) -> BestLaw:
    return BestLaw("undetermined", None, f"How fast the best policy's gap falls is open: {reason}.")


def _has_a_choice(region: Region, held: np.ndarray, at_most: bool) -> bool:
    """Whether two actions without a loss can move the arms in the states `held` differently.

    All ways to spend a slot to no effect count as one, and leaving it unused is among them.
    """
    kernel, neutral = region.field.kernel, held & (region.index == 0)
    moves = abs(kernel[rows.ACTIVE] - kernel[rows.PASSIVE]).sum(axis=1) > 0
    can_idle = (neutral & ~moves).any() or (at_most and region.slot_loss == 0)
    return bool(np.count_nonzero(neutral & moves) + can_idle > 1)


def _holds_arms(kernel: sparse.csr_array, lossless: np.ndarray, states: np.ndarray) -> bool:
    """Whether an arm can stay among these states for ever, by the rows `lossless`."""
    while states.any():
        staying = states & rows.by_state(lossless & (kernel @ (~states).astype(float) == 0))
        if (staying == states).all():
            return True
        states = staying
    return False


def _noise_grows(region: Region) -> bool:
    """Whether the arms' own moves excite a mode that grows. It may lie in states that are empty."""
    field = region.field
    if field.size > stability.DENSE:
        return False
    values, modes = np.linalg.eig(field.jacobian(region.mu) - field.conserved)
    modes = modes[:, np.abs(values) > UNSTABLE]
    squares = np.abs(modes) ** 2
    variances = field.kernel @ squares - np.abs(field.kernel @ modes) ** 2
    return bool((field.visits(region.mu) @ variances > _EXCITED * squares.mean(axis=0)).any())
