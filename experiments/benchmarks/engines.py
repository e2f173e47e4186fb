"""The simulating engines against NumPy: `python -m experiments.benchmarks.engines`."""

import time
from functools import partial

import jax

import lipjax as lj
from experiments.benchmarks import baselines
from experiments.report import header, row, seconds
from lipjax.engines.driver import Run
from lipjax.engines.registry import ENGINES
from lipjax.policies import Problem, get
from lipjax.sampling.philox import replicate_streams


def compare(engine, policy, bandit, n_arms, seeds, steps, baseline, batches):
    """Steps a second of lipjax and of the baseline at its best batch size, and seconds to start."""
    problem = Problem.of(bandit, n_arms)
    jax.clear_caches()
    begin = time.perf_counter()
    run = Run(get(policy), problem, ENGINES[engine], replicate_streams(0, "benchmark", seeds))
    run.advance(1)
    start_up = time.perf_counter() - begin
    ours = seeds * steps / seconds(partial(run.advance, steps))
    rates = []
    for batch in batches:
        length = seeds * steps // batch // 8
        idle = seconds(partial(baseline, problem, batch, 0), 1)
        rates.append(batch * length / (seconds(partial(baseline, problem, batch, length)) - idle))
    return ours, max(rates), start_up


def arms():
    header("arms engine, N = 10,000", "lipjax, million arm-steps/s", "NumPy", "ratio", "target")
    for model, policy, baseline, target in (
        ("nonindexable", "lip", baselines.lip_arms, 10),
        ("restart", "lip", baselines.lip_arms, 5),
        ("deadline", "lip", baselines.lip_arms, 5),
        ("cycle", "id", baselines.id_arms, 5),
        ("cycle", "ftva", baselines.ftva_arms, 5),
    ):
        bandit = lj.models.BUILT_IN[model]()
        ours, theirs, _ = compare("arms", policy, bandit, 10_000, 16, 500, baseline, (2, 4, 16))
        row(f"`{model}`, `{policy}`", round(ours / 100), round(theirs / 100), ours / theirs, target)


def counts():
    titles = "lipjax, million steps/s", "NumPy", "ratio", "target", "tables and compilation, s"
    header("counts engine, 256 seeds", "N", *titles)
    dense = lj.Bandit(lj.models.random_arm(10), 0.4, name="dense, 10 states")
    for bandit, steps in (lj.models.nonindexable(), 4000), (lj.models.restart(), 400), (dense, 400):
        for power in 2, 4, 6, 9:
            ours, theirs, start_up = compare(
                "counts", "lip", bandit, 10**power, 256, steps, baselines.lip_counts, (256,)
            )
            target = 2 if power <= 4 else 1
            row(
                bandit.name, f"1e{power}", ours / 1e6, theirs / 1e6, ours / theirs, target, start_up
            )


def time_to_five_percent():
    titles = "gap", "lipjax, s, compilation included", "NumPy, s, extrapolated", "ratio"
    header("5% error on the gap, budget 0.5", *titles)
    bandit = lj.models.nonindexable(0.5)
    for n_arms in 1000, 10_000:
        jax.clear_caches()
        begin = time.perf_counter()
        gap = lj.sweep(bandit, "lip", n_arms, rtol=0.05, progress=False).gap.item()
        ours, begin = time.perf_counter() - begin, time.perf_counter()
        earned = baselines.lip_arms(Problem.of(bandit, n_arms), 4, 12_500)
        elapsed = time.perf_counter() - begin
        batches = earned.reshape(-1, 100, 4).mean(axis=1)  # each is many mixing times long
        theirs = elapsed * batches.var(ddof=1) / batches.size / (0.05 * gap) ** 2
        row(f"N = {n_arms:,}", gap, ours, theirs, theirs / ours)


if __name__ == "__main__":
    arms()
    counts()
    time_to_five_percent()
