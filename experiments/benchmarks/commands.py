"""Whole commands at their defaults: `python -m experiments.benchmarks.commands [RELEASE]`.

RELEASE is a folder that holds another version's `lipjax` package, to measure side by side.
"""

import sys

from experiments.report import command, header, row

MODELS = "nonindexable", "restart", "deadline", "deadline-mixed"
PLANNING = "sweep restart --policy lp-update --n 1000 --seeds 4 --burn-in 0 --steps"


def warm(text, package):
    """Seconds, once any compilation cache is warm."""
    return min(command(f"-m lipjax {text}", package).seconds for _ in range(2))


def sweep(model, package):
    return warm(f"sweep {model}", package)


def planning_step(package, steps):
    """Milliseconds for each step of each seed, start-up aside."""
    long, short = (warm(f"{PLANNING} {count}", package) for count in (10 + steps, 10))
    return 1000 * (long - short) / steps / 4


if __name__ == "__main__":
    other = sys.argv[1] if len(sys.argv) > 1 else None
    header("command", "lipjax", *(["the other version", "its ÷ ours"] if other else []))

    for model in MODELS:
        ours, theirs = sweep(model, None), other and sweep(model, other)
        row(f"`sweep {model}`, s", ours, *([theirs, theirs / ours] if other else []))
    ours, theirs = planning_step(None, 400), other and planning_step(other, 30)
    row("`lp-update` on `restart`, ms a step", ours, *([theirs, theirs / ours] if other else []))
