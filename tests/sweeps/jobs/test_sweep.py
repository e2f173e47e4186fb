"""The computed law and the tilted engine, as a sweep uses them."""

import math

import numpy as np
import pytest
from scipy import special, stats

import lipjax as lj
from lipjax.batch.plan import finish
from lipjax.policies import get
from lipjax.sweeps import summaries
from lipjax.sweeps.gap import importance_sampling, long_run
from lipjax.sweeps.gap.options import Options
from tests import plain

RATE = stats.entropy([0.3, 0.7], [0.5, 0.5])


def coins():
    """Each arm is a fair coin, and a slot is wasted whenever fewer than M show heads."""
    fair = [[0.5, 0.5]] * 2
    return lj.Bandit(lj.Arm.from_matrices(fair, fair, [0, 0], [0, 1]), 0.3, name="coins")


def log10_gap(n_arms):
    heads = np.arange(round(0.3 * n_arms))
    logs = stats.binom.logpmf(heads, n_arms, 0.5) + np.log((len(heads) - heads) / n_arms)
    return special.logsumexp(logs) / math.log(10)


@pytest.fixture(scope="module")
def result():
    return lj.sweep(coins(), "lip", [10, 5000, 100_000], rtol=0.05)


def test_auto_measures_gaps_that_no_float_holds(result):
    own = result.sel(policy="lip")
    assert own.engine.values.tolist() == ["exact", "tilted", "tilted"]
    assert own.log10_gap[0] == pytest.approx(log10_gap(10))
    expected = [log10_gap(5000), log10_gap(100_000)]
    assert plain.agrees(own.log10_gap.values[1:], own.log10_gap_se.values[1:], np.array(expected))
    assert (own.gap[2], own.log10_gap[2] < -3500) == (0, True)
    assert (own.law, own.law_rate.item()) == ("exponential", pytest.approx(RATE, rel=1e-5))


def test_the_plot_holds_those_gaps_and_the_law(result):
    ax = lj.plot.figure(result).axes[0]
    drawn = ax.containers[0].lines[0].get_ydata()
    assert drawn.tolist() == result.log10_gap.values[0].tolist()
    assert ax.get_ylim()[0] < drawn.min() < drawn.max() < ax.get_ylim()[1]
    (law,) = (line for line in ax.lines if "law" in line.get_label())
    sizes, heights = law.get_data()
    assert sizes[[0, -1]] == pytest.approx([1 / RATE, 100_000], rel=1e-4)
    assert heights[-1] == pytest.approx(log10_gap(100_000), abs=0.02)


def test_the_command_states_the_law_first(cli, tmp_path):
    lj.save(coins(), tmp_path / "coins.json")
    arguments = "sweep", tmp_path / "coins.json", "--n", "1e5", "--engine", "tilted", "--rtol", 0.05
    table, summary = cli(*arguments).out.split("\n\n")[1:]
    assert f"e{math.floor(log10_gap(100_000))} ± " in table
    assert summary.startswith("lip: the gap falls exponentially from N ≈ 12,")
    found = cli(*arguments, "--json").json
    assert found["rows"][0]["log10_gap"] == pytest.approx(log10_gap(100_000), abs=0.1)
    assert found["policies"][0]["law_rate"] == pytest.approx(RATE, rel=1e-5)


def test_the_summary_states_a_plateau_or_else_a_fit():
    found = lj.sweep(lj.load("cycle"), "lip", 5)
    assert summaries.summary(found.sel(policy="lip"))[0].startswith("the gap levels off at 0.0095")
    found = lj.sweep(lj.load("nonindexable"), "lip", [100, 300, 1000], steps=500, mean_field=False)
    (fitted,) = summaries.summary(found.sel(policy="lip"))
    assert fitted.startswith("over the largest N measured")


def test_a_given_length_or_start_keeps_a_plain_run():
    for options in {"steps": 10}, {"start": "uniform", "max_steps": 10}:
        assert lj.sweep(coins(), "lip", 5000, **options).engine == "counts"
    keys = {
        long_run.GapCell.plan(coins(), get("lip"), 5000, Options(engine)).key
        for engine in ("auto", "counts", "tilted")
    }
    assert len(keys) == 3


def test_a_plain_run_that_sees_nothing_is_followed_by_tilting_and_resumes(monkeypatch):
    monkeypatch.setattr(importance_sampling, "is_sooner", lambda *_: False)
    monkeypatch.setattr("lipjax.estimates.run_lengths.EFFORT", 1e7)
    cell = long_run.GapCell.plan(coins(), get("lip"), 5000, Options())
    snapshots = [[array.copy() for array in pause.snapshot()] for pause in cell.run(None)]
    whole = finish(cell.run(None))
    assert whole.engine == "tilted"
    assert plain.agrees(whole.log10_gap, whole.log10_gap_se, log10_gap(5000))
    for saved in snapshots[1], snapshots[-1]:
        assert finish(cell.run(saved)).identical(whole)


@pytest.mark.parametrize(
    ("model", "policy", "start", "cause"),
    [
        ("cycle", "lip", "stationary", "'plateau'"),
        ("nonindexable", "ftva", "stationary", "priority policy"),
        ("nonindexable", "optimal", "stationary", "'exact'"),
        ("nonindexable", "lip", "uniform", "starts at the attractor"),
    ],
)
def test_the_tilted_engine_refuses_what_it_cannot_aim_at(model, policy, start, cause):
    with pytest.raises(lj.LipjaxError, match=cause):
        lj.sweep(lj.load(model), policy, 1000, engine="tilted", start=start)
