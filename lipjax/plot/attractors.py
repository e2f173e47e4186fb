"""The mean field's orbits, and verdicts over budgets and over models."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from lipjax.errors import LipjaxError
from lipjax.meanfield import AttractorReport
from lipjax.meanfield.attractors.orbits import starting_points
from lipjax.meanfield.attractors.verdict import field_of
from lipjax.plot import style
from lipjax.solve import relax

_CORNERS = np.array([[0, 0], [1, 0], [0.5, np.sqrt(3) / 2]])

_MOST_BARS = 40  # past which a survey's models are pooled


def _orbits(report: AttractorReport, count: int, steps: int) -> list[np.ndarray]:
    field = field_of(relax(report.bandit), report.policy)
    witnesses = [a.start[field.kept] for a in report.attractors if report.verdict != "proved"]
    starts = [*witnesses, *starting_points(field, count, 0)[:count]]
    return [field.expand(field.orbit(mu, steps)) for mu in starts]


def _title(report: AttractorReport) -> str:
    bandit = report.bandit
    return f"{style.title(bandit.name, bandit.budget, bandit.at_most)}: {report.verdict}"


def simplex(report: AttractorReport, ax: Axes | None = None, starts: int = 25) -> Axes:
    """Orbits of a bandit with one type of three states, with its fixed point and attractors."""
    if len(report.bandit.arms) > 1 or report.bandit.n_states != 3:
        raise LipjaxError("the simplex can be drawn only for one type of three states")
    ax = style.axes(ax)
    ax.fill(*_CORNERS.T, facecolor="none", edgecolor=style.BLACK, linewidth=0.8)
    for j, orbit in enumerate(_orbits(report, starts, 60)):
        look: dict[str, Any] = {
            "color": style.GREY,
            "alpha": 0.5,
            "linewidth": 0.4,
            "markersize": 2,
        }
        ax.plot(*(orbit @ _CORNERS).T, ".-", label=None if j else "orbits", **look)
    for attractor, colour in zip(report.attractors, style.SERIES, strict=False):
        kind = {1: "fixed point", None: "unsettled"}.get(
            attractor.period, f"period {attractor.period}"
        )
        label = f"{kind}, reward {attractor.reward:.4g}"
        size = 7 if attractor.period else 1
        ax.plot(*(attractor.points @ _CORNERS).T, "o", color=colour, markersize=size, label=label)
    if report.fixed_point is not None:
        ax.plot(*report.fixed_point @ _CORNERS, "x", color=style.BLACK, label=_centre(report))
    for corner, state, rise in zip(
        _CORNERS, report.bandit.arms[0].states, (-14, -14, 5), strict=True
    ):
        text = f"all in state {style.literal(state)}"
        ax.annotate(text, corner, (0, rise), textcoords="offset points", ha="center")
    ax.set(aspect="equal", xlim=(-0.15, 1.45), ylim=(-0.08, 0.95), title=_title(report))
    ax.set_axis_off()
    style.legend(ax)
    return ax


def _centre(report: AttractorReport) -> str:
    return "μ*" if report.policy.name == "lip" else "the fixed point"


def distance(report: AttractorReport, ax: Axes | None = None, steps: int | None = None) -> Axes:
    """The L1 distance of some orbits to the fixed point, against time."""
    if report.fixed_point is None:
        raise LipjaxError("no fixed point was found to measure the distance from")
    ax, radius = style.axes(ax), report.spectral_radius
    usual = (
        np.clip(15 / (1 - radius), 40, 20_000) if report.verdict != "fails" and radius < 1 else 200
    )
    steps = steps or int(min(usual, max(40, 2e6 / report.bandit.n_states)))
    colour = style.of_policy(report.policy.name)[0]
    for orbit in _orbits(report, 8, steps):
        away = np.maximum(np.abs(orbit - report.fixed_point).sum(axis=1), 1e-16)
        ax.plot(away, color=colour, alpha=0.6, linewidth=0.8)
    ax.set(
        xlabel="step",
        ylabel=f"L1 distance to {_centre(report)}",
        yscale="log",
        title=_title(report),
    )
    return ax


def budgets(scan: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The spectral radius at each budget of a scan, marked by the verdict."""
    ax = style.axes(ax)
    for (verdict, colour), marker in zip(style.VERDICTS.items(), "osDX", strict=True):
        if (own := scan.verdict.values == verdict).any():
            points = scan.budget.values[own], scan.spectral_radius.values[own]
            ax.plot(*points, marker, color=colour, markersize=5, label=verdict)
    ax.axhline(1, color=style.BLACK, linestyle="--", linewidth=0.8)
    ax.set(xlabel="budget", ylabel="spectral radius at the fixed point")
    ax.set_xlim(style.budget_range(scan.budget.values))
    ax.set(title=style.literal(scan.attrs["model"]), ylim=(0, None))
    style.legend(ax)
    return ax


def survey(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The share of each verdict, for each model and policy of a survey."""
    ax, frame = style.axes(ax), result[["model", "policy", "verdict"]].to_dataframe().reset_index()
    if frame.model.nunique() > _MOST_BARS:
        frame["model"] = result.attrs["model"]
    names = frame.model + (", " + frame.policy if frame.policy.nunique() > 1 else "")
    groups = frame.verdict.groupby(names, sort=False)
    labels, left = [style.literal(name) for name, _ in groups], np.zeros(groups.ngroups)
    for verdict, colour in style.VERDICTS.items():
        shares = np.array([(own == verdict).mean() for _, own in groups])
        ax.barh(np.arange(len(left)), shares, left=left, color=colour, label=verdict)
        left += shares
    ax.set_yticks(np.arange(len(left)), labels, fontsize="small")
    ax.set(xlabel="share of cases", xlim=(0, 1), ylim=(len(left) - 0.5, -0.5))
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=4,
        fontsize="small",
        frameon=False,
        columnspacing=0.8,
    )
    return ax
