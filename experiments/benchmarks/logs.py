"""From a long log to its indices: `python -m experiments.benchmarks.logs`.

The rows are shuffled, times are dates, and a tenth of the periods are missing.
"""

import multiprocessing
import tempfile
from pathlib import Path

import numpy as np

import lipjax as lj
from experiments.logs import simulated
from experiments.report import command, header, row

PERIODS = 100


def write(path, n_rows):
    arm, rng = lj.models.random_arm(5, seed=0), np.random.default_rng(0)
    log = simulated([arm] * round(n_rows / 0.9 / PERIODS), PERIODS, rng, noise=0.5)
    days = np.datetime64("2024-01-01") + np.arange(PERIODS)
    log["time"] = log["time"].astype("category").cat.rename_categories(days.astype(str))
    log.round({"reward": 3}).to_csv(path, index=False)


if __name__ == "__main__":
    header("rows", "`estimate`, s", "GB")
    for n_rows in 10**6, 3 * 10**6, 10**7:
        with tempfile.TemporaryDirectory() as folder:
            # A command's peak memory starts from its parent's, so the log is made elsewhere.
            with multiprocessing.Pool(1) as pool:
                pool.apply(write, (Path(folder) / "log.csv", n_rows))
            row(f"{n_rows:,}", *command(f"-m lipjax estimate {folder}/log.csv --budget 0.3 --json"))
