"""How a time is taken, and how a table is printed."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

CACHE = Path(tempfile.gettempdir()) / "lipjax-benchmarks"


class Usage(NamedTuple):
    seconds: float
    gigabytes: float


def command(arguments, package=None):
    """The wall time and peak memory of one Python process, which finds lipjax in `package`."""
    words = arguments.split() if isinstance(arguments, str) else arguments
    environment = os.environ | {"XDG_CACHE_HOME": str(CACHE)}
    begin, quiet = time.perf_counter(), subprocess.DEVNULL
    process = subprocess.Popen(
        [sys.executable, *words], cwd=package, env=environment, stdout=quiet, stderr=quiet
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, words
    return Usage(time.perf_counter() - begin, usage.ru_maxrss / 1e6)


def seconds(function, repeats=3):
    """The least wall time of several calls, after one that warms up."""
    return by_turns([function], repeats)[0]


def by_turns(functions, repeats):
    """`seconds` for each. They take turns, so that a busy spell of the machine slows them alike."""
    times = [[] for _ in functions]
    for _ in range(repeats + 1):
        for function, own in zip(functions, times, strict=True):
            begin = time.perf_counter()
            function()
            own.append(time.perf_counter() - begin)
    return [min(own[1:]) for own in times]


def header(*titles):
    print("\n| " + " | ".join(titles) + " |\n|" + "---|" * len(titles))


def row(*cells):
    texts = (f"{cell:,.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)
