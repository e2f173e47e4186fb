"""The Whittle path of one arm in higher precision: the method of `laurent`, with certain signs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from flint import arb, ctx

from lipjax.solve.indices.subsidy_path import SubsidyPaths, SwitchLog
from lipjax.solve.markov.gth_elimination import ZERO, GthFactors, Vector
from lipjax.solve.markov.policy_iteration import TooFewBits
from lipjax.solve.multiprecision.acceleration import Policy
from lipjax.solve.multiprecision.ball_policy_iteration import (
    BallMdp,
    improved,
    precision,
    rounded,
    sign,
)
from lipjax.solve.multiprecision.work_limits import MOST_BITS
from lipjax.solve.progress import Progress

_MOST_TERMS = 6
# A term this small is the rewards' own rounding, relative to how they move it.
_INPUT_ROUNDING = 1e-13


class _LeadingTerm(NamedTuple):
    """A state's first term of the advantage that is not zero at every subsidy."""

    worth: arb
    slope: arb
    rising: int  # the sign of the slope


class _FalseTie(Exception):
    """Policy iteration came back to a policy, so something was wrongly taken for a tie."""


def multiprecision_path(arm: BallMdp, progress: Progress) -> SubsidyPaths:
    # Unlike the relaxation, the path can turn on the ratio of two tiny terms.
    bits = min(arm.bits + arm.rarity_bits, MOST_BITS)
    forgiving = True
    while bits <= MOST_BITS:
        try:
            with precision(bits):
                return _PathFollower(arm, forgiving).follow(progress)
        except TooFewBits:
            bits *= 2
        except _FalseTie:
            forgiving = False
            bits *= 2
    return SwitchLog(arm.size, 0).path(np.inf)


class _PathFollower:
    """With `forgiving`, a tie over a range of subsidies stands though rounded rewards split it."""

    def __init__(self, arm: BallMdp, forgiving: bool) -> None:
        self._arm, self._forgiving = arm, forgiving
        self._resolution = arm.resolution()

    def follow(self, progress: Progress) -> SubsidyPaths:
        arm = self._arm
        switches = SwitchLog(arm.size, float(arm.scales.least[0]))
        policy = (True,) * arm.size
        terms = self._leading_terms(policy)
        subsidy: arb | None = None  # −∞
        shown = -np.inf
        while not switches.refuted(shown):
            before, seen = policy, {policy}
            while (better := improved(policy, self._signs_above(terms, subsidy))) != policy:
                if better in seen:
                    raise _FalseTie
                seen.add(better)
                progress.show(
                    f"Whittle index of arm {arm.name!r} in {ctx.prec:,}-bit arithmetic: "
                    f"{switches.n_passive}/{arm.size} states"
                )
                policy, terms = better, self._leading_terms(better)
            if subsidy is not None and policy == before:
                raise TooFewBits  # the root's ball was too wide to tell it from the next
            for x in range(arm.size):
                if policy[x] != before[x]:
                    switches.add(x, shown)
            subsidy = _next_root(policy, terms)
            if subsidy is None:
                break
            shown = rounded(subsidy, self._resolution)
        return switches.path(0.0)

    def _signs_above(self, terms: list[_LeadingTerm], subsidy: arb | None) -> list[int]:
        """The sign of each state's advantage just above `subsidy`."""
        resolution = self._resolution
        if subsidy is None:
            return [-rising or sign(worth, resolution) for worth, _, rising in terms]
        return [sign(worth + subsidy * slope, resolution) or up for worth, slope, up in terms]

    def _leading_terms(self, policy: Policy) -> list[_LeadingTerm]:
        arm, resolution = self._arm, self._resolution
        chain = arm.chain(policy)
        worths = arm.series(chain, policy, arm.rewards)
        slopes = arm.subsidy_series(chain, policy)
        sensitivity = _Sensitivity(arm, chain, policy)
        leading = [_LeadingTerm(ZERO, ZERO, 0)] * arm.size
        open_states = list(range(arm.size))
        for j in range(_MOST_TERMS):
            worth, slope = next(worths).advantage, next(slopes).advantage
            if j == 0 and chain.unichain:
                continue
            tied = []
            for x in open_states:
                if rising := sign(slope[x], resolution):
                    leading[x] = _LeadingTerm(worth[x], slope[x], rising)
                    continue
                matters = sign(worth[x], resolution) != 0
                if matters and self._forgiving:
                    matters = not abs(worth[x]) < _INPUT_ROUNDING * abs(sensitivity.term(j)[x])
                if matters:
                    leading[x] = _LeadingTerm(worth[x], ZERO, 0)
                else:
                    tied.append(x)
            open_states = tied
            if not open_states:
                break
        return leading


class _Sensitivity:
    """How the terms move if each reward is scaled by its own arbitrary factor, of about 1.

    Equal rewards get equal factors, as they were rounded alike. Terms are found only on demand.
    """

    def __init__(self, arm: BallMdp, chain: GthFactors, policy: Policy) -> None:
        self._series = self._advantages(arm, chain, policy)
        self._terms: list[Vector] = []

    @staticmethod
    def _advantages(arm: BallMdp, chain: GthFactors, policy: Policy) -> Iterator[Vector]:
        _, rank = np.unique(arm.rewards, return_inverse=True)
        factors = np.cos(rank.reshape(arm.rewards.shape) ** 2 + 1.0)
        # A reward near zero may be what is left of a sum of typical ones.
        sizes = np.maximum(np.abs(arm.rewards), arm.scales.typical[0])
        sizes[arm.rewards == 0] = 0
        for term in arm.series(chain, policy, factors * sizes):
            yield term.advantage

    def term(self, j: int) -> Vector:
        while len(self._terms) <= j:
            self._terms.append(next(self._series))
        return self._terms[j]


def _next_root(policy: Policy, terms: list[_LeadingTerm]) -> arb | None:
    """The least subsidy at which some state's advantage changes sign against its action."""
    least = None
    for acts, (worth, slope, rising) in zip(policy, terms, strict=True):
        heads_for_a_switch = rising < 0 if acts else rising > 0
        if heads_for_a_switch:
            root = -worth / slope
            least = root if least is None else least.min(root)
    return least
