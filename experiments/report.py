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
    function()
    times = []
    for _ in range(repeats):
        begin = time.perf_counter()
        function()
        times.append(time.perf_counter() - begin)
    return min(times)


def header(*titles):
    print("\n| " + " | ".join(titles) + " |\n|" + "---|" * len(titles))


def row(*cells):
    texts = (f"{cell:,.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)
