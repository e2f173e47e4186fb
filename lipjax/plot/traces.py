"""What a learner did over time."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from lipjax.errors import unknown
from lipjax.plot import style

LABELS = {
    "subsidy": "subsidy λ",
    "reward": "moving-average reward per arm",
    "active_share": "share of arms active",
    "index_error": "mean absolute error of the index",
}


def learning(
    result: xr.Dataset, quantity: str = "subsidy", ax: Axes | None = None, label: str | None = None
) -> Axes:
    """The median over seeds with a band from their 10th to their 90th percentile, and the exact
    value as a line. `quantity` is "subsidy", "reward", "active_share" or "index_error"."""
    if quantity not in LABELS:
        raise unknown("quantity", quantity, LABELS)
    ax, about = style.axes(ax), result.attrs
    values, colour = result[f"{quantity}_trace"].values, style.of_learner(about["algorithm"])
    finite = np.isfinite(values).all(axis=1)
    ax.set(xlabel="step", ylabel=LABELS[quantity])
    ax.set_title(f"{style.title(about['model'], about['budget'])}, N = {about['n_arms']:,}")
    if not finite.any():
        ax.text(0.5, 0.5, "not defined for this run", ha="center", transform=ax.transAxes)
        return ax
    low, middle, high = np.percentile(values[finite], [10, 50, 90], axis=0)
    label = style.literal(label or about["algorithm"])
    label += "" if finite.all() else f" (without {np.count_nonzero(~finite)} diverged seeds)"
    ax.fill_between(result.time, low, high, color=colour, alpha=0.22, linewidth=0)
    ax.plot(result.time, middle, color=colour, linewidth=1.3, label=label)
    exact = {
        "subsidy": {"exact λ*": result.exact_subsidy},
        "reward": {"exact LIP": result.lip_reward, "bound": result.bound},
        "active_share": {"budget": result.n_active / about["n_arms"]},
    }.get(quantity, {})
    for (name, value), dashes in zip(exact.items(), ("--", ":"), strict=False):
        if name not in ax.get_legend_handles_labels()[1]:
            ax.axhline(value.item(), color=style.BLACK, linestyle=dashes, linewidth=1, label=name)
    if quantity == "subsidy" and np.ptp(ends := result.exact_subsidy_range.values) > 0:
        ax.axhspan(*ends, color=style.GREY, alpha=0.15, linewidth=0, label="range of λ*")
    if quantity == "index_error" and (middle > 0).all():
        ax.set_yscale("log")
    ax.locator_params(axis="x", nbins=5)
    style.legend(ax)
    return ax
