"""What a learner did over time."""

from typing import NamedTuple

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
_START = 0.05  # of a run
_NEAR = 0.5  # of the subsidy's size: so much around it is always shown
_SPIKE = 10  # times the range that is shown


class _Reference(NamedTuple):
    """An exact value, drawn as a level line."""

    name: str
    value: float
    dashes: str = "--"


def learning(
    result: xr.Dataset, quantity: str = "subsidy", ax: Axes | None = None, label: str | None = None
) -> Axes:
    """The median over seeds with a band from their 10th to their 90th percentile, and the exact
    value as a line. `quantity` is "subsidy", "reward", "active_share" or "index_error"."""
    if quantity not in LABELS:
        raise unknown("quantity", quantity, LABELS)
    ax, about = style.axes(ax), result.attrs
    colour, trace = style.of_learner(about["algorithm"]), result.get(f"{quantity}_trace")
    values = np.full((1, 1), np.nan) if trace is None else trace.values
    finite = np.isfinite(values).all(axis=1)
    ax.set(xlabel="step", ylabel=LABELS[quantity])
    ax.set_title(f"{style.title(about['model'], about['budget'])}, N = {about['n_arms']:,}")
    if not finite.any():
        ax.text(0.5, 0.5, "not defined for this run", ha="center", transform=ax.transAxes)
        return ax
    low, middle, high = np.percentile(values[finite], [10, 50, 90], axis=0)
    label = style.literal(label or about["algorithm"])
    if not finite.all():
        label += f" (without {np.count_nonzero(~finite)} diverged seeds)"
    ax.fill_between(result.time, low, high, color=colour, alpha=0.22, linewidth=0)
    ax.plot(result.time, middle, color=colour, linewidth=1.3, label=label)
    for name, value, dashes in _references(result, quantity):
        if name not in ax.get_legend_handles_labels()[1]:
            ax.axhline(value, color=style.BLACK, linestyle=dashes, linewidth=1, label=name)
    if quantity == "subsidy" and "exact_subsidy_range" in result:
        least, most = result.exact_subsidy_range.values
        if least < most:
            ax.axhspan(least, most, color=style.GREY, alpha=0.15, linewidth=0, label="range of λ*")
    if quantity == "subsidy":
        _pass_over_the_start(ax, low, high, [own.value for own in _references(result, quantity)])
    if quantity == "index_error" and (middle > 0).all():
        ax.set_yscale("log")
    ax.locator_params(axis="x", nbins=5)
    style.legend(ax)
    return ax


def _pass_over_the_start(ax: Axes, low: np.ndarray, high: np.ndarray, exact: list[float]) -> None:
    """An early spike may leave the axes, where it would flatten all that follows."""
    first = int(_START * len(low))
    least, most = min(*low[first:], *exact, np.inf), max(*high[first:], *exact, -np.inf)
    room = max(most - least, _NEAR * max(abs(least), abs(most)))
    if room > 0 and high.max() - low.min() > _SPIKE * room:
        foot, head = ax.get_ylim()
        ax.set_ylim(max(foot, least - room), min(head, most + room))


def _references(result: xr.Dataset, quantity: str) -> list[_Reference]:
    if quantity == "active_share":
        return [_Reference("budget", result.n_active.item() / result.attrs["n_arms"])]
    if "bound" not in result:  # the arm was a function
        return []
    if quantity == "subsidy":
        return [_Reference("exact λ*", result.exact_subsidy.item())]
    if quantity == "reward":
        lip = _Reference("exact LIP", result.lip_reward.item())
        return [lip, _Reference("bound", result.bound.item(), ":")]
    return []
