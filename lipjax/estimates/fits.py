"""Which law the measured gaps follow: exponential in N, a power of N, or a plateau."""

import math
from typing import NamedTuple

import numpy as np

POINTS = 4  # the largest Ns with a measured gap, since each law holds only as N grows
FEWEST = 3  # points that can show a law
MISFIT = 0.03  # of the gap: what a law may miss by at finite N, on top of the standard error
DECISIVE = 9.0  # in χ²
_FITS = 3.0  # the most χ² for each point
_USABLE = 0.5  # of the gap: the largest standard error of a point
_SPAN = 4  # the least ratio of the largest N to the smallest
_OVER_A_BOUND = 0.3  # in log gap: passing an upper bound by this much counts as one error
_SHALLOWEST = 0.2  # the least b in N^−b that is told from a plateau
_POWER_ERROR = 0.1  # in b: the largest standard error of a power that is named
_STEADY = 0.1  # in b: how far the slope between two rows may be from the power that is named
_FINAL_POWER = 1.5  # of N, in front of an exponential in the end
_RATE_RANGE = 1.4  # the most by which a named c may exceed the least that the data allow
_NEAR_PLATEAU = 0.3  # of the last gap: how far from it a plateau may lie
_PLATEAU_RANGE = 1e3  # of the last gap: gaps further apart show no plateau


class LawFit(NamedTuple):
    law: str  # "exponential", "power", "plateau" or "undetermined"
    rate: float  # c in exp(−cN), b in N^−b, or the plateau's height. NaN if the data leave it open

    def __str__(self) -> str:
        if self.law == "exponential" and math.isnan(self.rate):
            return "falls faster than a power of N, at a rate that these data do not fix"
        if self.law == "power" and math.isnan(self.rate):
            return "falls as a power of N, which these data do not fix"
        return {
            "exponential": f"falls exponentially, about as exp(−{self.rate:.2g}·N) times a power",
            "power": f"falls as a power, about N^−{self.rate:.2f}",
            "plateau": f"levels off, at about {self.rate:.3g}",
        }.get(self.law, "follows no law that these data can single out")


_UNDETERMINED = LawFit("undetermined", np.nan)


class _Series(NamedTuple):
    """N is in units of the largest that was measured."""

    sizes: np.ndarray  # [point]
    log_gaps: np.ndarray  # [point]
    errors: np.ndarray  # [point], of the log gaps
    hidden: np.ndarray  # [hidden point]: larger sizes, whose gaps were below resolution
    log_bounds: np.ndarray  # [hidden point]

    @property
    def all_sizes(self) -> np.ndarray:
        return np.append(self.sizes, self.hidden)

    def misfit(self, log_gaps: np.ndarray) -> float:
        """χ² of a law's values at `all_sizes`. A bound counts against a law that lies above it."""
        measured, hidden = np.split(log_gaps, [len(self.sizes)])
        over = np.maximum(hidden - self.log_bounds, 0) / _OVER_A_BOUND
        return float((((measured - self.log_gaps) / self.errors) ** 2).sum() + (over**2).sum())


class _Candidate(NamedTuple):
    misfit: float
    law: str
    rate: float


class _Line(NamedTuple):
    slope: float
    level: float
    slope_error: float


def fit(n_arms: np.ndarray, gap: np.ndarray, gap_se: np.ndarray, gap_upper: np.ndarray) -> LawFit:
    """The law of the largest Ns. A plateau may set in late, so three points can show that one."""
    used, series = usable(n_arms, gap, gap_se), (n_arms, gap, gap_se, gap_upper)
    best, late = _best(used[-POINTS:], *series), _best(used[-FEWEST:], *series)
    return late if late.law == "plateau" else best


class SteadyPower(NamedTuple):
    """The gap falls as N^−power between each two neighbours of `n_arms`."""

    power: float
    n_arms: np.ndarray

    def describes(self, n_arms: np.ndarray, log10_gap: np.ndarray, error: np.ndarray) -> bool:
        """Whether the slopes between these rows, by rising N, allow that power."""
        seen = np.isfinite(log10_gap)
        powers, errors = _local_powers(n_arms[seen], log10_gap[seen], error[seen])
        return bool((np.abs(powers - self.power) <= _STEADY + 2 * errors).all())


def steady_power(
    n_arms: np.ndarray, log10_gap: np.ndarray, error: np.ndarray
) -> SteadyPower | None:
    """Over as many of the last rows, by rising N, as fall at one slope. None if no two show one."""
    seen = np.isfinite(log10_gap)
    n_arms, log10_gap, error = n_arms[seen], log10_gap[seen], error[seen]
    for first in range(len(n_arms) - 1):
        ends = [first, -1]
        (power,), (power_error,) = _local_powers(n_arms[ends], log10_gap[ends], error[ends])
        found = SteadyPower(float(power), n_arms[first:])
        is_clear = power > _SHALLOWEST and power_error <= _POWER_ERROR / 2
        if is_clear and found.describes(n_arms[first:], log10_gap[first:], error[first:]):
            return found
    return None


def _local_powers(
    n_arms: np.ndarray, log10_gap: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """b in N^−b between each two neighbours, and its standard error."""
    decades = np.diff(np.log10(n_arms))
    return -np.diff(log10_gap) / decades, np.hypot(error[:-1], error[1:]) / decades


def usable(n_arms: np.ndarray, gap: np.ndarray, gap_se: np.ndarray) -> np.ndarray:
    """The positions of the rows that a fit can use, by rising N."""
    measured = np.flatnonzero((gap > 0) & (gap_se < _USABLE * gap))
    return measured[np.argsort(n_arms[measured])]


def _best(
    used: np.ndarray, n_arms: np.ndarray, gap: np.ndarray, gap_se: np.ndarray, gap_upper: np.ndarray
) -> LawFit:
    """Weighted least squares on log gap. A law wins if it fits, and clearly beats the others."""
    if len(used) < FEWEST or n_arms[used[-1]] < _SPAN * n_arms[used[0]]:
        return _UNDETERMINED
    top = n_arms[used[-1]]
    hidden = np.isnan(gap) & (n_arms > top) & (gap_upper > 0)
    series = _Series(
        sizes=n_arms[used] / top,
        log_gaps=np.log(gap[used]),
        errors=np.hypot(gap_se[used] / gap[used], MISFIT),
        hidden=n_arms[hidden] / top,
        log_bounds=np.log(gap_upper[hidden]),
    )
    kinds = _powers(series), _exponentials(series), _plateaus(series)
    ranked = sorted(min(candidates) for candidates in kinds if candidates)
    if not ranked or ranked[0].misfit > _FITS * len(used):
        return _UNDETERMINED
    best, *others = ranked
    if any(other.misfit < best.misfit + DECISIVE for other in others):
        return _UNDETERMINED
    if best.law != "exponential":
        return LawFit(best.law, best.rate)
    is_fixed = best.rate <= _RATE_RANGE * _least_rate(series)
    return LawFit(best.law, float(best.rate / top) if is_fixed else np.nan)


def _line(along: np.ndarray, values: np.ndarray, errors: np.ndarray) -> _Line:
    weights = errors**-2.0
    centre, middle = np.average(along, weights=weights), np.average(values, weights=weights)
    spread = weights @ (along - centre) ** 2
    slope = weights @ ((along - centre) * (values - middle)) / spread
    return _Line(float(slope), float(middle - slope * centre), float(spread**-0.5))


def _powers(series: _Series) -> list[_Candidate]:
    line = _line(np.log(series.sizes), series.log_gaps, series.errors)
    if line.slope > -_SHALLOWEST:
        return []
    misfit = series.misfit(line.level + line.slope * np.log(series.all_sizes))
    return [
        _Candidate(misfit, "power", -line.slope if line.slope_error <= _POWER_ERROR else np.nan)
    ]


def _exponentials(series: _Series) -> list[_Candidate]:
    """One for each power of N in front, if it falls by a factor e over the range."""
    found, sizes = [], series.all_sizes
    for power in np.linspace(0, _FINAL_POWER, 76).tolist():
        line = _line(series.sizes, series.log_gaps + power * np.log(series.sizes), series.errors)
        if line.slope < -1:
            misfit = series.misfit(line.level + line.slope * sizes - power * np.log(sizes))
            found.append(_Candidate(misfit, "exponential", -line.slope))
    return found


def _least_rate(series: _Series) -> float:
    """The c that the last two points give, if the power in front has already reached its last.

    That power grows with N. A fit with one power takes its growth for a part of c, and the
    smaller cN is, the larger that part.
    """
    before, last = series.sizes[-2:]
    drop = series.log_gaps[-2] - series.log_gaps[-1] - _FINAL_POWER * math.log(last / before)
    return float((drop - math.hypot(*series.errors[-2:])) / (last - before))


def _plateaus(series: _Series) -> list[_Candidate]:
    """One for each power of N at which the gap may approach it."""
    if np.ptp(series.log_gaps) > math.log(_PLATEAU_RANGE):
        return []
    found, log_last = [], series.log_gaps[-1]
    gaps = np.exp(series.log_gaps - log_last)
    for power in 0.5, 1.0, 2.0:
        line = _line(series.sizes**-power, gaps, series.errors * gaps)
        values = line.level + line.slope * series.all_sizes**-power
        if abs(line.level - 1) < _NEAR_PLATEAU and (values > 0).all():
            misfit = series.misfit(np.log(values) + log_last)
            found.append(_Candidate(misfit, "plateau", line.level * math.exp(log_last)))
    return found
