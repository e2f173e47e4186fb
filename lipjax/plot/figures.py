"""The standard figure of each kind of result. These need no screen, and leave pyplot alone."""

import io
from collections.abc import Callable

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from lipjax.meanfield import AttractorReport
from lipjax.plot import attractors, gaps, losses, surveys, traces


def figure(result: xr.Dataset | AttractorReport) -> Figure:
    """The figure that the command line writes for a sweep, a learning run, a survey or a report."""
    drawn = Figure(figsize=(6, 4), layout="constrained")
    if isinstance(result, AttractorReport):
        panels: list[Callable[..., object]] = []
        if result.fixed_point is not None:
            panels.append(attractors.distance)
        if list(result.bandit.offsets) == [0, 3]:
            panels.append(attractors.simplex)
        drawn.set_figwidth(6 * max(len(panels), 1))
        for place, panel in enumerate(panels, 1):
            panel(result, drawn.add_subplot(1, len(panels), place))
    elif result.attrs["kind"] == "sweep" and "loss" in result:
        drawn.set_figwidth(12)
        gaps.gap(result, drawn.add_subplot(1, 2, 1))
        losses.loss(result, ax=drawn.add_subplot(1, 2, 2))
    elif result.attrs["kind"] == "sweep":
        gaps.gap(result, drawn.add_subplot())
    elif result.attrs["kind"] == "survey":
        surveys.draw(result, drawn)
    elif result.attrs["kind"] == "learn":
        drawn.set_size_inches(10, 7)
        for ax, quantity in zip(drawn.subplots(2, 2).flat, traces.LABELS, strict=True):
            drawn.suptitle(traces.learning(result, quantity, ax).get_title())
            ax.set_title("")
    else:
        one_each = len(np.unique(result.budget)) == result.budget.size
        scan = one_each and result.budget.dtype.kind == "f" and result.attrs["model"] != "survey"
        (attractors.budgets if scan else attractors.survey)(result, drawn.add_subplot())
    return drawn


def encode(drawn: Figure) -> dict[str, bytes]:
    """The figure's files, by suffix."""
    encoded = {}
    for kind in "png", "pdf":
        file = io.BytesIO()
        drawn.savefig(file, format=kind, dpi=160)
        encoded[f".{kind}"] = file.getvalue()
    return encoded
