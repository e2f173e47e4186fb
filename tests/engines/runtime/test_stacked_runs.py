import jax
import numpy as np
import pytest
from scipy import stats

import lipjax as lj
from lipjax.engines import losses
from lipjax.engines.exact import long_run
from lipjax.engines.kernels import counts, counts_dense
from lipjax.engines.runtime import stacked_runs
from lipjax.engines.runtime.driver import SimulationRun
from lipjax.policies import Problem, get, priority
from lipjax.sampling import grid, unimodal
from lipjax.sampling.philox import replicate_streams
from tests import plain

STREAMS = replicate_streams(0, "test", 32)


def test_binomials_from_the_shared_grid(x64):
    p = np.array([0, 1e-7, 0.0039, 1 / 256, 0.3, 0.49999, 0.5])
    places = unimodal.Places(replicate_streams(0, "grid", 20_000), np.arange(len(p))[:, None])
    for n in 0, 5, 1023:
        trials = np.full((len(p), 20_000), n, np.int32)
        draws = jax.jit(grid.binomial)(grid.tables(1023), places, trials, p[:, None])
        for own, chance in zip(np.asarray(draws), p, strict=True):
            law = stats.binom(n, chance).pmf(np.arange(n + 1))
            assert plain.fits(np.bincount(own, minlength=n + 1), law)


@pytest.mark.long
def test_the_dense_kernel_agrees_with_the_exact_chain():
    sparse = lj.Bandit(lj.load("conveyor", back=[1, 1, 0.5, 0.4, 0.3]).arms, 0.5)
    cases = [
        (plain.mixed(), get("lip"), 9),
        (plain.mixed(0.7, at_most=True), get("lip"), 9),
        (plain.mixed(0.9, at_most=True), priority([1, -1, 2, 3, -2]), 11),
        (sparse, priority([5, 4, 3, 2, 1]), 6),
    ]
    problems = [Problem.of(bandit, n) for bandit, _, n in cases]
    runs = [
        SimulationRun(case[1], own, counts_dense.engine, STREAMS)
        for case, own in zip(cases, problems, strict=True)
    ]
    for steps in 500, 4000:
        advances = stacked_runs.advance(runs, [steps] * len(runs))
        tallies = [run.accept(steps, own) for run, own in zip(runs, advances, strict=True)]
    for (_, policy, _), problem, tally in zip(cases, problems, tallies, strict=True):
        assert counts_dense.suits(policy, problem)
        means = losses.reward_and_loss(problem, tally.visits, 4000)
        expected = long_run.engine.averages(policy, problem, "stationary")[:2]
        assert plain.agrees(
            means.mean(axis=0), means.std(axis=0, ddof=1) / 32**0.5, expected, 1e-15
        )


@pytest.mark.parametrize("engine", [counts_dense.engine, counts.engine], ids=["dense", "general"])
@pytest.mark.long
def test_a_stacked_run_is_the_run_alone(engine, monkeypatch):
    monkeypatch.setattr(stacked_runs, "stacks", lambda run: True)
    bandits = [lj.Bandit(lj.models.random_arm(3, seed), 0.4) for seed in range(3)]
    problems = [Problem.of(own, n) for own, n in zip(bandits, (70, 100, 120), strict=True)]
    runs, steps = (
        [SimulationRun(get("lip"), own, engine, STREAMS[:4]) for own in problems],
        [30, 7, 19],
    )
    for run, count, together in zip(runs, steps, stacked_runs.advance(runs, steps), strict=True):
        assert (together.result.visits == run.advance(count).visits).all()
