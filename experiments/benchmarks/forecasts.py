"""A forecast against a sweep: `python -m experiments.benchmarks.forecasts [RELEASE] [--quick]`.

RELEASE is as in `commands`. Without it the sweeps are this version's. `--quick` leaves out the
largest cohort.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from experiments.benchmarks import cohort
from experiments.benchmarks.commands import MODELS, sweep
from experiments.report import command, header, row

SIZES = np.geomspace(10, 10**6, 20).round().astype(int).tolist()
COHORTS, COHORT_BUDGET = (10_000, 30_000, 100_000), 0.1


def curve(model):
    """Seconds for the law, and then for its curve."""
    import lipjax as lj

    bandit, gap_law = lj.load(model), lj.gap_law
    begin = time.perf_counter()
    law = gap_law(bandit)
    middle = time.perf_counter()
    law.at(SIZES)
    return middle - begin, time.perf_counter() - middle


def distinct_arms(file):
    """Seconds for the verdict and then for the forecast, with one arm a type, and the peak GB."""
    import lipjax as lj
    from lipjax.meanfield.asymptotics.forecast.curve import forecasts

    bandit = lj.load(file, COHORT_BUDGET)
    begin = time.perf_counter()
    report = lj.check_attractor(bandit, starts=8)
    middle = time.perf_counter()
    (found,) = forecasts([report], [len(bandit.arms)])
    assert not found.reason[0], found
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return middle - begin, time.perf_counter() - middle, peak


def apart(function, argument):
    """Its result in a new process, in which nothing is remembered."""
    name = function.__name__
    script = f"from {__spec__.name} import json, {name}; print(json.dumps({name}({argument!r})))"
    return json.loads(subprocess.check_output([sys.executable, "-c", script]))


if __name__ == "__main__":
    other = next((word for word in sys.argv[1:] if word != "--quick"), None)
    header("model", "`gap_law`, s", "20 N, s", "default `sweep`, s", "sweep ÷ curve", "target")
    for model in MODELS:
        (law, ours), theirs = apart(curve, model), sweep(model, other)
        row(f"`{model}`", law, ours, theirs, theirs / ours, 5)
    header("distinct arms", "verdict, s", "forecast, s", "GB", "`sweep`, s", "sweep ÷ forecast")
    for count in COHORTS[:-1] if "--quick" in sys.argv else COHORTS:
        with tempfile.TemporaryDirectory() as folder:
            cohort.write(Path(folder), count)
            verdict, ours, peak = apart(distinct_arms, f"{folder}/model.csv")
            against = "", ""
            if count == COHORTS[0]:
                flags = f"{folder}/model.csv --budget {COHORT_BUDGET} --n {count}"
                theirs = command(f"-m lipjax sweep {flags}", other).seconds
                against = theirs, theirs / ours
            row(f"{count:,}", verdict, ours, peak, *against)
