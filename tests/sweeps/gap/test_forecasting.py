"""The forecast in sweeps and surveys: beside each row, and as an engine."""

import csv

import numpy as np
import pytest
from scipy import stats

import lipjax as lj
from lipjax.engines.runtime.driver import SimulationRun
from lipjax.models import random_arm
from lipjax.sweeps import open_results, summaries, table
from tests import plain

SIZES = [100, 401, 1000]


def coins(budget=0.45):
    """Each arm is a fair coin, and a slot is wasted whenever fewer than M show heads."""
    fair = [[0.5, 0.5]] * 2
    return lj.Bandit(lj.Arm.from_matrices(fair, fair, [0, 0], [0, 1]), budget, name="coins")


def gap_of_coins(n_arms):
    heads = np.arange(coins().n_active(n_arms))
    return stats.binom.pmf(heads, n_arms, 0.5) @ (len(heads) - heads) / n_arms


@pytest.fixture
def no_simulation(monkeypatch):
    monkeypatch.delattr(SimulationRun, "__init__")


def test_the_engine_gives_the_forecast_as_the_gap(no_simulation):
    found = lj.sweep(coins(), "lip", SIZES, engine="forecast").squeeze("policy")
    assert found.gap.values == pytest.approx([gap_of_coins(n) for n in SIZES], rel=0.03)
    assert (found.gap == found.forecast).all() and (found.log10_gap == found.log10_forecast).all()
    assert np.isnan([found.gap_se, found.gap_upper, found.reward_se]).all()
    assert found.bound.values == pytest.approx([0.45, 181 / 401, 0.45])
    assert (found.reward == found.bound - found.gap).all()
    assert (found.engine == "forecast").all() and (found.seeds == 0).all()


def test_a_measured_row_has_it_too_and_the_plot_draws_it():
    found = lj.sweep(coins(), "lip", SIZES[:2])
    assert (found.engine == "exact").all()
    assert found.forecast.values == pytest.approx(found.gap.values, rel=0.03)
    ax = lj.plot.figure(found).axes[0]
    (line,) = (own for own in ax.lines if own.get_label() == "lip, forecast (approximate)")
    drawn = np.interp([100, 200, 401], *line.get_data())
    assert drawn[[0, 2]] == pytest.approx(found.forecast.values[0])
    assert drawn[1] == pytest.approx(gap_of_coins(200), rel=0.1)


@pytest.mark.parametrize(
    ("bandit", "policy", "mean_field", "reason"),
    [
        (lj.load("cycle"), "lip", True, "a cycle"),
        (coins(), "optimal", True, "only a priority policy"),
        (coins().replace(horizon=2), "lip", True, "only the long-run"),
        (coins(), "lip", False, "the mean field was left out"),
    ],
)
def test_a_row_without_one_says_why(bandit, policy, mean_field, reason):
    found = lj.sweep(bandit, policy, 5, mean_field=mean_field).squeeze()
    assert np.isnan([found.forecast, found.log10_forecast]).all()
    assert found.forecast_reason.item().startswith(reason)


@pytest.mark.parametrize(
    ("bandit", "policy", "cause"),
    [(coins(), "ftva", "priority policy"), (coins().replace(horizon=2), "lip", "long-run")],
)
def test_the_engine_refuses_what_has_no_forecast(bandit, policy, cause):
    with pytest.raises(lj.LipjaxError, match=cause):
        lj.sweep(bandit, policy, 100, engine="forecast")


def test_the_summary_gives_the_constant_of_a_root_law():
    """The missing heads are half of |normal| with a deviation of √N/2."""
    found = lj.sweep(coins(0.5), "lip", 400).squeeze("policy")
    assert found.law_constant == pytest.approx(0.5 * stats.norm.pdf(0), rel=1e-3)
    assert "0.1995/√N, which is within 1% of the gap" in summaries.summary(found)[1]


def test_the_command_labels_it_and_stores_it(cli, tmp_path):
    lj.save(coins(), tmp_path / "coins.json")
    command = "sweep", tmp_path / "coins.json", "--n", "100,1e6", "--engine", "forecast"
    printed = cli(*command).out
    assert "is an approximation" in printed and "±" not in printed
    first, last = cli(*command, "--out", tmp_path, "--json").json["rows"]
    assert (first["gap"], first["gap_se"]) == (first["forecast"], None)
    rate = stats.entropy([0.45, 0.55], [0.5, 0.5])
    assert last["log10_forecast"] == pytest.approx(-1e6 * rate / np.log(10), rel=0.005)
    (path,) = tmp_path.glob("*.csv")
    assert float(next(csv.DictReader(path.read_text().splitlines()))["forecast"]) == first["gap"]
    (stored,) = open_results(tmp_path).values()
    assert "approximation" in stored.forecast.attrs["description"]


@pytest.mark.filterwarnings("ignore::lipjax.LipjaxWarning")
def test_a_survey_gives_what_the_sweeps_of_its_models_give(no_simulation):
    generic = [lj.Bandit(random_arm(size, 1), 0.4, name=f"{size} states") for size in (3, 5)]
    bandits = [*generic, coins(0.5), lj.load("cycle"), plain.mixed()]
    found = lj.survey(bandits, ["lip", "myopic"], SIZES[1:], engine="forecast")
    for case, bandit in enumerate(bandits):
        own, alone = (
            found.isel(case=case),
            lj.sweep(bandit, ["lip", "myopic"], SIZES[1:], engine="forecast"),
        )
        for name in "gap", "forecast", "bound", "n_active", "law_rate", "law_constant":
            np.testing.assert_allclose(own[name], alone[name], rtol=1e-5)
        for name in "verdict", "law", "forecast_reason", "warning", "stopped":
            assert (own[name] == alone[name]).all()
    assert np.isfinite(found.gap[:3, 0]).all() and np.isnan(found.gap[3, 0]).all()


def test_a_survey_keeps_going_past_rows_that_cannot_be_forecast():
    entry = {"model": coins(0.6), "policy": ["lip", "id"], "n_arms": [2, 100], "engine": "forecast"}
    with pytest.warns(lj.LipjaxWarning, match="3 of 4 rows failed"):
        (found,) = lj.run_study({"survey": [entry]}).values()
    rows = table(found)
    assert rows.stopped.tolist() == ["failed", "forecast", "failed", "failed"]
    assert "M = N" in rows.note[0] and "priority policy" in rows.note[3]


def test_a_measured_survey_has_it_beside_each_row():
    found = lj.survey([coins(), coins(0.4)], ["lip", "optimal"], [50, 60], engine="exact")
    lip, optimal = found.sel(policy="lip"), found.sel(policy="optimal")
    np.testing.assert_allclose(lip.forecast, lip.gap, rtol=0.05)
    assert np.isnan(optimal.forecast).all()
    labels = lj.plot.figure(found).axes[0].get_legend_handles_labels()[1]
    assert labels[-1] == "forecast (approximate)"
