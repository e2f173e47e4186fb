"""Every form of the loop against a plain one."""

import numpy as np
import pytest
from scipy import sparse

import lipjax as lj
from lipjax.engines import budgets
from lipjax.engines.interface import StepLayout
from lipjax.engines.runtime import driver
from lipjax.engines.runtime.devices import Batching
from lipjax.engines.runtime.loop import Advance, Body, Loop, Replicates, Run
from lipjax.sampling import flows, philox

STREAMS = np.arange(1, 6, dtype=np.uint64)


def congruential(modulus, stretch, batch):
    def step(time, x):
        x = (stretch.shared * x + time + batch.streams.astype(int)) % modulus
        return x, x

    return Body(batch.state, step, lambda x, kept: Advance(x, None if kept is None else kept.T))


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize(
    "form",
    [{}, {"length": 1}, {"length": 1, "last_apart": True}, {"length": 1, "per_replicate": True}],
    ids=["any length", "fixed", "last apart", "per replicate"],
)
def test_stretches_batches_and_checkpoints_change_nothing(form, size):
    def start():
        replicates = Replicates(STREAMS, np.zeros(5, int))
        return Run(Loop(congruential, 101, **form), np.int64(7), replicates, Batching(size, 1), 0)

    expected = [np.zeros(5, int)]
    for time in range(6):
        expected.append((7 * expected[-1] + time + np.arange(1, 6)) % 101)
    first, second = start(), start()
    first.advance(3)
    second.restore(first.snapshot())
    records = second.advance(3)
    assert second.time == 6
    assert (second.state == expected[-1]).all()
    if form:
        assert (expected[4:] == records.T).all()


def test_visits_moves_and_the_budget_with_three_actions(x64):
    """Action u leads to state u. All but two arms rest, and those take actions 1 and 2."""
    plan = flows.build(sparse.csr_array(np.tile(np.eye(3), (3, 1))), 5, np.ones(9))

    def step(policy, model, key, counts):
        second, third = np.eye(3, dtype=int)[1:, :, None] + 0 * counts
        visits = counts - second - third, second, third
        return flows.flow(model, philox.as_stream(key), visits), visits

    layout = StepLayout(None, None, None, step, replicates_last=True)
    loop = Loop(driver._tallying, driver.EngineKernel(lj.policies.get("lip"), layout, "", True))
    lossy = tuple(np.outer([0, 0, 1], [0, 0, 1]) > 0)
    setting = driver.LongRunSetting(plan, budgets.Slots(2, 2, 0), lossy, 1)
    state = driver.LongRunState(np.tile([3, 1, 1], (5, 1)), np.zeros(5, int))
    tally = Run(loop, setting, Replicates(STREAMS, state), Batching(5, 1), 0).advance(4)
    assert (tally.visits.reshape(5, 3, 3) == np.diag([12, 4, 4])).all()
    assert (tally.bursts == 4).all()
    assert not tally.broken.any()
