"""What all plots share. Colours are Okabe and Ito's, which colour-blind readers can tell apart."""

import zlib
from typing import Any

from matplotlib.axes import Axes

from lipjax.errors import printable

BLUE, VERMILION, GREEN, PINK = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, SKY, GREY, BLACK = "#E69F00", "#56B4E9", "#888888", "#000000"
WINE = "#882255"  # from Paul Tol, as are the other colours without a name
SERIES = (BLUE, VERMILION, GREEN, PINK, ORANGE, SKY)
VERDICTS = {"proved": BLUE, "supported": SKY, "undecided": GREY, "fails": VERMILION}

_POLICIES = {
    "lip": (BLUE, "o"),
    "whittle": (VERMILION, "s"),
    "ftva": (GREEN, "^"),
    "id": (PINK, "D"),
    "lp-update": (ORANGE, "P"),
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


def title(model: object, budget: float, at_most: bool = False) -> str:
    return f"{literal(model)}, budget {'at most ' * bool(at_most)}{budget:g}"


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure, lightly styled."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6, 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(True, color="#E8E8E8", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def legend(ax: Axes, handles: list[Any] | None = None) -> None:
    ax.legend(handles=handles, fontsize="small", framealpha=0.85, edgecolor="none")
