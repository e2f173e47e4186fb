"""A survey of many models: their gaps, their laws and their verdicts."""

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lipjax.plot import style
from lipjax.sweeps.records import budget_text

LAWS = {
    "exponential": style.BLUE,
    "power": style.ORANGE,
    "plateau": style.VERMILION,
    "zero": style.GREEN,
    "undetermined": style.GREY,
}
_NAMED = 12  # cases up to which each has a place of its own on an axis
_PLAIN = 3  # powers of ten below which a number is written out
_MARKERS = "os^Dv<>P"


def draw(result: xr.Dataset, drawn: Figure) -> None:
    """A row of panels for each policy."""
    names = result.policy.values
    drawn.set_size_inches(15, 0.4 + 3.6 * len(names))
    drawn.suptitle(style.literal(result.attrs["model"]))
    grid = drawn.subplots(len(names), 3, squeeze=False)
    for ax in grid[1:, 0]:  # so that the policies' gaps can be compared
        ax.sharex(grid[0, 0])
        ax.sharey(grid[0, 0])
    for name, row in zip(names, grid, strict=True):
        own = result.sel(policy=name)
        for panel, ax in zip((gaps, _rates, _verdicts), row, strict=True):
            panel(own, style.axes(ax))
            ax.set_title(f"{style.literal(name)}: {ax.get_title()}", fontsize="medium")


def _is_scan(result: xr.Dataset) -> bool:
    """Whether the cases are one model at several budgets."""
    is_number = result.budget.dtype.kind == "f"
    return is_number and len(set(result.model.values)) == 1 < len(set(result.budget.values))


def _places(result: xr.Dataset, ax: Axes) -> np.ndarray | None:
    """Where each case goes along the x axis, unless they are too many."""
    if _is_scan(result):
        ax.set(xlabel="budget", xlim=style.budget_range(result.budget.values))
        return result.budget.values
    if (count := result.sizes["case"]) > _NAMED:
        return None
    pairs = zip(result.model.values, result.budget.values, strict=True)
    labels = [f"{style.literal(model)}, {budget_text(budget)}" for model, budget in pairs]
    ax.set_xticks(np.arange(count), labels, rotation=30, ha="right", fontsize="small")
    ax.set_xlim(-0.5, count - 0.5)
    return np.arange(count)


def gaps(result: xr.Dataset, ax: Axes) -> Axes:
    """One policy's gaps at each N: by case, or with many cases, the share that is above a gap.

    Beside measured gaps, the forecasts of the same cases are thin lines or dashes.
    """
    is_measured = not (result.engine == "forecast").any()
    beside = is_measured and "log10_forecast" in result and np.isfinite(result.log10_forecast).any()
    places, count = _places(result, ax), result.sizes["case"]
    for j, n_arms in enumerate(np.sort(result.n_arms.values)):
        logs = result.log10_gap.sel(n_arms=n_arms).values
        seen, colour = np.isfinite(logs), style.SERIES[j % len(style.SERIES)]
        label = f"N = {n_arms:,}" + ("" if seen.all() else f" ({count - seen.sum():,} not drawn)")
        if places is None:
            shares = np.arange(1, seen.sum() + 1) / count
            ax.step(np.sort(logs[seen])[::-1], shares, where="post", color=colour, label=label)
        else:
            marker = _MARKERS[j % len(_MARKERS)]
            ax.plot(places[seen], logs[seen], marker, color=colour, markersize=4, label=label)
        if beside:
            forecasts = result.log10_forecast.sel(n_arms=n_arms).values
            if places is None:  # a missing case would shift the whole curve, so its gap stands in
                forecasts = np.where(np.isfinite(forecasts), forecasts, logs)
            _forecasts(result, ax, places, np.where(seen, forecasts, np.nan), colour)
    if beside:
        dashes = "--" if places is None else "-"
        ax.plot([], [], dashes, color=style.GREY, linewidth=1, label="forecast (approximate)")
    _gap_axis(ax, "x" if places is None else "y")
    if places is None:
        ax.set(ylabel="share of models with a larger gap", ylim=(0, 1))
    ax.set_title("gaps that were measured" if is_measured else "forecast gaps (approximate)")
    _legend(ax)
    return ax


def _gap_axis(ax: Axes, along: str) -> None:
    """By all that is drawn on the axis, which the panels of several policies may share."""
    axis = ax.xaxis if along == "x" else ax.yaxis
    panels = (ax.get_shared_x_axes() if along == "x" else ax.get_shared_y_axes()).get_siblings(ax)
    ranges = [own.dataLim.intervalx if along == "x" else own.dataLim.intervaly for own in panels]
    lowest, highest = min(own[0] for own in ranges), max(own[1] for own in ranges)
    if lowest < style.DEEP:
        style.compress(ax, along, lowest, highest)
        axis.set_label_text("gap, on a compressed scale")
        return
    axis.set_major_locator(ticker.MaxNLocator(7, integer=True, min_n_ticks=3))
    axis.set_major_formatter(_from_logarithm)
    axis.set_label_text("gap, per arm and step")


def _forecasts(
    result: xr.Dataset, ax: Axes, places: np.ndarray | None, logs: np.ndarray, colour: str
) -> None:
    given = np.isfinite(logs)
    if places is None:
        shares = np.arange(1, given.sum() + 1) / len(logs)
        ax.step(np.sort(logs[given])[::-1], shares, "--", where="post", color=colour, linewidth=1)
    elif _is_scan(result):
        rising = np.argsort(places)
        ax.plot(
            places[rising], np.where(given, logs, np.nan)[rising], "_-", color=colour, linewidth=1
        )
    else:
        ax.plot(places[given], logs[given], "_", color=colour, markersize=14)


def _from_logarithm(power: float, _: float) -> str:
    exponent = int(np.floor(power))
    if abs(exponent) < _PLAIN:
        return f"{10**power:.3g}"
    if power == exponent:
        return f"$10^{{{exponent}}}$"
    return f"${10 ** (power - exponent):.3g} \\times 10^{{{exponent}}}$"


def _legend(ax: Axes) -> None:
    """Beside the axes, where its marks cannot be taken for data."""
    ax.legend(fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def _rates(result: xr.Dataset, ax: Axes) -> Axes:
    exponential, places = result.law.values == "exponential", None
    rates, label = result.law_rate.values[exponential], "c, in gap ≈ exp(−cN)"
    ax.set_title("rates of the exponential laws")
    if not len(rates):
        ax.text(0.5, 0.5, "none", ha="center", color=style.GREY, transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
    elif (places := _places(result, ax)) is None:
        edges = np.geomspace(rates.min() / 1.1, rates.max() * 1.1, 25)
        ax.hist(rates, edges.tolist(), color=style.BLUE)
        ax.set(xscale="log", xlabel=label, ylabel="models")
    else:
        ax.plot(places[exponential], rates, "o", color=style.BLUE, markersize=4)
        ax.set(yscale="log", ylabel=label)
    return ax


def _verdicts(result: xr.Dataset, ax: Axes) -> Axes:
    """Each case's verdict in the colour of its law, or with many cases, their numbers."""
    verdicts, laws, rows = result.verdict.values, result.law.values, list(style.VERDICTS)
    places, left = _places(result, ax), np.zeros(len(rows))
    for law, colour in LAWS.items():
        if not (own := laws == law).any():
            continue
        if places is None:
            counts = np.array([np.count_nonzero(own & (verdicts == row)) for row in rows])
            ax.barh(
                np.arange(len(rows)), counts, left=left, color=colour, label=f"{law}: {own.sum():,}"
            )
            ax.set_xlabel("models")
            left += counts
        else:
            heights = [rows.index(verdict) for verdict in verdicts[own]]
            ax.plot(places[own], heights, "s", color=colour, label=law)
    ax.set_yticks(np.arange(len(rows)), rows)
    ax.set(ylim=(len(rows) - 0.4, -0.6), title="global attractor, and the law")
    if np.isin(laws, list(LAWS)).any():
        _legend(ax)
    return ax
