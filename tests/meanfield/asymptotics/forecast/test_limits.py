"""Where a normal law fails, the forecast is right all the same, or withheld with its reason."""

import numpy as np
import pytest
from scipy import stats

import lipjax as lj
from lipjax.engines.exact import long_run
from lipjax.meanfield.asymptotics.forecast import saddle_points
from lipjax.meanfield.asymptotics.forecast.curve import forecasts
from lipjax.models import random_arm
from lipjax.policies import Problem, get


def forecast(bandit, sizes, policy="lip"):
    return forecasts([lj.check_attractor(bandit, policy, starts=8)], sizes)[0]


def exact_gap(bandit, n_arms, policy="lip"):
    return long_run.engine.averages(get(policy), Problem.of(bandit, n_arms), "stationary").gap


def nearly_sure(passive, active, *rewards):
    return lj.Arm.from_matrices(*(0.97 * np.array([passive, active]) + 0.01), *rewards)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(("rare", "price"), [(0.02, 1e9), (0.005, 1e9), (0.001, 1e12), (0.05, 1e5)])
def test_a_dear_and_rare_state_has_a_poisson_tail(rare, price, side):
    """States are redrawn at each step, so the counts are binomial. −1 swaps the two actions."""
    rows, worth = [[rare, 0.3 - rare, 0.7]] * 3, side * np.array([price, 1, 0])
    bandit = lj.Bandit(lj.Arm.from_matrices(rows, rows, np.zeros(3), worth), 0.5 - side / 10)
    sizes = [10, 15, 20, 25, 30, 40, 100]
    found = forecast(bandit, sizes)
    for n, gap, reason in zip(sizes, found.gap, found.reason, strict=True):
        counts = np.arange(n + 1)
        chances = (price - 1) * stats.binom.pmf(counts, n, rare) + stats.binom.pmf(counts, n, 0.3)
        exact = chances @ np.maximum(counts - 0.4 * n, 0) / n
        assert "rare swing" in reason or gap == pytest.approx(exact, rel=0.2)
    assert found.reason[0] and not found.reason[-1]


def test_nearly_sure_moves_need_more_arms():
    """At N = 11 the closure has 0.42 of the exact gap."""
    passive, active = [[0, 0.5, 0.5], [0.5, 0.5, 0], [0, 0, 1]], np.eye(3)[[1, 1, 2]]
    bandit = lj.Bandit(nearly_sure(passive, active, [3, 2, 3], [2, 0, 3]), 0.5)
    found = forecast(bandit, [11, 30])
    assert found.reason[0].startswith("too few arms")
    assert found.gap[1] == pytest.approx(exact_gap(bandit, 30), rel=0.1, abs=0)


def test_a_border_that_cuts_slow_swings_short():
    """At N = 55 the closure has 2.5 times the exact gap."""
    passive, active = [[0.5, 0, 0.5], [0, 0, 1], [0, 1, 0]], np.eye(3)[[2, 0, 0]]
    bandit = lj.Bandit(nearly_sure(passive, active, [0, 3, 0], [0, 0, 0]), 0.4)
    few, more = forecast(bandit, [17, 55]).reason
    assert few.startswith("too few arms") and "cuts them short" in more


@pytest.mark.filterwarnings("ignore:.*not unique")
def test_nothing_is_lost_behind_a_border_that_cannot_be_crossed():
    """Only arms that act enter the last state, so it never holds more than M."""
    passive = [[0.6, 0.1, 0.3], [0, 1, 0], [0.9, 0, 0.1]]
    active = [[0, 0.9, 0.1], [0, 0.5, 0.5], [0, 0.1, 0.9]]
    bandit = lj.Bandit(lj.Arm.from_matrices(passive, active, [1, 2, 0], [1, 2, 3]), 0.3)
    assert forecast(bandit, [11, 17, 100], "myopic").gap.tolist() == [0, 0, 0]
    assert exact_gap(bandit, 11, "myopic") == pytest.approx(0, abs=1e-12)


@pytest.mark.filterwarnings("ignore:.*not unique")
def test_several_attractors():
    """The arms that act stay in state 0 or in state 1, while the rest wait in state 2."""
    passive, active = [[0, 0.5, 0.5], [1, 0, 0], [0, 0, 1]], np.eye(3)[[0, 1, 1]]
    bandit = lj.Bandit(lj.Arm.from_matrices(passive, active, [0, 3, 3], [0, 2, 0]), 0.3)
    found = forecast(bandit, [100, 10_000], "myopic")
    assert np.isnan(found.gap).all()
    assert all(reason.startswith("several attractors") for reason in found.reason)


def test_dropping_finished_systems_from_a_stack_changes_no_value(monkeypatch):
    reports = [lj.check_attractor(lj.Bandit(random_arm(4, k), 0.4), starts=8) for k in range(8)]
    curves = []
    for idle in 0, np.inf:
        monkeypatch.setattr(saddle_points, "_IDLE", idle)
        curves.append([found.log10_gap for found in forecasts(reports, [101, 2001])])
    assert np.isfinite(curves).any()
    np.testing.assert_array_equal(*curves)
