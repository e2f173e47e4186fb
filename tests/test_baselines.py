"""A benchmark means something only if its baseline does the same job."""

import importlib
import pkgutil

import numpy as np
import pytest
from scipy import stats

import lipjax as lj
from experiments import benchmarks
from experiments.benchmarks import baselines, compiled, surveys
from lipjax.policies import Problem
from tests import plain

pytestmark = pytest.mark.long


@pytest.mark.parametrize(
    ("baseline", "model", "n_arms", "expected", "error"),
    [
        (baselines.lip_arms, "nonindexable", 40, 0.2099324869, 0),
        (baselines.lip_arms, "deadline", 5, -0.1812, 3e-4),
        (baselines.lip_counts, "restart", 100, -2.2195, 3e-4),
        (baselines.lip_counts, "deadline", 5, -0.1812, 3e-4),
        (baselines.ftva_arms, "cycle", 1000, 0.12202, 2e-5),
        (baselines.id_arms, "cycle", 1000, 0.12234, 2e-5),
    ],
)
def test_simulators(baseline, model, n_arms, expected, error):
    means = baseline(Problem.of(lj.load(model), n_arms), 16, 2000)[200:].mean(axis=0)
    assert plain.agrees(means.mean(), means.std(ddof=1) / 4, expected, error)


@pytest.mark.parametrize("engine", ["arms", "counts"])
@pytest.mark.parametrize(
    ("bandit", "n_arms"),
    [(lj.load("nonindexable"), 40), (plain.tied(0.2), 10), (lj.load("deadline"), 3000)],
)
def test_the_compiled_peer(engine, bandit, n_arms):
    means = getattr(compiled.Peer(Problem.of(bandit, n_arms), 32), engine)(4000)
    ours = lj.sweep(bandit, "lip", n_arms, steps=2000, mean_field=False).squeeze()
    assert plain.agrees(means.mean(), means.std(ddof=1) / 32**0.5, ours.reward, ours.reward_se)


def test_the_compiled_peers_samplers():
    counter = np.ones(1, np.uint64)
    for total, own, wanted in (20, 9, 13), (500, 300, 100), (10**6, 400, 700_000):
        draws = [compiled.hypergeometric(counter, total, own, wanted) for _ in range(50_000)]
        law = stats.hypergeom(total, own, wanted).pmf(np.arange(own + 1))
        assert plain.fits(np.bincount(draws, minlength=own + 1), law)
    for n, p in (20, 0.3), (3000, 0.1):
        draws = [compiled.binomial(counter, n, p, np.log1p(-p)) for _ in range(50_000)]
        assert plain.fits(np.bincount(draws, minlength=n + 1), stats.binom(n, p).pmf(range(n + 1)))


def test_the_batched_survey():
    bounds, rewards = surveys.batched(6, [20], 32, 2000)
    for seed in range(6):
        bandit = lj.Bandit(lj.models.random_arm(5, seed), surveys.BUDGET)
        ours = lj.sweep(bandit, "lip", 20, steps=2000, mean_field=False).squeeze()
        assert bounds[seed] == pytest.approx(ours.bound.item(), abs=1e-8)
        own = rewards[0, seed]
        assert plain.agrees(own.mean(), own.std(ddof=1) / 32**0.5, ours.reward, ours.reward_se)


@pytest.mark.parametrize("hard", [False, True])
def test_learners(hard):
    subsidies = baselines.q_learning(Problem.of(lj.load("nonindexable"), 100), 3, 30_000, hard)
    assert np.median(subsidies) == pytest.approx(0.6941347, abs=0.02)


def test_every_benchmark_imports():
    names = [
        own.name for own in pkgutil.iter_modules(benchmarks.__path__) if own.name != "__main__"
    ]
    assert len(names) > 9
    for name in names:
        importlib.import_module(f"experiments.benchmarks.{name}")
