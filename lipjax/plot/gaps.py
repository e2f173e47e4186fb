"""The optimality gap against N."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from scipy.special import stdtrit

from lipjax.plot import style


def gap(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """A sweep's gaps with 95% intervals. A gap below resolution is drawn as its upper bound, with
    an arrow. A mean-field limit is a dashed line, or if it is 0, a note in the legend."""
    ax = style.axes(ax)
    if "policy" not in result.dims:
        result = result.expand_dims("policy")
    handles: list[Any] = []
    result, hidden = result.sortby("n_arms"), False
    for name in result.policy.values:
        own, (colour, marker) = result.sel(policy=name), style.of_policy(str(name))
        n, value, limit = own.n_arms.values, own.gap.values, own.mean_field_gap.item()
        error = np.nan_to_num(stdtrit(own.seeds.values - 1, 0.975) * own.gap_se.values)
        label, seen = style.literal(name), value > 0
        if (value == 0).any():
            label += " (gap 0 where not drawn)"
        if limit == 0:
            label += ", mean-field limit 0"
        look: dict[str, Any] = {
            "color": colour,
            "marker": marker,
            "markersize": 5,
            "linewidth": 1.3,
            "capsize": 2,
        }
        handles.append(ax.errorbar(n[seen], value[seen], error[seen], label=label, **look))
        bounded = np.isnan(value) & (own.gap_upper.values > 0)
        upper, hidden = own.gap_upper.values[bounded], hidden or bounded.any()
        if bounded.any():
            ax.errorbar(
                n[bounded], upper, 0.4 * upper, uplims=True, fmt="_", color=colour, markersize=9
            )
        if limit > 0:
            text = f"{style.literal(name)}, mean-field limit"
            handles.append(ax.axhline(limit, color=colour, linestyle="--", linewidth=1, label=text))
    if hidden:
        text = "below resolution: 95% upper bound"
        handles += ax.plot(
            [], [], linestyle="", marker="$↧$", markersize=9, color=style.GREY, label=text
        )
    drawn = ((result.gap > 0) | (result.gap_upper > 0)).any()
    ax.set(xlabel="number of arms, N", ylabel="bound − reward, per arm and step")
    least, most = result.n_arms.min().item(), result.n_arms.max().item()
    ax.set_xlim(least / 1.4, most * 1.4)
    ax.set(xscale="log", yscale="log" if drawn else "linear")
    if most < 100 * least:  # Matplotlib would label the minor ticks, and the labels collide
        multiples = (1, 2, 5) if most > 4 * least else (1, 1.5, 2, 3, 5, 7)
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=multiples))
        ax.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    ax.set_title(
        style.title(result.attrs["model"], result.attrs["budget"], result.attrs["at_most"])
    )
    style.legend(ax, handles)
    return ax
