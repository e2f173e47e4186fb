"""A step of `lookahead` against one of `lp-update`: `python -m experiments.benchmarks.lookahead`.

The steps are those of the `counts` engine at N = 1,000, once it is compiled and has settled.
"""

from functools import partial

import lipjax as lj
from experiments.benchmarks.commands import warm
from experiments.report import by_turns, header, row
from lipjax.engines.kernels import counts
from lipjax.engines.runtime.driver import SimulationRun
from lipjax.policies import Problem
from lipjax.sampling.philox import replicate_streams

STEPS = {"restart": 100, "deadline": 100, "cycle": 500}  # of one seed


def step(model, seeds):
    """Milliseconds for a step of one seed, under `lookahead` and under `lp-update`."""
    problem, steps = Problem.of(lj.load(model), 1000), max(STEPS[model] // seeds, 10)
    streams = replicate_streams(0, model, seeds)
    policies = map(lj.policies.get, ["lookahead", "lp-update"])
    runs = [SimulationRun(policy, problem, counts.engine, streams) for policy in policies]
    times = by_turns([partial(run.advance, steps) for run in runs], repeats=3)
    return [1000 * time / steps / seeds for time in times]


if __name__ == "__main__":
    header("ms a step and seed", "seeds", "`lookahead`", "`lp-update`", "`lp-update` ÷ `lookahead`")
    for model in STEPS:
        for seeds in 1, 32:
            ours, theirs = step(model, seeds)
            row(f"`{model}`", seeds, ours, theirs, theirs / ours)
    header("command", "`lookahead`", "`lip`", "`lookahead` ÷ `lip`")
    ours, lip = (warm(f"sweep nonindexable --policy {name}", None) for name in ("lookahead", "lip"))
    row("`sweep nonindexable`, s", ours, lip, ours / lip)
