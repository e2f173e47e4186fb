"""The mean field and the law on models with costs."""

import numpy as np
import pytest

import lipjax as lj


def coin(budget):
    """Each step every arm is in either state by a fair coin. State 1 gains 4 and 6 by the actions
    that cost 1 and 2, and state 0 gains 1 and 1.5."""
    arm = lj.Arm(np.full((2, 3, 2), 0.5), [[0, 1, 1.5], [0, 4, 6]], costs=[0, 1, 2])
    return lj.Bandit(arm, budget)


def test_the_map_serves_upgrades_by_gain_per_cost(x64):
    arm = lj.Arm(np.tile([[1, 0], [0.5, 0.5], [0, 1]], (2, 1, 1)), coin(1).rewards, costs=[0, 1, 2])
    model = lj.meanfield.prepare(lj.Bandit(arm, 0.5), "myopic")
    assert lj.meanfield.step(model, np.array([0.8, 0.2])).tolist() == pytest.approx([0.75, 0.25])


@pytest.mark.long
def test_a_cycle_is_found_as_it_is_without_costs():
    plain = lj.models.cycle()
    arm = lj.Arm(plain.arms[0].transitions, plain.arms[0].rewards + np.array([0, 1]), costs=[0, 1])
    expected = lj.check_attractor(plain, starts=50)
    found = lj.check_attractor(lj.Bandit(arm, plain.budget), starts=50)
    assert found.verdict == expected.verdict == "fails"
    assert found.spectral_radius == pytest.approx(expected.spectral_radius)
    law = lj.gap_law(found.bandit)
    assert law.law == "plateau"
    assert law.rate == pytest.approx(lj.gap_law(plain).rate, rel=1e-5)


@pytest.mark.long
def test_on_a_border_the_gap_falls_as_one_over_the_root_of_n():
    """At a budget of 1, state 1 takes it all. Each arm too many there loses 2·(2 − λ), and each too
    few 2·(λ − 1) and a little more, as state 0 has to take the budget."""
    law = lj.gap_law(coin(1))
    assert (law.verdict, law.law, law.rate) == ("supported", "power", 0.5)
    assert law.constant == pytest.approx(2 * 0.5 / np.sqrt(2 * np.pi), rel=0.1)
    assert law.unspent is not None
    assert law.unspent < 1e-3


@pytest.mark.long
def test_inside_a_piece_only_whole_arms_lose():
    law = lj.gap_law(coin(0.7 + 0.5e-10))  # half a unit is left at N = 10¹⁰
    assert (law.verdict, law.law, law.rate) == ("supported", "power", 1)
    assert law.unspent == pytest.approx(1)
    assert law.formula == "gap = O(1/N)"
    assert "two actions" in law.at(100).reason


def test_a_plateau_of_unspent_budget():
    """Myopic never acts, as acting only pays later."""
    moves = np.tile([[1, 0], [0.5, 0.5], [0, 1]], (2, 1, 1))
    law = lj.gap_law(lj.Bandit(lj.Arm(moves, [0, 1], costs=[0, 1, 3]), 0.4), "myopic")
    assert (law.law, law.rate, law.unspent) == ("plateau", pytest.approx(0.2), pytest.approx(1))


def ruled_out(moves, rewards, budget, penalty, cost):
    """The last action is allowed, and never worth taking."""
    rewards = np.column_stack([rewards, [-penalty] * 2])
    return lj.Bandit(lj.Arm(moves, rewards, costs=[0, 0.1, cost]), budget)


@pytest.mark.parametrize(("penalty", "cost"), [(1e10, 0.3), (0, 1e10)])
def test_an_action_that_is_never_taken_hides_no_plateau(penalty, cost):
    """Myopic never acts, and so misses the 0.4 arms that the budget could lift."""
    moves = np.tile([[1, 0], [0, 1], [1, 0]], (2, 1, 1))
    law = lj.gap_law(ruled_out(moves, [[0, 0], [1, 1]], 0.04, penalty, cost), "myopic")
    assert (law.law, law.rate) == ("plateau", pytest.approx(0.4))


@pytest.mark.long
@pytest.mark.parametrize(("penalty", "cost"), [(1e4, 0.3), (0, 1e4)])
def test_an_action_that_is_never_taken_hides_no_border(penalty, cost):
    """The gap is E(1/2 − X/N)⁺ for X binomial(N, 1/2)."""
    law = lj.gap_law(ruled_out(np.full((2, 3, 2), 0.5), [[0, 0], [0, 1]], 0.05, penalty, cost))
    assert (law.law, law.rate) == ("power", 0.5)
    assert law.constant == pytest.approx(0.5 / np.sqrt(2 * np.pi), rel=0.1)
