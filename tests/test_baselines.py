"""A benchmark means something only if its baseline does the same job."""

import numpy as np
import pytest

import lipjax as lj
from experiments.benchmarks import baselines
from lipjax.policies import Problem
from tests import plain


@pytest.mark.parametrize(
    ("baseline", "model", "n_arms", "expected", "error"),
    [
        (baselines.lip_arms, "nonindexable", 40, 0.2099324869, 0),
        (baselines.lip_arms, "deadline", 5, -0.1812, 3e-4),
        (baselines.lip_counts, "restart", 100, -2.2195, 3e-4),
        (baselines.ftva_arms, "cycle", 1000, 0.12202, 2e-5),
        (baselines.id_arms, "cycle", 1000, 0.12234, 2e-5),
    ],
)
def test_simulators(baseline, model, n_arms, expected, error):
    means = baseline(Problem.of(lj.load(model), n_arms), 16, 2000)[200:].mean(axis=0)
    assert plain.agrees(means.mean(), means.std(ddof=1) / 4, expected, error)


@pytest.mark.parametrize("hard", [False, True])
def test_learners(hard):
    subsidies = baselines.q_learning(Problem.of(lj.load("nonindexable"), 100), 3, 30_000, hard)
    assert np.median(subsidies) == pytest.approx(0.6941347, abs=0.02)
