"""Printing. Users' text is never read as markup, and control characters are spelled out."""

import json
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import TYPE_CHECKING, TextIO

from rich.cells import cell_len

from lipjax.errors import printable

if TYPE_CHECKING:
    from lipjax.bandit import Bandit

MAX_ROWS = 1000
_ROUNDING = 1e-13  # of a value: a smaller error is none


def say(text: str = "") -> None:
    _write(sys.stdout, text)


def note(text: str) -> None:
    _write(sys.stderr, text)


def _write(stream: TextIO, text: str) -> None:
    encoding = stream.encoding or "utf-8"
    print(printable(text).encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def table(header: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1) -> None:
    """Plain aligned columns, never cut to the terminal's width. The first `left` align left."""
    rows = iter(rows)
    lines = [[printable(cell) for cell in row] for row in (header, *islice(rows, MAX_ROWS))]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        pairs = enumerate(zip(line, gaps, strict=True))
        say("  ".join(cell + gap if j < left else gap + cell for j, (cell, gap) in pairs).rstrip())
    if more := sum(1 for _ in rows):
        say(f"… and {more:,} more rows. Use --json or --out for all of them.")


def with_error(value: float, error: float) -> str:
    """The value to the second digit of its standard error."""
    if not error > _ROUNDING * abs(value):
        return "-" if math.isnan(value) else f"{value:.8g}"
    digits = 1 - math.floor(math.log10(error))
    if 1e-2 <= abs(value) < 1e6 or value == 0:
        return f"{value:.{max(digits, 0)}f} ± {error:.2g}"
    return f"{value:.{max(digits + math.floor(math.log10(abs(value))), 0)}e} ± {error:.1e}"


def heading(bandit: "Bandit") -> str:
    rule = "at most " if bandit.at_most else ""
    aim = "" if bandit.criterion.long_run else f", {bandit.criterion}"
    budgets = ", ".join(f"{budget:g}" for budget in bandit.budgets)
    return f"{bandit.name}, budget {rule}{budgets}{aim}"


def as_json(document: Mapping[str, object]) -> None:
    """Strict JSON: a number that is not finite becomes null."""

    def plain(value: object) -> object:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(plain(dict(document)), allow_nan=False))
