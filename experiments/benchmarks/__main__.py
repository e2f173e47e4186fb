"""All benchmarks, each in a process of its own: `python -m experiments.benchmarks`."""

import subprocess
import sys

for name in "engines", "commands", "surveys", "tails", "solvers", "learners", "cohort":
    subprocess.run([sys.executable, "-m", f"experiments.benchmarks.{name}"], check=True)
