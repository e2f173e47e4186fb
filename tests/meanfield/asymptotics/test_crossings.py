"""The borders beyond the nearest, against Cramér's rates for arms that are drawn afresh."""

import numpy as np
import pytest
from scipy.special import rel_entr

import lipjax as lj
from lipjax.meanfield.asymptotics import dominant_paths
from lipjax.meanfield.asymptotics.crossings import crossings
from lipjax.policies import get


def listed(chances, worth, budget, n_arms, steep=1.0):
    rows = [chances] * len(chances)
    bandit = lj.Bandit(lj.Arm.from_matrices(rows, rows, np.zeros(len(worth)), worth), budget)
    region = dominant_paths.stable_region(lj.relax(bandit), get("lip"))
    return crossings(region, dominant_paths.cheapest(region, 1e-6).found, 1e-6, n_arms, steep)


def test_each_border_has_its_price_and_cramers_rate():
    found = listed([0.1, 0.1, 0.3, 0.2, 0.3], [9, 4, 2, 2 - 1e-6, 1], 0.4, 10)
    above = np.array([0.5, 0.2, 0.7, 0.1])
    rates = rel_entr(0.4, above) + rel_entr(0.6, 1 - above)
    assert [one.rate for one in found] == pytest.approx(rates, rel=1e-5)
    assert [one.price for one in found] == pytest.approx([1e-6, 2, 1, 7], rel=1e-6)
    assert [one.surcharge for one in found] == pytest.approx([1e-6, 2, 1 - 1e-6, 5], rel=1e-6)


def test_a_border_is_left_out_once_its_price_cannot_make_up_for_its_rate():
    model = [0.5, 0.2, 0.3], [2, 2 - 1e-6, 1], 0.4
    assert [len(listed(*model, n_arms)) for n_arms in (100, 1000)] == [2, 1]
