"""The loss against time, which shows where in an episode the gap is made."""

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from scipy.special import stdtrit

from lipjax.errors import LipjaxError, unknown
from lipjax.plot import style
from lipjax.plot.gaps import title_of

_SHOWN = 0.999  # of all weight. The steps after it are left out
_MARKED = 40  # steps, up to which each has a marker
_DECADES = 6  # below the largest loss, from which the axis is linear, so that it can show a 0


def loss(result: xr.Dataset, n_arms: int | None = None, ax: Axes | None = None) -> Axes:
    """Each step's part of the gap, with a 95% band, for a sweep under a horizon or a discount.

    A policy's parts add up to its gap. `n_arms` is by default the largest N that was measured.
    """
    if "loss" not in result or "weight" not in result.coords:
        raise LipjaxError("the loss against time is for a sweep with a horizon or a discount")
    for name in "policy", "n_arms":
        if name not in result.dims:
            result = result.expand_dims(name)
    sizes = result.n_arms.values
    if n_arms is None:
        n_arms = int(sizes[result.loss.notnull().any(["policy", "time"]).values].max())
    if n_arms not in sizes:
        raise unknown("N", n_arms, map(str, sizes))
    weights = result.weight.values
    count = len(weights) if "horizon" in result.attrs else weights.cumsum().searchsorted(_SHOWN) + 1
    ax, shown = style.axes(ax), result.sel(n_arms=n_arms).isel(time=slice(count))
    for name in shown.policy.values:
        own, (colour, marker) = shown.sel(policy=name), style.of_policy(name)
        parts = (own.loss * own.weight).values
        if np.isnan(parts).all():
            continue
        errors = np.nan_to_num(stdtrit(own.seeds.item() - 1, 0.975) * own.loss_se * own.weight)
        low = np.maximum(parts - errors, 0)
        ax.fill_between(own.time, low, parts + errors, color=colour, alpha=0.22, linewidth=0)
        marker = marker if len(parts) <= _MARKED else ""
        ax.plot(own.time, parts, color=colour, marker=marker, ms=4, label=style.literal(name))
    heights = (shown.loss * shown.weight).values
    if (positive := heights[heights > 0]).size:
        floor = max(positive.min(), positive.max() / 10**_DECADES)
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(floor)), linscale=0.5)
        ax.set_ylim(0, 2 * positive.max())
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.set(xlabel="step", ylabel="weighted loss per arm")
    ax.set_title(f"{title_of(result)}, N = {n_arms:,}", wrap=True)
    style.legend(ax)
    return ax
