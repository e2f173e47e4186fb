"""The N from which the formula is said to hold, against binomial sums and exact chains."""

import math

import numpy as np
import pytest
from scipy import special, stats

import lipjax as lj
from lipjax.engines.exact import long_run
from lipjax.policies import Problem, get, priority


def redrawn(chances, worth, budget):
    rows = [chances] * len(chances)
    return lj.Bandit(lj.Arm.from_matrices(rows, rows, np.zeros(len(worth)), worth), budget)


def log_formula(law, n_arms):
    return math.log(law.prefactor) - 1.5 * math.log(n_arms) - law.rate * n_arms


def log_overshoot(chance, n_arms, limit):
    """Of a binomial count over a limit, for each arm."""
    counts = np.arange(limit + 1, n_arms + 1)
    return special.logsumexp(
        stats.binom.logpmf(counts, n_arms, chance), b=(counts - limit) / n_arms
    )


def sizes_from(n_arms, multiples=(1, 1.5, 4)):
    return [10 * math.ceil(multiple * n_arms / 10) for multiple in multiples]


@pytest.mark.parametrize("difference", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("dear_side", ["same", "other"])
def test_a_border_that_is_almost_free_delays_the_formula(difference, dear_side):
    if dear_side == "same":
        bandit = redrawn([0.5, 0.1, 0.4], [2, 2 - difference, 1], 0.4)
        dear = 1 - difference, 0.4, 0.6
    else:
        bandit = redrawn([0.25, 0.25, 0.5], [3, 2, 2 - difference], 0.4)
        dear = 1, 0.25, 0.4
    law = lj.gap_law(bandit)

    def ratio(n):
        hinges = (difference, 0.5, 0.6), dear
        terms = [math.log(price) + log_overshoot(p, n, round(b * n)) for price, p, b in hinges]
        return math.exp(special.logsumexp(terms) - log_formula(law, n))

    assert all(0.5 < ratio(n) < 2 for n in sizes_from(law.holds_from))
    assert ratio(*sizes_from(law.holds_from, [0.6])) > 2  # nor is it needlessly late
    assert law.onset == 1 / law.rate
    assert "a less likely one" in law.evidence


@pytest.mark.long
def test_types_that_almost_tie_meet_the_formula_on_the_exact_chain():
    def patient(lift):
        return lj.Arm.from_matrices(
            [[0.7, 0.3], [0.4, 0.6]], [[0.3 + lift, 0.7 - lift], [0.3, 0.7]], [0, 1], [0, 1]
        )

    bandit = lj.Bandit([patient(0), patient(1e-7)], 0.1)
    law = lj.gap_law(bandit)

    def ratio(n):
        gap = long_run.engine.averages(get("lip"), Problem.of(bandit, n), "stationary").gap
        return gap / math.exp(log_formula(law, n))

    assert 0.5 < ratio(*sizes_from(law.holds_from, [1])) < 2
    assert ratio(*sizes_from(law.onset, [1])) > 2


def test_a_dear_state_that_is_seldom_held_delays_the_formula():
    """The policy serves the rare state last, so the first arms over the border are its arms."""
    rare = 1e-4
    bandit = redrawn([0.3 - rare, rare, 0.7], [2, 11, 1], 0.4)
    law = lj.gap_law(bandit, priority(order=[0, 1, 2]))

    def ratio(n):
        outer, inner = (log_overshoot(p, n, round(0.4 * n)) for p in (0.3, 0.3 - rare))
        return math.exp(special.logsumexp([outer, inner], b=[10, -9]) - log_formula(law, n))

    assert ratio(*sizes_from(law.onset, [10])) < 0.2
    assert all(0.5 < ratio(n) < 2 for n in sizes_from(law.holds_from))
    assert "seldom held" in law.evidence


def test_a_power_whose_border_is_almost_free_holds_late():
    law = lj.gap_law(redrawn([0.45, 0.05, 0.05, 0.45], [3, 2 + 1e-6, 2, 1], 0.5))

    def dear_over_cheap(n):
        return 2 * math.exp(log_overshoot(0.45, n, n // 2) - log_overshoot(0.5, n, n // 2)) / 1e-6

    assert law.law == "power"
    assert dear_over_cheap(*sizes_from(law.holds_from, [1])) < 0.2
    assert dear_over_cheap(*sizes_from(law.holds_from, [0.5])) > 1
