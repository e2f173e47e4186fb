"""From a long log to its indices: `python -m experiments.benchmarks.logs`.

First a programme with five features, as far as its schedule. Then pooled logs, in which the rows
are shuffled, times are dates, and a tenth of the periods are missing.
"""

import multiprocessing
import tempfile
from pathlib import Path

import numpy as np

import lipjax as lj
from experiments import programmes
from experiments.logs import simulated
from experiments.report import command, header, row

PERIODS = 100


def write(path, n_rows):
    arm, rng = lj.models.random_arm(5, seed=0), np.random.default_rng(0)
    log = simulated([arm] * round(n_rows / 0.9 / PERIODS), PERIODS, rng, noise=0.5)
    days = np.datetime64("2024-01-01") + np.arange(PERIODS)
    log["time"] = log["time"].astype("category").cat.rename_categories(days.astype(str))
    log.round({"reward": 3}).to_csv(path, index=False)


def write_programme(folder, count):
    """Today a twentieth of the people have left, and as many have joined."""
    rng = np.random.default_rng(0)
    log = programmes.log_of(programmes.logistic(count, rng), rng)
    log.to_csv(folder / "log.csv", index=False)
    today = log[-count:].drop(columns=["week", "action", "reward"])
    today.loc[today.id < count / 20, "id"] += count
    today.to_csv(folder / "today.csv", index=False)


def elsewhere(function, *arguments):
    """A command's peak memory starts from its parent's, so the log is made in another process."""
    with multiprocessing.Pool(1) as pool:
        pool.apply(function, arguments)


def pooled():
    header("rows", "`estimate`, s", "GB")
    for n_rows in 10**6, 3 * 10**6, 10**7:
        with tempfile.TemporaryDirectory() as folder:
            elsewhere(write, Path(folder) / "log.csv", n_rows)
            row(f"{n_rows:,}", *command(f"-m lipjax estimate {folder}/log.csv --budget 0.3 --json"))


def features():
    header("people", "rows", "`estimate --features`, s", "`schedule`, s", "both, s", "GB")
    for count in 10_000, 100_000:
        with tempfile.TemporaryDirectory() as folder:
            elsewhere(write_programme, Path(folder), count)
            flags = f"--budget 0.1 --features {','.join(programmes.FEATURES)}"
            fit = command(f"-m lipjax estimate {folder}/log.csv {flags} --save {folder}/m.json")
            calls = command(f"-m lipjax schedule {folder}/m.json {folder}/today.csv --json")
        times = fit.seconds, calls.seconds, fit.seconds + calls.seconds
        memory = max(fit.gigabytes, calls.gigabytes)
        row(f"{count:,}", f"{count * programmes.WEEKS:,}", *times, memory)


if __name__ == "__main__":
    features()
    pooled()
