"""All benchmarks, each in a process of its own: `python -m experiments.benchmarks`."""

import subprocess
import sys

NAMES = "engines commands surveys tails horizons solvers learners logs cohort lookahead actions"

for name in NAMES.split():
    subprocess.run([sys.executable, "-m", f"experiments.benchmarks.{name}"], check=True)
