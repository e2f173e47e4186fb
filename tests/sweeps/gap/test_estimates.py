import itertools
import json

import numpy as np
import pytest
from scipy import stats

import lipjax as lj
from lipjax.estimates.fits import fit
from tests import plain


@pytest.mark.long
def test_intervals_cover_the_exact_gap():
    bandit, options = lj.load("nonindexable", 0.5), {"engine": "counts", "mean_field": False}
    exact = lj.sweep(bandit, "lip", 20, engine="exact").gap.item()
    runs = [lj.sweep(bandit, "lip", 20, steps=200, seed=seed, **options) for seed in range(200)]
    misses = np.array([abs(run.gap.item() - exact) / run.gap_se.item() for run in runs])
    assert 0.91 <= np.mean(misses < stats.t.ppf(0.975, 31)) <= 0.99
    assert sum(run.attrs["notes"] != "[]" for run in runs) <= 3


@pytest.mark.long
def test_the_upper_bound_allows_for_bursts():
    """A sticky chain whose rare losses last many steps."""
    p = [[0.98, 0.02], [0.02, 0.98]]
    bandit = lj.Bandit(lj.Arm.from_matrices(p, p, [0, 0], [0, 1]), 0.35)
    exact = stats.binom.pmf(np.arange(35), 100, 0.5) @ (35 - np.arange(35)) / 100
    options = {"engine": "counts", "steps": 500, "seeds": 8, "mean_field": False}
    runs = [lj.sweep(bandit, "lip", 100, seed=seed, **options) for seed in range(60)]
    assert all(np.isnan(run.gap.item()) for run in runs)
    assert np.mean([run.gap_upper.item() >= exact for run in runs]) >= 0.95


@pytest.mark.long
def test_rtol_finds_a_gap_of_5e_8():
    found = lj.sweep(
        lj.load("nonindexable", 0.5), "lip", 10_000, rtol=0.05, engine="counts"
    ).squeeze()
    assert (found.stopped, found.engine) == ("rtol", "counts")
    assert found.gap_se <= 0.05 * found.gap
    assert plain.agrees(found.gap, found.gap_se, 5.27e-8, 1e-9)


def test_the_cap_on_work_is_reported():
    with pytest.warns(lj.LipjaxWarning, match="cap of 1,000 steps"):
        found = lj.sweep(lj.load("nonindexable", 0.5), "lip", 10_000, rtol=0.01, max_steps=1000)
    assert (found.stopped.item(), found.steps.item()) == ("cap", 1000)
    assert 5.27e-8 < found.gap_upper.item() < 1e-5


@pytest.mark.long
def test_engine_and_burn_in_suit_the_cell():
    quick = lj.sweep(lj.load("nonindexable"), "lip", [10, 10_000], steps=10).squeeze()
    slow = lj.sweep(
        lj.load("restart"), "lip", [8, 10**4], steps=10, seeds=2, mean_field=False
    ).squeeze()
    assert [*quick.engine.values, *slow.engine.values] == ["exact", "counts", "arms", "counts"]
    assert 10 <= quick.burn_in[1] <= 40
    assert slow.burn_in[1] >= 2000


def test_each_n_has_its_own_bound():
    found = lj.sweep(plain.mixed(), "lip", 7).squeeze()
    real = lj.Bandit(plain.mixed().arms, 3 / 7, shares=[2, 5])
    assert found.bound == pytest.approx(plain.linear_programme(real)[0])


@pytest.mark.long
def test_warnings_for_runs_that_have_not_mixed():
    with pytest.warns(lj.LipjaxWarning, match="two halves"):
        lj.sweep(lj.load("nonindexable"), "lip", 10_000, steps=4, burn_in=0, start="0")
    with pytest.warns(lj.LipjaxWarning) as caught:
        lj.sweep(lj.load("nonindexable", 0.4), "lip", 10_000, steps=1000)
    text = " ".join(str(warning.message) for warning in caught)
    assert "replicates disagree" in text
    assert "the start matters" in text


def test_results_record_how_they_were_made(tmp_path):
    about = lj.sweep(plain.mixed(), "lip", 5, seed=3, seeds=7).attrs
    (tmp_path / "model.json").write_text(about["model_json"])
    assert lj.load(tmp_path / "model.json") == plain.mixed()
    assert (about["seed"], json.loads(about["settings"])["seeds"]) == (3, 7)
    assert (about["lipjax_version"], about["format_version"]) == (lj.__version__, 1)


N = np.array([100, 300, 1000, 3000, 10_000])


@pytest.mark.parametrize(
    ("gaps", "law", "rate"),
    [
        (0.1 * np.exp(-N / 1500) / np.sqrt(N), "exponential", 1 / 1500),
        ([4.256e-3, 1.645e-3, 3.550e-4, 2.844e-5, 5.27e-8], "exponential", 7.4e-4),
        (0.1 / np.sqrt(N), "power", 0.5),
        (0.01 + 0.1 / N, "plateau", 0.01),
        ([2.3e-3, 8.47e-4, 1.846e-4, 3.18e-5, 5.29e-6], "undetermined", np.nan),
        ([1e-2, 1e-3, np.nan, np.nan, np.nan], "undetermined", np.nan),
    ],
)
def test_fits(gaps, law, rate):
    gaps = np.array(gaps)
    found = fit(N, gaps, 0.01 * gaps, np.full(5, 1e-4))
    assert found == (law, pytest.approx(rate, rel=0.02, nan_ok=True))


@pytest.mark.filterwarnings("error")
def test_a_fit_names_a_rate_only_where_exact_data_fix_it():
    """Fair coins, of which fewer than the budget may come up heads. The gaps go down to 1e-180."""
    ratios = []
    for budget, scale in itertools.product([0.3, 0.4, 0.46, 0.48], [1, 2, 5, 10, 20, 50]):
        sizes = scale * np.array([50, 100, 200, 400] if scale < 10 else [10, 20, 50, 100])
        short = [np.arange(round(budget * n), 0, -1) for n in sizes]
        pairs = zip(short, sizes, strict=True)
        gaps = np.array([stats.binom.pmf(k[0] - k, n, 0.5) @ k / n for k, n in pairs])
        found = fit(sizes, gaps, 0 * gaps, gaps)
        if found.law == "exponential":
            ratios.append(found.rate / stats.entropy([budget, 1 - budget], [0.5, 0.5]))
    named = np.array(ratios)[np.isfinite(ratios)]
    assert 10 <= len(named) < len(ratios)
    assert named == pytest.approx(1, abs=0.2)
