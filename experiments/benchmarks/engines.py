"""The simulating engines against numba and NumPy: `python -m experiments.benchmarks.engines`."""

import time
from functools import partial

import jax

import lipjax as lj
from experiments.benchmarks import baselines, compiled
from experiments.report import by_turns, header, row, seconds
from lipjax.engines.registry import ENGINES
from lipjax.engines.runtime.driver import SimulationRun
from lipjax.policies import Problem, get
from lipjax.sampling.philox import replicate_streams
from lipjax.sweeps.gap.options import Options

SEEDS = Options.seeds
PAPER = {"nonindexable": 20_000, "restart": 4000, "deadline": 600, "deadline-mixed": 200}  # steps


def started(engine, policy, problem):
    """A run, and the seconds that it took to start."""
    jax.clear_caches()
    begin = time.perf_counter()
    run = SimulationRun(
        get(policy), problem, ENGINES[engine], replicate_streams(0, "benchmark", SEEDS)
    )
    run.advance(1)
    return run, time.perf_counter() - begin


def race(run, peer, steps):
    """Steps a second of all seeds together, ours and the peer's, less the peer's set-up."""
    calls = partial(run.advance, steps), partial(peer, steps), partial(peer, 0)
    own, theirs, set_up = by_turns(calls, 7)
    return SEEDS * steps / own, SEEDS * steps / (theirs - set_up)


def rate(simulate, seeds, steps):
    """Steps a second of `simulate(steps)`, less the time that it takes to set up."""
    return seeds * steps / (seconds(partial(simulate, steps)) - seconds(partial(simulate, 0), 1))


def arms():
    titles = "lipjax, million arm-steps/s", "numba", "NumPy", "lipjax ÷ numba", "lipjax ÷ NumPy"
    header("`arms`, N = 10,000", *titles)
    for model, policy, baseline in (
        *((model, "lip", baselines.lip_arms) for model in PAPER),
        ("cycle", "id", baselines.id_arms),
        ("cycle", "ftva", baselines.ftva_arms),
    ):
        problem = Problem.of(lj.load(model), 10_000)
        run, _ = started("arms", policy, problem)
        if policy == "lip":
            own, peer = race(run, compiled.Peer(problem, SEEDS).arms, 200)
        else:
            own, peer = SEEDS * 200 / seconds(partial(run.advance, 200)), None
        numpy = max(rate(partial(baseline, problem, k), k, 400 // k) for k in (2, 8))
        rates = (round(x / 100) if x else "" for x in (own, peer, numpy))
        row(f"`{model}`, `{policy}`", *rates, own / peer if peer else "", own / numpy)


def counts():
    titles = "lipjax, million steps/s", "numba", "NumPy", "lipjax ÷ numba", "lipjax ÷ NumPy"
    header("`counts`", "N", *titles, "start-up, s")
    for model, steps in PAPER.items():
        for power in 4, 6, 9:
            problem = Problem.of(lj.load(model), 10**power)
            run, start_up = started("counts", "lip", problem)
            own, peer = race(run, compiled.Peer(problem, SEEDS).counts, steps)
            numpy = rate(partial(baselines.lip_counts, problem, SEEDS), SEEDS, steps // 8)
            rates = (x / 1e6 for x in (own, peer, numpy))
            row(f"`{model}`", f"1e{power}", *rates, own / peer, own / numpy, start_up)


if __name__ == "__main__":
    print(f"JAX {jax.__version__}")
    counts()
    arms()
