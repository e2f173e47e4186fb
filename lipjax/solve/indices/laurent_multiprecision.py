"""The Whittle path of one arm in higher precision: the method of `laurent`, with certain signs."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from flint import arb, ctx

from lipjax.solve.indices.subsidy_path import SubsidyPaths, Switches
from lipjax.solve.markov.gth_elimination import ZERO, Eliminated, Vector
from lipjax.solve.markov.policy_iteration import Unresolved
from lipjax.solve.multiprecision.acceleration import Policy
from lipjax.solve.multiprecision.ball_policy_iteration import (
    PreciseArm,
    improved,
    precision,
    rounded,
    sign,
)
from lipjax.solve.multiprecision.work_limits import MOST_BITS
from lipjax.solve.progress import Progress

_MOST_TERMS = 6
_GIVEN = 1e-13  # a term this small is the rewards' own rounding, relative to how they move it


class _Term(NamedTuple):
    """A state's first term of the advantage that is not zero at every subsidy."""

    worth: arb
    slope: arb
    rising: int  # the sign of the slope


class _FalseTie(Exception):
    """Policy iteration came back to a policy, so something was wrongly taken for a tie."""


def precise_path(arm: PreciseArm, progress: Progress) -> SubsidyPaths:
    # Unlike the relaxation, the path can turn on the ratio of two tiny terms.
    bits = min(arm.bits + arm.rarity_bits, MOST_BITS)
    forgiving = True
    while bits <= MOST_BITS:
        try:
            with precision(bits):
                return _Walker(arm, forgiving).walk(progress)
        except Unresolved:
            bits *= 2
        except _FalseTie:
            forgiving = False
            bits *= 2
    return Switches(arm.size, 0).path(np.inf)


class _Walker:
    """With `forgiving`, a tie over a range of subsidies stands though rounded rewards split it."""

    def __init__(self, arm: PreciseArm, forgiving: bool) -> None:
        self._arm, self._forgiving = arm, forgiving
        self._resolution = arm.resolution()

    def walk(self, progress: Progress) -> SubsidyPaths:
        arm = self._arm
        switches = Switches(arm.size, float(arm.scales.least[0]))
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
                raise Unresolved  # the root's ball was too wide to tell it from the next
            for x in range(arm.size):
                if policy[x] != before[x]:
                    switches.add(x, shown)
            subsidy = _next_root(policy, terms)
            if subsidy is None:
                break
            shown = rounded(subsidy, self._resolution)
        return switches.path(0.0)

    def _signs_above(self, terms: list[_Term], subsidy: arb | None) -> list[int]:
        """The sign of each state's advantage just above `subsidy`."""
        resolution = self._resolution
        if subsidy is None:
            return [-rising or sign(worth, resolution) for worth, _, rising in terms]
        return [sign(worth + subsidy * slope, resolution) or up for worth, slope, up in terms]

    def _leading_terms(self, policy: Policy) -> list[_Term]:
        arm, resolution = self._arm, self._resolution
        chain = arm.chain(policy)
        worths = arm.series(chain, policy, arm.rewards)
        slopes = arm.subsidy_series(chain, policy)
        sensitivity = _Sensitivity(arm, chain, policy)
        leading = [_Term(ZERO, ZERO, 0)] * arm.size
        open_states = list(range(arm.size))
        for j in range(_MOST_TERMS):
            (_, worth), (_, slope) = next(worths), next(slopes)
            if j == 0 and chain.unichain:
                continue
            tied = []
            for x in open_states:
                if rising := sign(slope[x], resolution):
                    leading[x] = _Term(worth[x], slope[x], rising)
                    continue
                matters = sign(worth[x], resolution) != 0
                if matters and self._forgiving:
                    matters = not abs(worth[x]) < _GIVEN * abs(sensitivity.term(j)[x])
                if matters:
                    leading[x] = _Term(worth[x], ZERO, 0)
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

    def __init__(self, arm: PreciseArm, chain: Eliminated, policy: Policy) -> None:
        self._series = self._follow(arm, chain, policy)
        self._terms: list[Vector] = []

    @staticmethod
    def _follow(arm: PreciseArm, chain: Eliminated, policy: Policy) -> Iterator[Vector]:
        _, rank = np.unique(arm.rewards, return_inverse=True)
        factors = np.cos(rank.reshape(arm.rewards.shape) ** 2 + 1.0)
        # A reward near zero may be what is left of a sum of typical ones.
        sizes = np.maximum(np.abs(arm.rewards), arm.scales.typical[0])
        sizes[arm.rewards == 0] = 0
        for _, advantage in arm.series(chain, policy, factors * sizes):
            yield advantage

    def term(self, j: int) -> Vector:
        self._terms += islice(self._series, max(j + 1 - len(self._terms), 0))
        return self._terms[j]


def _next_root(policy: Policy, terms: list[_Term]) -> arb | None:
    """The least subsidy at which some state's advantage changes sign against its action."""
    least = None
    for acts, (worth, slope, rising) in zip(policy, terms, strict=True):
        if rising == (-1 if acts else 1):
            root = -worth / slope
            least = root if least is None else least.min(root)
    return least
