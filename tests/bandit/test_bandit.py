import pickle
import subprocess
import sys

import numpy as np
import pytest

import lipjax as lj
from lipjax.models import random_arm

P = [[0.9, 0.1], [0.4, 0.6]]


@pytest.mark.parametrize(
    ("P1", "R1", "message"),
    [
        ([[0.5, 0.4], [0.1, 0.9]], [0, 1], r"arm 'a', active action \(P1\), row 0: .* sum to 0.9,"),
        ([[0.5, 0.5], [-0.1, 1.1]], [0, 1], r"active action \(P1\), row 1: entry 0 .* negative"),
        ([[0.5, 0.5], [np.nan, 1]], [0, 1], r"row 1: entry 0 is nan"),
        (P, [0, np.inf], r"active action \(R1\), row 1: the reward is inf"),
        (np.eye(3), [0, 1], r"arm 'a', active action: P1 has shape \(3, 3\)"),
        (P, [0, 1, 2], r"R1 has shape \(3,\)"),
        ([[0.5, 0.5], [1]], [0, 1], r"P1 has rows of different lengths: row 1"),
        (np.transpose(P), [0, 1], "looks transposed"),
        ([["a", "b"], ["c", "d"]], [0, 1], "real numbers"),
    ],
)
def test_bad_arms_name_the_place(P1, R1, message):
    with pytest.raises(lj.LipjaxError, match=message):
        lj.Arm.from_matrices(P, P1, [0, 1], R1, name="a")


def test_printed_rounding_is_normalised_with_a_warning():
    with pytest.warns(lj.LipjaxWarning, match="sum to 0.999"):
        arm = lj.Arm(np.full((3, 2, 3), 0.333), np.zeros((3, 2)))
    np.testing.assert_allclose(arm.transitions, 1 / 3, rtol=1e-15)
    with pytest.raises(lj.LipjaxError, match=r"sum to 0\.993"):
        lj.Arm(np.full((3, 2, 3), 0.331), np.zeros((3, 2)))


@pytest.mark.parametrize("budget", [0, 1, -0.2, 30, float("nan"), "0.3", None])
def test_budget_is_a_share(budget):
    with pytest.raises(lj.LipjaxError, match="between 0 and 1"):
        lj.Bandit(random_arm(2), budget)


@pytest.mark.parametrize(
    ("budget", "n_arms", "n_active"),
    [(0.07, 100, 7), (0.071, 100, 8), (5 / 6, 6, 5), (0.3, 10**9, 3 * 10**8), (0.55, 100, 55)],
)
def test_m_is_an_exact_ceiling(budget, n_arms, n_active):
    assert lj.Bandit(random_arm(2), budget).n_active(n_arms) == n_active


def test_m_equal_to_n_is_refused():
    with pytest.raises(lj.LipjaxError, match=r"M = N.*N ≥ 10"):
        lj.Bandit(random_arm(2), 0.9).n_active(5)


def test_types_are_counted_by_largest_remainder():
    bandit = lj.Bandit([random_arm(2, seed) for seed in range(3)], 0.3, shares=[5, 3, 2])
    assert bandit.type_counts(7).tolist() == [4, 2, 1]
    assert bandit.at_size(7).budget == 3 / 7
    assert bandit.type_counts(10**12 - 1).sum() == 10**12 - 1


def test_models_are_immutable_copies():
    transitions = np.full((2, 2, 2), 0.5)
    bandit = lj.Bandit(lj.Arm(transitions, np.zeros((2, 2))), 0.5)
    transitions[0] = 7
    assert bandit.arms[0].transitions.max() == 0.5
    with pytest.raises(ValueError, match="read-only"):
        bandit.arms[0].rewards[0] = 1
    with pytest.raises(AttributeError):
        bandit.budget = 0.1
    assert pickle.loads(pickle.dumps(bandit)) == bandit


@pytest.mark.long
def test_import_is_light_and_use_changes_no_global_setting():
    script = """
import sys, lipjax.cli, lipjax as lj
assert not {"jax", "numpy", "xarray"} & set(sys.modules)
import jax, numpy
before = dict(jax.config.values), numpy.geterr()
lj.simulate(lj.load("cycle"), n_arms=10, steps=2)
assert before == (dict(jax.config.values), numpy.geterr())
"""
    subprocess.run([sys.executable, "-c", script], check=True)
