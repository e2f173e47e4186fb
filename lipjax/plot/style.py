"""What all plots share. Colours are Okabe and Ito's, which colour-blind readers can tell apart."""

import zlib
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from lipjax.errors import printable
from lipjax.sweeps.records import budget_text

BLUE, VERMILION, GREEN, PINK = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, SKY, GREY, BLACK = "#E69F00", "#56B4E9", "#888888", "#000000"
WINE = "#882255"  # from Paul Tol, as are the other colours without a name
SERIES = (BLUE, VERMILION, GREEN, PINK, ORANGE, SKY)
VERDICTS = {"proved": BLUE, "supported": SKY, "undecided": GREY, "fails": VERMILION}
DEEP = -20  # log10 of a gap below which a logarithmic axis would squash the ordinary ones
EVEN_DECADES = 4  # a compressed axis is about logarithmic for so many

_POLICIES = {
    "lip": (BLUE, "o"),
    "whittle": (VERMILION, "s"),
    "ftva": (GREEN, "^"),
    "id": (PINK, "D"),
    "lp-update": (ORANGE, "P"),
    "lookahead": ("#117733", "v"),
    "myopic": (WINE, "X"),
    "random": (GREY, "p"),
    "optimal": (BLACK, "*"),
}
_LEARNERS = {"hard": BLUE, "whittle": VERMILION, "relaxed": GREEN, "dqn": PINK, "model": ORANGE}
_OTHERS = ("#332288", SKY, "#999933", "#44AA99", "#661100", "#AA4499")


def of_policy(name: str) -> tuple[str, str]:
    """A colour and a marker that depend on the name alone, so they hold across figures."""
    code = zlib.crc32(name.encode(errors="replace"))
    return _POLICIES.get(name, (_OTHERS[code % 6], "h<>d8"[code // 6 % 5]))


def of_learner(name: str) -> str:
    return _LEARNERS.get(name, SKY)


def literal(text: object) -> str:
    """A user's text that Matplotlib will not read as mathematics, or hide from a legend."""
    shown = printable(text).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def budget_range(budgets: np.ndarray) -> tuple[float, float]:
    """For an axis. Only a budget of costs can be above 1."""
    return 0, 1 if budgets.max() < 1 else 1.05 * budgets.max()


def title(model: object, budget: float | str, at_most: bool = False) -> str:
    return f"{literal(model)}, budget {'at most ' * bool(at_most)}{budget_text(budget)}"


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure, lightly styled."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6, 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(True, color="#E8E8E8", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def compress(ax: Axes, along: str, lowest: float, highest: float) -> None:
    """For the axis "x" or "y", which holds gaps in log10. That exponent is put on a logarithmic
    scale, on which exp(−cN) is a straight line."""
    ends = np.arcsinh(np.array([lowest, highest]) / EVEN_DECADES)
    margin = max(0.06 * np.ptp(ends), 0.1)
    foot, head = EVEN_DECADES * np.sinh(ends + np.array([-margin, margin]))
    set_scale, axis = (ax.set_xscale, ax.xaxis) if along == "x" else (ax.set_yscale, ax.yaxis)
    set_scale("asinh", linear_width=EVEN_DECADES)
    ax.set(**{f"{along}lim": (foot, head)})
    ticks = [0, *(-multiple * 10**power for power in range(15) for multiple in (1, 3))]
    ticks = [tick for tick in ticks if foot <= tick <= head and tick != -1]
    if np.ptp(ends) > (4 if along == "x" else 9):  # that many labels would collide
        ticks = ticks[::2]
    if len(ticks) < 3:
        ticks = list(ticker.MaxNLocator(5, integer=True).tick_values(foot, head))
    axis.set_major_locator(ticker.FixedLocator(ticks))
    axis.set_major_formatter(lambda exponent, _: f"$10^{{{exponent:.0f}}}$")
    axis.set_minor_locator(ticker.NullLocator())


def legend(ax: Axes, handles: list[Any] | None = None) -> None:
    ax.legend(handles=handles, fontsize="small", framealpha=0.85, edgecolor="none")
