"""Which law the measured gaps follow: exponential in N, a power of N, or a plateau."""

from typing import NamedTuple

import numpy as np

POINTS = 4  # the largest Ns with a measured gap, since each law holds only as N grows
MISFIT = 0.03  # what a law may miss by at finite N, on top of the standard error
DECISIVE = 9.0  # in χ²


class Fit(NamedTuple):
    law: str  # "exponential", "power", "plateau" or "undetermined"
    rate: float  # c in exp(−cN), b in N^−b, or the plateau's height

    def __str__(self) -> str:
        return {
            "exponential": f"falls exponentially, about as exp(−{self.rate:.2g}·N)",
            "power": f"falls as a power, about N^−{self.rate:.2f}",
            "plateau": f"levels off, at about {self.rate:.3g}",
        }.get(self.law, "follows no law that these data can single out")


def fit(n_arms: np.ndarray, gap: np.ndarray, gap_se: np.ndarray, gap_upper: np.ndarray) -> Fit:
    """The law of the largest Ns. A plateau may set in late, so three points can show that one."""
    measured = np.flatnonzero((gap > 0) & (gap_se < 0.5 * gap))
    used, series = measured[np.argsort(n_arms[measured])], (n_arms, gap, gap_se, gap_upper)
    best, late = _best(used[-POINTS:], *series), _best(used[-3:], *series)
    return late if late.law == "plateau" else best


def _best(
    used: np.ndarray, n_arms: np.ndarray, gap: np.ndarray, gap_se: np.ndarray, gap_upper: np.ndarray
) -> Fit:
    """Weighted least squares on log gap. A law wins if it fits, and clearly better than the others.

    Gaps below resolution count against a law that would put them above their upper bound.
    """
    if len(used) < 3 or n_arms[used[-1]] < 4 * n_arms[used[0]]:
        return Fit("undetermined", np.nan)
    top = n_arms[used[-1]]
    x, y, error = n_arms[used] / top, gap[used], np.hypot(gap_se[used] / gap[used], MISFIT)
    hidden = np.isnan(gap) & (n_arms > top) & (gap_upper > 0)
    scores: dict[str, tuple[float, float]] = {}

    def line(along: np.ndarray, values: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return np.polyfit(along, values, 1, w=1 / spread)

    def score(law: str, rate: float, log_gap: np.ndarray) -> None:
        over = np.maximum(log_gap[len(x) :] - np.log(gap_upper[hidden]), 0) / 0.3
        misfit = (((log_gap[: len(x)] - np.log(y)) / error) ** 2).sum() + (over**2).sum()
        scores[law] = min(scores.get(law, (np.inf, np.nan)), (misfit, rate))

    at = np.append(x, n_arms[hidden] / top)
    slope, level = line(np.log(x), np.log(y), error)
    if slope < -0.2:
        score("power", -slope, level + slope * np.log(at))
    for power in np.linspace(0, 1.5, 76).tolist():  # an exponential has a power of N in front
        slope, level = line(x, np.log(y) + power * np.log(x), error)
        if slope < -1:
            score("exponential", -slope / top, level + slope * at - power * np.log(at))
    for power in 0.5, 1, 2:
        slope, level = line(x**-power, y, error * y)
        if 0.7 * y[-1] < level < 1.3 * y[-1] and (level + slope * at**-power > 0).all():
            score("plateau", level, np.log(level + slope * at**-power))
    ranked = sorted((misfit, law, rate) for law, (misfit, rate) in scores.items())
    if (
        not ranked
        or ranked[0][0] > 3 * len(x)
        or any(r[0] < ranked[0][0] + DECISIVE for r in ranked[1:])
    ):
        return Fit("undetermined", np.nan)
    return Fit(ranked[0][1], float(ranked[0][2]))
