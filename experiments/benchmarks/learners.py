"""The learners' speed and memory: `python -m experiments.benchmarks.learners`."""

from functools import partial
from itertools import pairwise

import jax
import numpy as np

import lipjax as lj
from experiments.benchmarks import baselines
from experiments.report import header, row, seconds
from lipjax.learning.driver import Training
from lipjax.learning.online.agent import KEEP_THE_BUDGET
from lipjax.learning.settings import choose
from lipjax.policies import Problem
from lipjax.sampling.philox import replicate_streams


def training(algorithm, problem):
    streams = replicate_streams(0, "benchmark", 16)
    return Training(algorithm, choose(algorithm, tables="arm"), problem, streams)


def against_numpy():
    header("4,096 arms × 16 seeds", "lipjax, million updates/s", "NumPy", "ratio", "target")
    problem = Problem.of(lj.load("nonindexable"), 4096)
    for algorithm, target in ("relaxed", 5), ("hard", 3):
        ours = 4096 * 16 * 1000 / seconds(partial(training(algorithm, problem).advance, 1000))
        runs = (
            partial(baselines.q_learning, problem, k, 4000 // k, algorithm == "hard")
            for k in (2, 4, 16)
        )
        theirs = 4096 * 4000 / min(map(seconds, runs))
        row(f"`{algorithm}`", ours / 1e6, theirs / 1e6, ours / theirs, target)


def against_whittle():
    header(
        "100 arms", "states", "`hard`, kB", "`whittle`, kB", "`hard`, µs a step", "`whittle`, µs"
    )
    for model in "cycle", "restart", "deadline":
        problem = Problem.of(lj.load(model), 100)
        runs = [training(algorithm, problem) for algorithm in ("hard", "whittle")]
        memories = [jax.tree.leaves(run.state.memory) for run in runs]
        sizes = [round(sum(x[0].nbytes for x in memory) / 1e3) for memory in memories]
        times = [seconds(partial(run.advance, 1000), 1) * 1e3 / 16 for run in runs]
        row(f"`{model}`", problem.bandit.arms[0].n_states, *sizes, *times)


def agents():
    """`act` and `observe` on recorded steps, so that the user's own loop is left out."""
    header("`Agent`, µs a step", "100 arms", "1,000 arms", "10,000 arms", "target at 1,000")
    for algorithm in KEEP_THE_BUDGET:
        times = []
        for n_arms in 100, 1000, 10_000:
            agent = lj.learning.Agent(3, n_arms, 0.3, algorithm)
            states = np.random.default_rng(0).integers(3, size=(1001, n_arms))
            times.append(round(1e3 * seconds(partial(drive, agent, states))))
        row(f"`{algorithm}`", *times, 1000)


def drive(agent, states):
    for now, then in pairwise(states):
        agent.observe(now, agent.act(now), now / 2, then)
    return agent.index  # waits for the last update


if __name__ == "__main__":
    against_numpy()
    against_whittle()
    agents()
