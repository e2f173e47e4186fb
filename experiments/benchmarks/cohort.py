"""Distinct two-state arms from a CSV file: `python -m experiments.benchmarks.cohort [RELEASE]`.

RELEASE is as in `commands`.
"""

import random
import sys
import tempfile
from pathlib import Path

from experiments.report import command, header, row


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


def median(text, package=None):
    return sorted(command(f"-m lipjax {text}", package) for _ in range(3))[1]


if __name__ == "__main__":
    header("100,000 arms", "s", "GB")
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder), 100_000)
        schedule = f"schedule {folder}/model.csv {folder}/states.csv --active 10000 --json"
        row("`schedule`", *median(schedule))
        for other in sys.argv[1:]:
            row("`schedule`, the other version", *median(schedule, other))
        row("`sweep`", *command(f"-m lipjax sweep {folder}/model.csv --budget 0.1 --n 1e5"))
        row("`attractor`", *command(f"-m lipjax attractor {folder}/model.csv --budget 0.1"))
