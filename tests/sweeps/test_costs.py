"""The jobs on a model with several budgets."""

import numpy as np
import pytest

import lipjax as lj
from tests.engines.test_costs import small

pytestmark = pytest.mark.long


def test_a_study_stores_reopens_and_draws(tmp_path):
    common = {"model": small(2), "budget": [0.5, 0.6], "n_arms": 4, "mean_field": False}
    found = lj.run_study({"sweep": common, "survey": common}, tmp_path)
    stored = lj.sweeps.open_results(tmp_path)
    assert len(found) == 2
    for name, result in found.items():
        assert stored[name].gap.item() == result.gap.item()
        assert np.isnan(stored[name].n_active.item())
        assert lj.plot.figure(stored[name]).axes
    assert len({result.gap.item() for result in found.values()}) == 1


def test_trajectories_show_each_arms_action_and_what_was_spent():
    bandit = small(2)
    run = lj.simulate(bandit, "id", 6, steps=40, follow=6).isel(seed=0)
    costs = bandit.costs[:, run.arm_state.values, run.arm_action.values].sum(axis=2).T
    assert run.spent.values == pytest.approx(costs)
    assert 0 < run.spent.max() <= 6 * 0.55
    assert (run.taking.sum("action") == run["count"]).all()
    assert (run.active.sum("state") == run.arm_active.sum("arm")).all()
