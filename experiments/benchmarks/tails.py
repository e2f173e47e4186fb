"""The law of the gap, and the tilted engine: `python -m experiments.benchmarks.tails`."""

import time

import jax

import lipjax as lj
from experiments.report import header, row
from lipjax.meanfield import gap_law
from lipjax.policies import Problem, get
from lipjax.sampling.philox import replicate_streams
from lipjax.sweeps.gap import sequential
from lipjax.sweeps.gap.importance_sampling import Tilting
from lipjax.sweeps.gap.options import Options


def laws():
    header("`gap_law`", "law", "rate", "s, verdict and compilation included", "target")
    for name in lj.models.BUILT_IN:
        if not lj.load(name).criterion.long_run or lj.load(name).has_costs:
            continue
        jax.clear_caches()
        begin = time.perf_counter()
        law = gap_law(lj.load(name))
        row(f"`{name}`", law.law, law.rate, time.perf_counter() - begin, 10)


def measure(bandit, n_arms, options):
    streams = replicate_streams(options.seed, "benchmark", options.seeds)
    pauses = sequential.measure(
        Tilting(get("lip"), Problem.of(bandit, n_arms), options, streams), None
    )
    try:
        while True:
            next(pauses)
    except StopIteration as end:
        return end.value


def time_to_five_percent():
    titles = "N", "log₁₀ gap", "its error", "s, tilts and compilation included", "target"
    header("5% error on the tilted engine", *titles)
    for bandit, power, target in (
        (lj.models.nonindexable(0.5), 6, 5),
        (lj.models.deadline(), 6, 10),
        (lj.models.restart(), 7, 120),
    ):
        jax.clear_caches()
        begin = time.perf_counter()
        found = measure(bandit, 10**power, Options(rtol=0.05))
        elapsed = time.perf_counter() - begin
        cells = f"1e{power}", f"{found.log10_gap:.3f}", found.log10_gap_se, elapsed, target
        row(f"`{bandit.name}`", *cells)


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)
    laws()
    time_to_five_percent()
