"""The cases on which the forecast is judged, and their measured gaps, which are kept on disk."""

import json
import warnings
from unittest.mock import patch

import numpy as np

import lipjax as lj
from experiments import zoo
from experiments.zoo import Case
from lipjax.estimates import run_lengths
from lipjax.models import random_arm

RTOL = 0.03
# Nanoseconds of one core for a gap, at first and at most, so that the zoo takes minutes.
EFFORT, CAP = 2e8, 4e9
STRUCTURED, RANDOM = 34, 22
BUILT_IN = (
    ("nonindexable", 0.3, "lip"),
    ("nonindexable", 0.5, "lip"),
    ("nonindexable", 0.858, "lip"),
    ("nonindexable", 0.4, "myopic"),
    ("restart", 0.16, "lip"),
    ("deadline", 0.4, "lip"),
    ("deadline", 0.6, "whittle"),
    ("circulant", 0.2, "lip"),
    ("circulant", 0.4, "lip"),
    ("circulant", 0.5, "whittle"),
    ("restart-5", 0.2, "lip"),
    ("restart-5", 0.4, "lip"),
    ("mentoring", 0.2, "lip"),
)
# Drawn at the seed 0, and slow to measure.
SLOW = (
    "20 types of patient, unseen at 0.25, whittle",
    "belief((0.2, 0.7)) at 0.25, whittle",
    "belief((0.8, 0.2)) at 0.25, whittle",
    "belief((0.8, 0.2)) at 0.5, whittle",
    "deadline at 0.4, lip",
    "deadline at 0.6, whittle",
    "queue(0.3, 0.6, 100) at 0.1, lip",
    "queue(0.3, 0.6, 100) at 0.1, whittle",
    "queue(0.3, 0.6, 100) at 0.5, lip",
)


def cases(seed=0):
    """Pairs of a case and its four N, one from each decade between 100 and a million."""
    rng = np.random.default_rng(seed)
    structured = zoo.cases(seed)
    chosen = [structured[k] for k in rng.choice(len(structured), STRUCTURED, replace=False)]
    chosen += [Case("built-in", name, lj.load(name, at), policy) for name, at, policy in BUILT_IN]
    chosen += [_random(rng, k) for k in range(RANDOM)]
    sizes = np.rint(10 ** (np.arange(2, 6) + rng.random((len(chosen), 4)))).astype(int)
    sizes[::3, 0], sizes[1::3, -1] = 100, 10**6
    return [(chosen[k], sizes[k].tolist()) for k in rng.permutation(len(chosen))]


def _random(rng, number):
    types, size = [(1, 4), (1, 8), (2, 4), (1, 4), (4, 2)][number % 5]
    concentration = rng.choice([0.3, 1.0])
    arms = [random_arm(size, int(rng.integers(10**6)), concentration) for _ in range(types)]
    at_most, policy = number % 3 == 2, "myopic" if number % 4 == 3 else "lip"
    name = f"random {number}: {types} × {size} states{', at most' if at_most else ''}"
    bandit = lj.Bandit(arms, int(rng.integers(10, 71)) / 100, at_most=at_most, name=name)
    return Case("random", name, bandit, policy)


def measured(case, law, sizes, file):
    """A row for each N. Only those that the file lacks are measured, and then added to it."""
    lines = file.read_text().splitlines() if file.exists() else []
    rows = {(row["case"], row["n_arms"]): row for row in map(json.loads, lines)}
    for n_arms in sizes:
        if (case.label, n_arms) not in rows:
            rows[case.label, n_arms] = row = _measure(case, law, n_arms)
            file.parent.mkdir(parents=True, exist_ok=True)
            with file.open("a") as kept:
                print(json.dumps(row), file=kept)
    return [rows[case.label, n_arms] for n_arms in sizes]


def _measure(case, law, n_arms):
    row = {"case": case.label, "n_arms": n_arms}
    engine = "tilted" if law.law == "exponential" and n_arms > law.onset else "counts"
    # Where no loss can occur, no run would ever reach a relative error.
    settings = {"engine": engine, "rtol": None if law.law == "zero" else RTOL}
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            patch.multiple(run_lengths, EFFORT=EFFORT, CAP=CAP),
        ):
            found = lj.sweep(
                case.bandit, case.policy, n_arms, mean_field=False, progress=False, **settings
            )
    except lj.LipjaxError as error:
        return row | {"warning": str(error)}
    keys = "engine", "gap", "log10_gap", "log10_gap_se", "gap_upper", "stopped", "warning"
    return row | {key: found[key].item() for key in keys}
