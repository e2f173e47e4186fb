"""The search for the subsidy λ* that minimises the dual, Σ share·g(λ) − (1 − α)·λ.

The dual is convex and piecewise linear: each policy gives one line below it. Intersecting a
falling line with a rising one, and solving the MDPs there, either finds a new line or proves
that the intersection is the minimum. So the search is exact after finitely many steps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lipjax.bandit import Bandit
from lipjax.solve.average.subproblems import EvaluatedPolicy, Number, Subproblem
from lipjax.solve.markov.policy_iteration import at_subsidy
from lipjax.solve.tolerances import EPS

FLAT = 2e-13  # a slope below this is zero; M/N moves by more for every N that we accept
SAME_GAIN = 1e-9  # gains this close are equal, relative to their size and the typical reward
_SAME_HEIGHT = 4 * EPS  # of two lines, relative to the gains in which they differ
_MOST_LINES = 2000  # far more than a search takes, as each line about halves what is left


class SupportingLine(NamedTuple):
    """One policy for every type, and the line that it puts under the dual."""

    solved: list[EvaluatedPolicy]  # by part
    gain: np.ndarray  # [type, 2], from the type's anchor
    error: np.ndarray  # [type, 2]: of the gain
    slope: float


class Breakpoint(NamedTuple):
    """Where the dual's slope passes some value, and the lines that meet there."""

    subsidy: Number
    low: SupportingLine
    high: SupportingLine
    optimal: SupportingLine  # at the subsidy
    error: float  # of the subsidy
    marginal: np.ndarray  # [type]: whether the error comes from it


class Dual:
    def __init__(self, bandit: Bandit, parts: Sequence[Subproblem]) -> None:
        self.bandit, self.parts = bandit, parts
        self._lines = [self._line([part.always(on) for part in parts]) for on in (True, False)]
        # The shares of the types in double precision. Sums over the others are taken in balls.
        self._rounded_shares = bandit.shares.copy()
        for part, solved in zip(parts, self._lines[0].solved, strict=True):
            if solved.exact_gain is not None:
                self._rounded_shares[part.types] = 0

    def _line(self, solved: list[EvaluatedPolicy]) -> SupportingLine:
        gain, error = np.empty((2, len(self.bandit.arms), 2))
        for part, own in zip(self.parts, solved, strict=True):
            gain[part.types] = own.gain
            error[part.types] = own.gain_error
        passive = float(np.sum(self.bandit.shares * gain[:, 1]))
        return SupportingLine(solved, gain, error, passive - (1 - self.bandit.budget))

    def solve(self, subsidy: Number, start: SupportingLine) -> SupportingLine:
        """The line that touches the dual at `subsidy`."""
        pairs = zip(self.parts, start.solved, strict=True)
        return self._line([part.optimise(solved, subsidy) for part, solved in pairs])

    def policy(self, line: SupportingLine) -> np.ndarray:
        """[flat state]: whether the line's policy acts."""
        active = np.empty(self.bandit.n_states, bool)
        for part, solved in zip(self.parts, line.solved, strict=True):
            active[part.flat] = solved.active
        return active

    def value(self, line: SupportingLine, subsidy: float) -> float:
        shares = self.bandit.shares
        centre = sum(shares[part.types] @ part.centre for part in self.parts)
        # A flat line's slope is the budget's rounding, which a huge subsidy would magnify.
        slope = line.slope if abs(line.slope) > FLAT else 0.0
        return float(np.sum(shares * line.gain[:, 0]) + centre + subsidy * slope)

    def breakpoint_at(self, slope: float) -> Breakpoint:
        lines = self._lines
        always_active, always_passive = lines[:2]
        newest_first = lines[::-1]
        below = [line for line in newest_first if line.slope <= slope] or [always_active]
        above = [line for line in newest_first if line.slope > slope] or [always_passive]
        low = max(below, key=lambda line: line.slope)
        high = min(above, key=lambda line: line.slope)
        latest, tried = lines[-1], set()
        for _ in range(_MOST_LINES):
            subsidy = self._intersection(low, high)
            latest = self.solve(subsidy, latest)
            self._lines = [always_active, always_passive, low, high, latest]
            ends = low.gain.tobytes(), high.gain.tobytes(), self.policy(latest).tobytes()
            settled = self._no_higher(latest, low, subsidy) or self._no_higher(
                latest, high, subsidy
            )
            if settled or hash(ends) in tried:
                break
            tried.add(hash(ends))
            low, high = (latest, high) if latest.slope <= slope else (low, latest)
        error, marginal = self._error(subsidy, low, high, slope)
        # A last line that is level with the ends may still turn between them.
        if low.slope < latest.slope < high.slope or not settled:
            inner = (latest, high) if latest.slope <= slope else (low, latest)
            inner_error, inner_marginal = self._error(subsidy, *inner, slope)
            error, marginal = max(error, inner_error), marginal | inner_marginal
        return Breakpoint(subsidy, low, high, latest, error, marginal)

    def _difference(self, line: SupportingLine, other: SupportingLine) -> tuple[Number, Number]:
        """The height at zero and the slope of one line, less those of another.

        Differences are taken type by type, where those with one policy cancel exactly.
        """
        rise, run = (self._rounded_shares @ (line.gain - other.gain)).tolist()
        for part, own, others in zip(self.parts, line.solved, other.solved, strict=True):
            if own.exact_gain is not None and others.exact_gain is not None and own is not others:
                share = float(self.bandit.shares[part.types[0]])
                rise += share * (own.exact_gain[0] - others.exact_gain[0])
                run += share * (own.exact_gain[1] - others.exact_gain[1])
        return rise, run

    def _intersection(self, low: SupportingLine, high: SupportingLine) -> Number:
        rise, run = self._difference(high, low)
        if not run > 0:  # only garbage gets here, and `_error` says so
            return 0.0
        return -rise / run + 0.0

    def _no_higher(self, line: SupportingLine, other: SupportingLine, subsidy: Number) -> bool:
        """Whether a line is no higher than another at `subsidy`, to rounding."""
        weight = self._rounded_shares * _differ(line, other)
        size = float(weight @ at_subsidy(np.abs(line.gain), abs(float(subsidy))))
        rise, run = self._difference(line, other)
        return not rise + subsidy * run > _SAME_HEIGHT * size

    def _error(
        self, subsidy: Number, low: SupportingLine, high: SupportingLine, slope: float
    ) -> tuple[float, np.ndarray]:
        """How far `subsidy` may be from where two lines truly meet, and the types to blame."""
        shares = self._rounded_shares
        for line in low, high:
            errors = shares * line.error[:, 1]
            if not abs(line.slope - slope) >= errors.sum() - 2 * FLAT:
                return np.inf, ~(errors < errors.max() / 2)  # the line may be on the wrong side
        marginal = _differ(low, high) & (shares > 0)
        if not marginal.any():
            return 0.0, marginal
        rise, run = self._difference(high, low)
        if not run > 0:
            return np.inf, marginal
        heights = at_subsidy(low.error[marginal] + high.error[marginal], abs(float(subsidy)))
        apart = abs(float(rise + subsidy * run))
        return (float(shares[marginal] @ heights) + apart) / float(run), marginal

    def narrow(self, end: Number, other: Number, flat: SupportingLine) -> Number:
        """Move one end of the dual's flat stretch inwards, past the subsidies at which a state
        outside the closed class would earn more by staying outside."""
        for _ in range(_MOST_LINES):
            roots = []
            here, there = float(end), float(other)
            for part, solved in zip(self.parts, self.solve(end, flat).solved, strict=True):
                gains, level = part.gains(solved), flat.gain[part.types, None]
                lead = gains - level
                size = at_subsidy(np.abs(gains) + np.abs(level), abs(here)) + part.typical[:, None]
                ahead = at_subsidy(lead, here) > SAME_GAIN * size
                ahead &= lead[..., 1] * (there - here) < 0
                roots += (-lead[ahead, 0] / lead[ahead, 1] + 0.0).tolist()
            if not roots:
                break
            furthest = max(roots) if here < there else min(roots)
            end = min(furthest, there) if here < there else max(furthest, there)
        return end


def _differ(line: SupportingLine, other: SupportingLine) -> np.ndarray:
    """[type]: whether its gain differs between two lines."""
    unequal = line.gain != other.gain
    return unequal[:, 0] | unequal[:, 1]
