"""All benchmarks, each in a process of its own: `python -m experiments.benchmarks`."""

import subprocess
import sys

NAMES = (
    "engines commands surveys tails forecasts lookahead actions horizons solvers learners logs "
    "cohort"
)

for name in NAMES.split():
    subprocess.run([sys.executable, "-m", f"experiments.benchmarks.{name}"], check=True)
