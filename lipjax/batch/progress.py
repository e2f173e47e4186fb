"""Progress on standard error: a bar in a terminal or a notebook, and plain lines in a log."""

from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from lipjax.batch.plan import Cell, MayBeLong
from lipjax.errors import LipjaxError, printable, warn

LONG = 600.0  # seconds


def announce(cells: Sequence[Cell]) -> None:
    """Say beforehand if these cells will take long, and what makes it so."""
    durations = []
    for cell in cells:
        if isinstance(cell, MayBeLong):
            with suppress(LipjaxError):  # such a cell fails at once, and says why
                durations.append((cell.duration(), cell.label))
    total = sum(duration.seconds for duration, _ in durations)
    if total > LONG:
        longest, label = max(durations)
        share = f"The longest of {len(cells):,} cells, at {_in_words(longest.seconds)}, is"
        warn(
            f"this will take about {_in_words(total)} on one machine like this. "
            f"{share if len(cells) > 1 else 'It is'} {label}: {longest.cause}"
        )


def _in_words(seconds: float) -> str:
    for unit, length in ("days", 86_400), ("hours", 3600), ("minutes", 60):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s"


class Reporter:
    """`show` is True, False, or None for only where a bar can be drawn."""

    def __init__(self, total: int, show: bool | None) -> None:
        self._console = console = Console(stderr=True)
        drawable = bool(find_spec("ipywidgets")) if console.is_jupyter else console.is_terminal
        self._lines, self._total, self._done = bool(show) and not drawable, total, 0
        columns = BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
        hidden = show is False or not drawable
        self._bar = None if hidden else Progress(*columns, console=console, transient=True)
        self._task = self._bar.add_task("", total=total) if self._bar else None

    def __enter__(self) -> "Reporter":
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def working(self, label: str, done: float) -> None:
        if self._bar and self._task is not None:
            text = f"{self._done}/{self._total}  {printable(label)}"
            self._bar.update(self._task, completed=self._done + done, description=text)

    def finished(self, label: str, how: str) -> None:
        self._done += 1
        self.working(label, 0)
        if self._lines:
            self._console.out(
                f"[{self._done}/{self._total}] {printable(label)}: {how}", highlight=False
            )
