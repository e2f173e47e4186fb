import numpy as np
import pytest

import lipjax as lj
from lipjax.models import deadline_whittle, random_arm, restart_form

P, W = np.array([0.95, 0.95, 0.7, 0.7]), np.array([0.9, 0.2, 0.95, 0.2])


def test_restart_reference_values():
    found, closed = lj.relax(lj.load("restart")), restart_form.solve(P, W, np.ones(4), 0.16)
    for solution in found, closed:
        assert (solution.subsidy, solution.bound) == pytest.approx((11.64, -2.2161362), abs=5e-8)
    assert closed.threshold.tolist() == [5, 11, 6, 12]
    expected = [
        [-7.599062, -4.413125, -2.082187, 31.793750],
        [-9.631381, -7.812762, -6.184143, 5.896190],
        [-7.992667, -5.010333, -2.693000, 33.196667],
        [-9.9, -8.3, -6.84, 5.6],
    ]
    np.testing.assert_allclose(np.array(found.index)[:, [0, 1, 2, 39]], expected, atol=6e-7)


@pytest.mark.parametrize(("p", "budget"), [(P, 0.16), (P, 0.03), (P, 0.9), (np.ones(4), 0.25)])
def test_the_cap_changes_no_value_of_the_closed_form(p, budget):
    bandit = lj.load("restart", budget, p=p)
    found, closed = lj.relax(bandit), restart_form.solve(p, W, np.ones(4), budget)
    assert found.subsidy_range == pytest.approx(closed.subsidy_range, rel=1e-11)
    assert found.gain == pytest.approx(closed.gain, rel=1e-11)
    ages = np.arange(1, bandit.arms[0].n_states + 1)
    index = restart_form.index(p[:, None], W[:, None], closed.subsidy, ages)
    np.testing.assert_allclose(found.index, index, atol=1e-9)


def test_corrected_formulas():
    occupation = lj.relax(lj.load("restart")).occupation[2]
    assert 4 * occupation[:, 1].sum() == pytest.approx(restart_form.active_share(0.7, 6))
    assert restart_form.threshold(P, W, -1000.0).tolist() == [1, 1, 1, 1]
    assert deadline_whittle()[10 * 2 + 3] == pytest.approx(0.2 * (2**2 - 1**2) + 0.2)


@pytest.mark.long
def test_mass_on_the_cap_is_reported():
    with pytest.warns(lj.LipjaxWarning, match="on the cap"):
        lj.sweep(lj.load("restart"), "random", 50, steps=500, seeds=2, mean_field=False)


def test_random_arms_are_seeded():
    assert random_arm(4, 1) == random_arm(4, 1) != random_arm(4, 2)


def test_unknown_names_suggest_the_nearest():
    with pytest.raises(lj.LipjaxError, match="Did you mean 'restart'"):
        lj.load("restrat")
    with pytest.raises(lj.LipjaxError, match="Did you mean 'cost'"):
        lj.load("deadline", costs=0.5)


@pytest.mark.parametrize(
    ("name", "index"),
    [
        ("circulant", "-0.5 0.5 1 -1"),
        ("restart-5", "-0.9 -0.729 -0.50949 -0.258787 0.009893"),
        (
            "mentoring",
            ".450075 .766806 .86684 .900645 .915012 .925435 .935849 .937759 .459081 .053742",
        ),
    ],
)
def test_the_classic_arms_have_their_known_indices(name, index):
    (arm,) = lj.load(name).arms
    assert lj.whittle_index(arm).index == pytest.approx(np.array(index.split(), float), abs=6e-7)
