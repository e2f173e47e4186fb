"""A plain run that sees only the cheap losses of a near tie, against binomial sums."""

import numpy as np
import pytest
from scipy import stats

import lipjax as lj
from lipjax.estimates.intervals import GapEstimate
from lipjax.policies import Problem, get
from lipjax.sweeps.gap import dear_borders, importance_sampling

STEPS = 100_000


def near_tie(side, step):
    """The next state has one law. A near border has 0.45 of the arms behind it, a far one 0.25."""
    law, rewards = {
        "upper": ([0.25, 0.2, 0.55], [1, step, 0]),
        "lower": ([0.55, 0.2, 0.25], [0, -step, -1]),
        "slots": ([0.55, 0.2, 0.25], [1, 1 - step, -1]),
    }[side]
    arm = lj.Arm(np.tile(law, (3, 2, 1)), np.outer(rewards, [0, 1]))
    return lj.Bandit(arm, 0.5, at_most=side == "slots")


def excess(n_arms, p):
    counts = np.arange(n_arms + 1)
    return stats.binom.pmf(counts, n_arms, p) @ np.maximum(counts - n_arms // 2, 0) / n_arms


def doubt(side, step, n_arms, resolved=True):
    """Of a run that is drawn by a plain loop."""
    bandit = near_tie(side, step)
    counts = np.random.default_rng(0).multinomial(n_arms, bandit.arms[0].transitions[0, 0], STEPS)
    active = np.diff(np.minimum(counts.cumsum(axis=1), n_arms // 2), prepend=0)
    active[:, 2] *= not bandit.at_most
    visits = np.stack([counts - active, active], axis=2).sum(axis=0, dtype=float).ravel()
    gap = step * excess(n_arms, 0.45)
    found = (gap, gap / 100, 1.02 * gap) if resolved else (np.nan, np.nan, 2 * gap)
    problem = Problem.of(bandit, n_arms)
    return dear_borders.unseen(get("lip"), problem, visits, GapEstimate(0, 0, *found))


@pytest.mark.parametrize("side", ["upper", "lower", "slots"])
def test_a_dear_border_that_carries_the_gap_unseen_is_sized(side):
    assert excess(100, 0.25) > 10 * 1e-9 * excess(100, 0.45)
    found = doubt(side, 1e-9, 100)
    assert found.brief == "rare losses unseen"
    assert found.unbounded
    size = float(found.note.split("roughly ")[1].split()[0])
    assert 1 / 4 < size / excess(100, 0.25) < 4


def test_a_gap_below_resolution_loses_its_bound_but_may_still_be_tilted():
    found = doubt("upper", 1e-9, 100, resolved=False)
    assert found.unbounded
    assert not found.brief


@pytest.mark.parametrize(("step", "n_arms"), [(1e-9, 20), (1e-9, 200), (1e-3, 100)])
def test_a_dear_border_that_is_seen_or_too_rare_to_matter_is_no_doubt(step, n_arms):
    far = excess(n_arms, 0.25)
    assert far * n_arms * STEPS > 100 or far < 1e-3 * step * excess(n_arms, 0.45)
    assert doubt("upper", step, n_arms) is None


@pytest.mark.parametrize(("step", "n_arms"), [(0.1, 100), (1e-9, 2000)])
def test_no_route_is_sought_without_a_jump_in_price_within_reach(step, n_arms, monkeypatch):
    monkeypatch.delattr(importance_sampling, "design")
    assert doubt("upper", step, n_arms) is None


@pytest.mark.long
def test_a_sweep_warns_where_it_measures_only_the_cheap_losses():
    with pytest.warns(lj.LipjaxWarning, match="Use the engine 'tilted'"):
        found = lj.sweep(near_tie("upper", 1e-9), "lip", 100, engine="counts", mean_field=False)
    assert found.gap.item() < excess(100, 0.25) / 10
    assert found.warning.item() == "rare losses unseen"
    assert np.isnan(found.gap_upper.item())
