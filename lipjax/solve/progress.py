"""A line on standard error while a solve is slow.

Rich is not used: importing it and starting its display take longer than most solves.
"""

import sys
import time

from lipjax.errors import printable

QUIET_SECONDS = 2.0  # a solve that ends sooner shows nothing
_REDRAW_SECONDS = 0.2  # in a terminal, where the line replaces itself
_LOG_SECONDS = 15.0  # elsewhere, where each is a new line


class Progress:
    def __init__(self) -> None:
        self._begun = time.monotonic()
        self._due = self._begun + QUIET_SECONDS
        self._width = 0  # of the line that stands in the terminal

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._width:
            print("\r" + " " * self._width, end="\r", file=sys.stderr, flush=True)

    def show(self, text: str) -> None:
        now = time.monotonic()
        if now < self._due or sys.stderr is None:
            return
        line = f"{printable(text)} ({now - self._begun:.0f} s)"
        if sys.stderr.isatty():
            self._width = max(self._width, len(line))
            print("\r" + line.ljust(self._width), end="", file=sys.stderr, flush=True)
            self._due = now + _REDRAW_SECONDS
        else:
            print(line, file=sys.stderr, flush=True)
            self._due = now + _LOG_SECONDS
