"""How a time is taken, and how a table is printed."""

import time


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
