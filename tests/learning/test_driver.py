"""What the loop compiles to, what it loads, and what it says of its time."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import lipjax as lj
from lipjax.engines.runtime import loop
from lipjax.learning import driver
from lipjax.learning.settings import ALGORITHMS, choose
from lipjax.policies import Problem
from lipjax.sampling.philox import replicate_streams
from lipjax.sweeps.jobs.learn.job import plan_learning


def training(algorithm, model="restart"):
    problem = Problem.of(lj.load(model), 8)
    return driver.Training(algorithm, choose(algorithm), problem, replicate_streams(0, "", 2))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.long
def test_learners_lower_for_accelerators_as_a_loop_of_fixed_length(algorithm, x64):
    run = training(algorithm)
    jitted = jax.jit(lambda *arguments: loop.scan(run.loop._replace(length=5), *arguments))
    arguments = run.stretch(5), run.replicates
    exported = jax.export.export(jitted, platforms=["cuda", "tpu"])(*arguments)
    assert "callback" not in exported.mlir_module()
    outermost = jitted.trace(*arguments).jaxpr.eqns
    assert [own.params["length"] for own in outermost if own.primitive.name == "scan"] == [5]


@pytest.mark.long
def test_stretches_do_not_show_in_a_run():
    whole, cut = training("restart"), training("restart")
    whole.advance(6)
    for _ in range(3):
        cut.advance(2)
    for one, other in zip(whole.snapshot(), cut.snapshot(), strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.filterwarnings("ignore::lipjax.LipjaxWarning")
@pytest.mark.long
def test_a_run_compiles_at_most_two_loops(monkeypatch):
    lengths, scan = [], loop.scan

    def traced(own, *arguments):
        lengths.extend([own.length] * own.per_replicate)
        return scan(own, *arguments)

    monkeypatch.setattr(loop, "scan", traced)
    lj.learn(lj.load("nonindexable"), "relaxed", 5, steps=1234, seeds=1)
    assert sorted(lengths) == [6, 7]


@pytest.mark.long
def test_only_the_dqn_and_the_papers_preset_load_optax_or_flax():
    script = (
        "import sys, lipjax as lj; from lipjax.learning import driver; "
        "from lipjax.sweeps.jobs.learn.job import plan_learning; "
        "plan_learning(lj.load('cycle'), 'dqn').check(here=True); "
        "[driver.get(name) for name in ('hard', 'restart', 'whittle', 'model')]; "
        "assert not {'optax', 'flax'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def test_the_duration_grows_with_the_work_and_names_it():
    def duration(algorithm, **request):
        return plan_learning(lj.load("deadline"), algorithm, **request).cells[0].duration()

    short, longer = duration("hard", steps=10**5), duration("hard", steps=10**7)
    assert longer.seconds == pytest.approx(100 * short.seconds)
    assert "10,000,000 steps of 100 arms" in longer.cause
    assert "130 states" in duration("whittle").cause
    assert duration("dqn").seconds < 600 < duration("dqn", preset="paper").seconds
