"""Distinct two-state arms from a CSV file: `python -m experiments.benchmarks.cohort`."""

import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from experiments.report import header, row


def write(folder, count):
    rng, labels = random.Random(0), ("lapsed", "engaged")
    with (folder / "model.csv").open("w") as model, (folder / "states.csv").open("w") as states:
        print("type,state,action,next_state,probability,reward", file=model)
        print("id,type,state", file=states)
        for arm in range(count):
            print(f"{arm:07},p{arm},{rng.choice(labels)}", file=states)
            for x, u in (0, 0), (0, 1), (1, 0), (1, 1):
                p = round(rng.uniform(0.02, 0.98), 6)
                for y, chance in enumerate([1 - p, p]):
                    print(f"p{arm},{labels[x]},{u},{labels[y]},{chance:.6f},{x}", file=model)


def measure(folder, command):
    """Wall seconds and peak memory of one command, start-up included."""
    begin, arguments = time.perf_counter(), [sys.executable, "-m", "lipjax", *command.split()]
    process = subprocess.Popen(arguments, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return f"{time.perf_counter() - begin:.1f} s, {usage.ru_maxrss / 1e6:.2f} GB"


if __name__ == "__main__":
    header("arms", "`schedule`", "`sweep`", "`attractor`")
    for count in 10_000, 30_000, 100_000:
        with tempfile.TemporaryDirectory() as folder:
            write(Path(folder), count)
            commands = (
                f"schedule model.csv states.csv --active {count // 10} --json",
                f"sweep model.csv --budget 0.1 --n {count}",
                "attractor model.csv --budget 0.1",
            )
            row(f"{count:,}", *(measure(folder, command) for command in commands))
