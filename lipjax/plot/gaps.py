"""The optimality gap against N."""

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.container import ErrorbarContainer
from scipy.special import stdtrit

from lipjax.estimates.intervals import log10_of
from lipjax.plot import style
from lipjax.sweeps.summaries import rounded_budgets, rounded_onset

_LAW_BEYOND = 2  # decades below the lowest row, to which a law is drawn
_ARROW = 0.4  # of an upper bound, or on a compressed axis, ten times its share of the logarithm
_MARGIN = 1.4  # of the N axis, as a factor
_POWER_SPAN = 30  # the factor in N over which a power law is drawn

Handle = Artist | ErrorbarContainer


class _Curve(NamedTuple):
    """One policy's rows [n_arms], with gaps in log10. What is not known is NaN."""

    name: str
    own: xr.Dataset
    gap: np.ndarray  # −∞ for a gap of 0
    relative: np.ndarray  # half the width of the 95% interval, as a share of the gap
    upper: np.ndarray  # only where the gap is not known
    warned: np.ndarray  # bool
    forecast: np.ndarray

    @classmethod
    def of(cls, own: xr.Dataset) -> "_Curve":
        gap, error = log10_of(own.gap.values, own.gap_se.values)
        warned = np.zeros(len(gap), bool)
        if "log10_gap" in own:  # results of release 0.1.0 have neither field
            gap, error = own.log10_gap.values, own.log10_gap_se.values
            warned = own.warning.values != ""
        relative = np.nan_to_num(stdtrit(own.seeds.values - 1, 0.975) * error * math.log(10))
        bounded = np.isnan(gap) & (own.gap_upper.values > 0)
        upper = np.log10(np.where(bounded, own.gap_upper.values, np.nan))
        forecast = own.log10_forecast.values if "log10_forecast" in own else np.nan * gap
        return cls(own.policy.item(), own, gap, relative, upper, warned, forecast)

    @property
    def is_measured(self) -> bool:
        return not (self.own.engine == "forecast").any()

    @property
    def law(self) -> str:
        return self.own.law.item() if "law" in self.own else ""


class _Canvas(NamedTuple):
    """Gaps that a float64 may not hold are drawn as their logarithms."""

    ax: Axes
    lowest: float  # log10 of the lowest row

    @property
    def compressed(self) -> bool:
        return self.lowest < style.DEEP

    def height(self, log10_gap: np.ndarray) -> np.ndarray:
        return log10_gap if self.compressed else 10.0**log10_gap


def gap(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """A sweep's gaps with 95% intervals, and each computed law, dotted, from its onset on.

    The line is the forecast, an approximation. Without one, it only joins the points.

    A gap that is not known is drawn as its upper bound, with an arrow, and a row with a warning is
    hollow. A mean-field limit is a dashed line, or if it is 0, a note in the legend. With gaps
    below 1e-20, the axis holds their logarithms and is compressed towards its foot.
    """
    ax = style.axes(ax)
    if "policy" not in result.dims:
        result = result.expand_dims("policy")
    result = result.sortby("n_arms")
    curves = [_Curve.of(result.sel(policy=name)) for name in result.policy.values]
    heights = np.concatenate([[*curve.gap, *curve.upper, *curve.forecast] for curve in curves])
    heights = heights[np.isfinite(heights)]
    canvas = _Canvas(ax, float(heights.min(initial=np.inf)))
    handles: list[Handle] = []
    for curve in curves:
        handles.append(_rows(canvas, curve))
        _bounds(canvas, curve)
        handles += _forecast(canvas, curve) + _limit(canvas, curve) + _law(canvas, curve)
    handles += _key(ax, curves)
    _n_axis(ax, result.n_arms.min().item(), result.n_arms.max().item())
    ax.set_xlabel(ax.get_xlabel() + _rounding(result))
    ax.set_ylabel("bound − reward, per arm and step")
    if canvas.compressed:
        style.compress(ax, "y", canvas.lowest, float(heights.max()))
        ax.set_ylabel("bound − reward, on a compressed scale")
    elif len(heights):
        ax.set_yscale("log")
    ax.set_title(title_of(result), wrap="criterion" in result.attrs)
    style.legend(ax, handles)
    return ax


def _rounding(result: xr.Dataset) -> str:
    places = [f"{share:.3g} at N = {n:,}" for n, share in rounded_budgets(result).items()]
    if not places:
        return ""
    return f"\nwhole arms make the budget {', '.join(places[:3])}{', …' * (len(places) > 3)}"


def title_of(result: xr.Dataset) -> str:
    """A sweep's model, budget and any horizon or discount."""
    about = result.attrs
    title = style.title(about["model"], about["budget"], about["at_most"])
    return f"{title}, {about['criterion']}" if "criterion" in about else title


def _rows(canvas: _Canvas, curve: _Curve) -> Handle:
    colour, marker = style.of_policy(curve.name)
    label = style.literal(curve.name)
    if not curve.is_measured:
        label, marker = f"{label}, not measured", "|"
    if (curve.gap == -np.inf).any():
        label += " (gap 0 where not drawn)"
    if curve.own.mean_field_gap.item() == 0:
        label += ", mean-field limit 0"
    seen = np.isfinite(curve.gap)
    sizes, relative = curve.own.n_arms.values[seen], curve.relative[seen]
    if canvas.compressed:
        heights, errors = curve.gap[seen], relative / math.log(10)
    else:
        heights = curve.own.gap.values[seen]
        errors = relative * heights
    marks: dict[str, Any] = {"color": colour, "marker": marker, "ms": 5, "lw": 1.3, "capsize": 2}
    joined = "none" if np.isfinite(curve.forecast).any() else "-"
    line = canvas.ax.errorbar(sizes, heights, errors, label=label, linestyle=joined, **marks)
    if (warned := curve.warned[seen]).any():
        canvas.ax.plot(sizes[warned], heights[warned], marker, color=colour, mfc="white", zorder=3)
    return line


def _forecast(canvas: _Canvas, curve: _Curve) -> list[Handle]:
    """A smooth line through the rows' forecasts, broken where one is withheld or 0."""
    given = np.flatnonzero(np.isfinite(curve.forecast))
    if not len(given):
        return []
    rate = curve.own.law_rate.item() if curve.law == "exponential" else 0.0
    runs = np.split(given, np.flatnonzero(np.diff(given) > 1) + 1)
    colour = style.of_policy(curve.name)[0]
    label = f"{style.literal(curve.name)}, forecast (approximate)"
    lines: list[Handle] = []
    for run in runs:
        sizes, heights = _smoothed(curve.own.n_arms.values[run], curve.forecast[run], rate)
        lone: dict[str, Any] = {"marker": "_", "ms": 14} if len(run) == 1 else {}
        lines += canvas.ax.plot(
            sizes, canvas.height(heights), color=colour, lw=1.3, label=label, **lone
        )
    return lines[:1]


def _smoothed(
    n_arms: np.ndarray, log10_gap: np.ndarray, rate: float
) -> tuple[np.ndarray, np.ndarray]:
    """Points between the rows. Without its factor exp(−rate·N), a gap is nearly a power of N."""
    if len(n_arms) == 1:
        return n_arms, log10_gap
    sizes = np.union1d(np.geomspace(n_arms[0], n_arms[-1], 200)[1:-1], n_arms)
    # Where whole arms give the rows a lower rate, only that much of it is taken out.
    steepest = max((log10_gap.max() - log10_gap[-1]) / n_arms[-1], 0)
    slope = min(rate / math.log(10), steepest)
    rest = np.interp(np.log(sizes), np.log(n_arms), log10_gap + slope * n_arms)
    return sizes, rest - slope * sizes


def _bounds(canvas: _Canvas, curve: _Curve) -> None:
    bounded = np.isfinite(curve.upper)
    if not bounded.any():
        return
    if canvas.compressed:
        heights = curve.upper[bounded]
        lengths = _ARROW / 10 * (np.abs(heights) + style.EVEN_DECADES)
    else:
        heights = curve.own.gap_upper.values[bounded]
        lengths = _ARROW * heights
    sizes, colour = curve.own.n_arms.values[bounded], style.of_policy(curve.name)[0]
    canvas.ax.errorbar(sizes, heights, lengths, uplims=True, fmt="_", color=colour, markersize=9)


def _limit(canvas: _Canvas, curve: _Curve) -> list[Handle]:
    limit = curve.own.mean_field_gap.item()
    if not limit > 0:
        return []
    height = math.log10(limit) if canvas.compressed else limit
    label, colour = f"{style.literal(curve.name)}, mean-field limit", style.of_policy(curve.name)[0]
    return [canvas.ax.axhline(height, color=colour, linestyle="--", linewidth=1, label=label)]


def _law(canvas: _Canvas, curve: _Curve) -> list[Handle]:
    """Without a prefactor, a law is drawn through the last row that it describes."""
    own, most = curve.own, curve.own.n_arms.max().item()
    if curve.law == "exponential":
        rate, first, power = own.law_rate.item(), own.law_onset.item(), 1.5
        level = math.log10(own.law_prefactor.item())
        words = f"exp(−{rate:.3g} N) from N ≈ {rounded_onset(first)}"
    elif curve.law == "power":
        rate, first, power, level = 0.0, most / _POWER_SPAN, own.law_rate.item(), math.nan
        words = "1/N or faster" if power == 1 else "1/√N"
    else:
        return []

    def shape(sizes: np.ndarray) -> np.ndarray:
        return -power * np.log10(sizes) - rate * sizes / math.log(10)

    described = np.isfinite(curve.gap) & ~curve.warned & (own.n_arms.values >= first)
    if math.isnan(level) and described.any():
        level = (curve.gap - shape(own.n_arms.values))[described][-1]
    sizes = np.geomspace(first, most, 200) if first < most else np.empty(0)
    heights = level + shape(sizes)
    shown = heights > canvas.lowest - _LAW_BEYOND
    return [
        *canvas.ax.plot(
            sizes[shown],
            canvas.height(heights[shown]),
            color=style.of_policy(curve.name)[0],
            linestyle=":",
            linewidth=1.6,
            label=f"{style.literal(curve.name)}, law: {words}",
        )
    ]


def _key(ax: Axes, curves: list[_Curve]) -> list[Handle]:
    """Legend entries for the marks that all policies share."""
    warned = np.concatenate([curve.warned for curve in curves])
    bounded = np.concatenate([np.isfinite(curve.upper) for curve in curves])
    seen = np.concatenate([np.isfinite(curve.gap) for curve in curves])
    handles: list[Handle] = []
    if bounded.any():
        why = "gap not known" if (warned & bounded).any() else "below resolution"
        label = f"{why}: 95% upper bound"
        handles += ax.plot([], [], ls="", marker="$↧$", ms=9, color=style.GREY, label=label)
    if (warned & seen).any():
        handles += ax.plot([], [], "o", color=style.GREY, mfc="white", label="with a warning")
    return handles


def _n_axis(ax: Axes, least: int, most: int) -> None:
    ax.set_xlim(least / _MARGIN, most * _MARGIN)
    ax.set(xlabel="number of arms, N", xscale="log")
    if most < 100 * least:  # Matplotlib would label the minor ticks, and the labels collide
        multiples = (1, 2, 5) if most > 4 * least else (1, 1.5, 2, 3, 5, 7)
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=multiples))
        ax.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())
