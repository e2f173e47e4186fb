"""The Whittle path of one arm by policy iteration on the Laurent series, in double precision.

This gives the limit of the discounted index as the discount tends to 1, so it suits arms with
several closed classes or with ties over a range of subsidies, such as rested arms and deadlines.

Double precision cannot prove a tie. One is believed only if the arm has no rare event and no huge
reward that could make a true term tiny, and if every term is either negligible or far from that.
"""

from functools import cached_property

import numpy as np

from lipjax.bandit import Arm
from lipjax.solve.indices.subsidy_path import SubsidyPaths, SwitchLog
from lipjax.solve.markov.chain import rarity_bits
from lipjax.solve.markov.policy_iteration import (
    Mdps,
    PolicyValues,
    at_subsidy,
    evaluate,
    leading_sign,
)
from lipjax.solve.progress import Progress
from lipjax.solve.tolerances import ACCURACY, NEAR_ZERO, Scales

_TERMS = 4
_ZERO = 1e-12  # a term that counts as zero, relative to the rewards that went into it
_CLEAR = 1e3  # a term is clearly not zero at this multiple of its tolerance
_TAME_BITS = 20  # log₂ of the rarest passage's odds, times the largest reward over the typical one
_UNPROVED = 1e-3  # the error reported for a path that rests on a tie that is not to be believed


class _Cycling(Exception):
    """Rounding keeps policy iteration from settling."""


class _PathError:
    """The largest error so far, relative to each index's own scale."""

    def __init__(self, arm: Arm, mdp: Mdps) -> None:
        self.error = 0.0
        self._arm, self._mdp = arm, mdp

    @cached_property
    def _tame(self) -> bool:
        largest, typical = np.abs(self._mdp.rewards).max(), self._mdp.typical[0]
        reward_bits = np.log2(largest / typical) if typical else 0
        return bool(rarity_bits(self._arm.transitions) + reward_bits <= _TAME_BITS)

    def add(self, error: float) -> None:
        self._mdp.promote(np.array([not error <= ACCURACY]))
        self.error = max(self.error, np.inf if np.isnan(error) else error)

    def ties(self, values: PolicyValues, leading: np.ndarray) -> None:
        """Check the terms that were passed over, before each state's `leading` one."""
        sizes, tolerance = np.abs(values.advantage[0]), values.tolerance(_ZERO)[0]
        terms = np.arange(_TERMS)
        used = terms <= leading[:, None]
        used[:, 0] &= not values.unichain[0]  # with one class, the first term is exactly zero
        zero = sizes <= tolerance
        unclear = ~zero & ~(sizes > _CLEAR * tolerance)
        # A leading term with a clear slope has a root, whose error is checked with the others'.
        flat = zero[..., 1] | unclear[..., 1]
        if (used & flat & unclear.any(axis=2)).any():
            self.add(_UNPROVED)
        if (used & flat & tolerance.any(axis=2)).any():
            self.believe_zero()

    def believe_zero(self) -> None:
        if not self._tame:
            self.add(_UNPROVED)


def laurent_path(arm: Arm, mdp: Mdps, progress: Progress) -> SubsidyPaths:
    size = arm.n_states
    states = np.arange(size)
    switches = SwitchLog(size, float(Scales.of(arm.rewards[None]).least[0]))
    checks = _PathError(arm, mdp)
    subsidy, values = -np.inf, evaluate(mdp, np.ones((1, size), bool), _TERMS)
    subsidy_error = 0.0
    while subsidy < np.inf and not switches.refuted(subsidy):
        progress.show(f"Whittle index of arm {arm.name!r}: {switches.n_passive}/{size} states")
        before = values.active[0]
        try:
            values = _best_above(mdp, values, subsidy, subsidy_error)
        except _Cycling:
            checks.add(np.inf)
            break
        for x in np.flatnonzero(before != values.active[0]).tolist():
            switches.add(x, subsidy)

        # A state's action next changes at the root of its first term that is not always zero.
        tolerance = values.tolerance(_ZERO)[0]
        pairs = np.where(np.abs(values.advantage[0]) > tolerance, values.advantage[0], 0)
        found = (pairs[..., 0] != 0) | (pairs[..., 1] != 0)
        leading = np.where(found.any(axis=1), found.argmax(axis=1), _TERMS - 1)
        checks.ties(values, leading)
        worth, slope = pairs[states, leading].T
        roots = -worth / slope + 0.0
        heading = np.where(values.active[0], slope < 0, slope > 0)
        following = roots[heading & (roots > subsidy)].min(initial=np.inf)

        # A root matters if its error could put it anywhere from this subsidy to the next.
        worth_error, slope_error = tolerance[states, leading].T
        moved = (worth_error + np.abs(roots) * slope_error) / np.abs(slope)
        matters = (slope != 0) & (roots + moved >= subsidy) & (roots - moved <= following)
        matters &= moved > 0
        checks.add((moved / (np.abs(roots) + mdp.typical[0]))[matters].max(initial=0))
        inexact = values.advantage[0, states, leading, 0] != 0
        if (matters & inexact & (np.abs(roots) < NEAR_ZERO * moved)).any():
            checks.believe_zero()
        subsidy, subsidy_error = following, moved[roots == following].min(initial=np.inf)
    return switches.path(checks.error)


def _best_above(
    mdp: Mdps, values: PolicyValues, subsidy: float, subsidy_error: float
) -> PolicyValues:
    """The policy that is best just above `subsidy`, for discounts close enough to 1."""
    seen = set()
    while values.active.tobytes() not in seen:
        seen.add(values.active.tobytes())
        pairs, tolerance = values.advantage, values.tolerance(_ZERO)
        if subsidy == -np.inf:
            # Far to the left, minus the slope decides, and the worth breaks its ties.
            terms = np.stack([-pairs[..., 1], pairs[..., 0]], axis=-1)
            limits = tolerance[..., ::-1]
        else:
            terms = np.stack([at_subsidy(pairs, subsidy), pairs[..., 1]], axis=-1)
            blur = at_subsidy(tolerance, abs(subsidy)) + subsidy_error * np.abs(pairs[..., 1])
            limits = np.stack([blur, tolerance[..., 1]], axis=-1)
        shape = (*values.active.shape, -1)
        sign = leading_sign(terms.reshape(shape), limits.reshape(shape))
        active = np.where(sign == 0, values.active, sign > 0)
        if (active == values.active).all():
            return values
        values = evaluate(mdp, active, _TERMS)
    raise _Cycling
