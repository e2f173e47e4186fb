"""Each sentence of a summary, against rows whose values are known."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import lipjax as lj
from lipjax.sweeps import open_results
from lipjax.sweeps.summaries import advice, degeneracy, summary

N = np.array([10, 100, 1000, 10_000])


def rows(gaps, budget=0.5, sizes=N, **fields):
    """One policy's result, with exact gaps."""
    gaps = np.array(gaps, float)
    with np.errstate(divide="ignore"):
        by_row = {"gap": gaps, "log10_gap": np.log10(gaps), "n_active": np.ceil(budget * sizes)}
    same = {"gap_se": 0.0, "log10_gap_se": 0.0, "bound": 1.0}
    same |= {"warning": "", "stopped": "exact", "engine": "exact"}
    by_row |= {name: np.full(len(sizes), value) for name, value in same.items()}
    limit = {"verdict": "proved", "mean_field_reward": 1.0, "mean_field_gap": 0.0}
    own = xr.Dataset({name: ("n_arms", x) for name, x in by_row.items()}, {"n_arms": sizes})
    return own.assign(limit | fields).assign_attrs(budget=budget)


def exponential(gaps, rate, prefactor, **more):
    law = {"law": "exponential", "law_rate": rate, "law_prefactor": prefactor}
    return ". ".join(summary(rows(gaps, law_onset=1 / rate, **law, **more)))


def test_a_formula_is_said_to_hold_only_where_it_does():
    """Fair coins lose a slot for each head that is missing, and approach their formula slowly."""
    sizes, fair = np.array([20, 200, 2000]), [[0.5, 0.5]] * 2
    law = lj.gap_law(lj.Bandit(lj.Arm.from_matrices(fair, fair, [0, 0], [0, 1]), 0.45))
    heads = [np.arange(n * 9 // 20) for n in sizes]
    gaps = np.array(
        [stats.binom.pmf(k, n, 0.5) @ (len(k) - k) / n for k, n in zip(heads, sizes, strict=True)]
    )
    ratios = law.prefactor * sizes**-1.5 * np.exp(-law.rate * sizes) / gaps
    assert (law.onset < 200, ratios[1] > 2, ratios[2] < 1.2) == (True, True, True)
    text = exponential(gaps, law.rate, law.prefactor, budget=0.45, sizes=sizes)
    assert f"within {np.ceil(100 * ratios[2] - 100):.0f}% of the gap measured at N = 2,000" in text
    text = exponential(gaps[:2], law.rate, law.prefactor, budget=0.45, sizes=sizes[:2])
    assert f"At N = 200 that formula is {ratios[1]:.2g} times the gap measured" in text
    assert "within" not in text


def test_a_slope_leaves_out_rows_of_another_budget_or_another_slope():
    assert "N^−0.60 from N = 100 to 10,000" in exponential(N**-0.6, 1e-7, 1.0, budget=0.03)
    assert "N^−0.60 from N = 10 to 10,000" in exponential(N**-0.6, 1e-7, 1.0)
    assert "1/N from N = 1,000 to 10,000" in exponential([9, 0.1, 0.05, 0.005], 1e-7, 1.0)
    assert "about as" not in exponential([4, 3, 1, 2], 1e-7, 1.0)


def test_the_forecast_gives_the_slope_unless_the_rows_contradict_it():
    forecast = {"log10_forecast": ("n_arms", -0.5 * np.log10(N))}
    text = exponential([np.nan, *N[1:] ** -0.55], 1e-7, 1.0, **forecast)
    assert "by the forecast, it falls about as 1/√N from N = 10 to 10,000" in text
    text = exponential(N**-0.8, 1e-7, 1.0, **forecast)
    assert re.findall(r"about as (\S+)", text) == ["N^−0.80"]
    late = {"log10_forecast": ("n_arms", [np.nan, np.nan, -1.5, -2])}
    text = exponential(N**-0.55, 1e-7, 1.0, **late)
    assert "measured falls about as N^−0.55 from N = 10 " in text


def test_a_limit_is_not_passed_off_as_the_rows():
    assert "not 0 at N = 10" in summary(rows([0.1, 0, 0, 0], law="zero"))[0]
    assert summary(rows([0, 0, 0, 0], law="zero"))[0].endswith("so the gap is 0")
    plateau = summary(rows(0.001 + N**-0.5, law="plateau", law_rate=0.001))[0]
    assert plateau.endswith("0.001 as N → ∞. At N = 10,000 the gap measured is 0.011")
    rounded = summary(rows(N**-0.5, law="power", mean_field_reward=0.9))
    assert rounded[-1] == "the mean-field reward is 0.9, the bound as N → ∞"


@pytest.mark.parametrize(
    ("favoured", "height", "ending"),
    [
        (0.2, "at 0.2", "a gap of 0.2, and not in the one that this start leads to"),
        (0.1, "at 0.1", "settled in the one with a gap of 0.1"),
        (np.nan, "between 0.1 and 0.2", "not known in which of them the noise settles"),
    ],
)
def test_the_plateau_is_that_of_the_attractor_which_the_noise_favours(favoured, height, ending):
    limit = {"verdict": "fails", "mean_field_reward": 0.9, "mean_field_gap": 0.1}
    limit |= {"least_attractor_gap": 0.1, "most_attractor_gap": 0.2, "favoured_gap": favoured}
    found = summary(rows([favoured] * 4, law="plateau", law_rate=0.1, **limit))
    assert (found[0].endswith(height), found[-1].endswith(ending)) == (True, True)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::lipjax.LipjaxWarning")
def test_the_noise_leaves_the_attractor_of_the_start():
    bandit = lj.load("nonindexable", 0.43)
    found = lj.sweep(bandit, "lip", 58, start="2", engine="exact").squeeze("policy")
    low, high = sorted(lj.check_attractor(bandit, starts=50).to_dataframe().gap)
    assert (found.mean_field_gap, found.favoured_gap) == (pytest.approx(low), pytest.approx(high))
    assert found.gap.item() > (low + high) / 2  # the exact chain already leans to it
    assert f"a gap of {high:.4g}, and not in the one" in ". ".join(summary(found))


@pytest.mark.parametrize("release", ["format-1", "format-1-from-0.2.0"])
def test_results_of_earlier_releases_have_summaries(release, tmp_path):
    stored = open_results(shutil.copytree(Path(__file__).parent / release, tmp_path / "results"))
    sweeps = [own for own in stored.values() if own.attrs["kind"] == "sweep" and "loss" not in own]
    assert "forecast" not in sweeps[0]
    assert "global attractor: proved" in summary(sweeps[0].sel(policy="lip"))


def test_each_n_has_its_own_first_degenerate_step():
    dims = "policy", "n_arms"
    fields = {"degenerate_step": (dims, [[2, 5]]), "stopped": (dims, [["exact"] * 2])}
    text = degeneracy(xr.Dataset(fields, {"n_arms": [4, 8]}))
    assert "N = 4 (first at step 2), N = 8 (first at step 5), so" in text


def test_where_lip_fails_the_advice_names_lookahead():
    def of(policies, **found):
        own = rows([0.1] * 4, **found).drop_vars("policy", errors="ignore")
        return advice(own.expand_dims(policy=policies))

    assert "lookahead" in of(["lip", "id"], verdict="fails")
    assert not of(["lip"], verdict="proved", law="exponential")
    assert not of(["lip", "lookahead"], verdict="fails")
    assert not of(["myopic"], law="plateau")
