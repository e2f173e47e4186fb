import numpy as np
import pytest

import lipjax as lj
from lipjax.models import age_arm, belief_arm, machine_arm, queue_arm, restart_form


def test_a_queue():
    arm = queue_arm(0.3, 0.6, 2, cost=lambda jobs: jobs**2)
    assert arm.transitions[:, 0].tolist() == [[0.7, 0.3, 0], [0, 0.7, 0.3], [0, 0, 1]]
    served = [[0.7, 0.3, 0], [0.6, 0.1, 0.3], [0, 0.6, 0.4]]
    np.testing.assert_allclose(arm.transitions[:, 1], served, atol=1e-15)
    assert arm.rewards.tolist() == [[0, 0], [-1, -1], [-4, -4]]
    # With effort to spare the queue is always served, and its length is geometric.
    law = 0.5 ** np.arange(9)
    bound = lj.relax(lj.Bandit(queue_arm(0.3, 0.6, 8, cost=2), 0.6)).bound
    assert bound == pytest.approx(-2 * law @ np.arange(9) / law.sum())


def test_a_machine_has_the_index_of_its_renewal_cycle():
    wear, replacement, costs = 0.4, 5.0, np.array([0, 1, 3, 4, 8, 9.0])
    index = lj.whittle_index(machine_arm(wear, replacement, 6, cost=costs)).index
    # Replacing in state x makes a cycle of x/wear passive steps and one active one.
    passive = np.arange(6) / wear
    paid = np.append(0, costs.cumsum()[:-1]) / wear + replacement
    expected = np.diff(paid / (passive + 1)) / np.diff(passive / (passive + 1))
    assert index[:-1] == pytest.approx(expected)


def test_ages_with_a_linear_and_a_convex_cost():
    ages = np.arange(1, 9)
    linear = lj.whittle_index(age_arm(0.7, 40, cost=0.5)).index
    assert linear[:8] == pytest.approx(restart_form.whittle(0.7, 0.5, ages))
    # A sure probe every x steps costs the mean of the first x costs.
    square = lj.whittle_index(age_arm(1, 12, cost=lambda age: age**2)).index
    assert square[:8] == pytest.approx(ages * (ages + 1) ** 2 - (ages**2).cumsum())


def liu_zhao(belief, p01, p11):
    """A positively correlated channel's index under average reward (Liu and Zhao, 2010)."""
    stationary = p01 / (1 - p11 + p01)
    if belief <= p01 or belief >= p11:
        return belief
    if belief >= stationary - 1e-12:
        return belief / (1 - p11 + belief)
    wait, reached = 0, p01
    while reached <= belief + 1e-13:
        wait, reached = wait + 1, p01 + (p11 - p01) * reached
    drift = belief - (p01 + (p11 - p01) * belief)
    return (drift * (wait + 1) + reached) / (1 - p11 + drift * wait + reached)


@pytest.mark.parametrize(("p01", "p11"), [(0.2, 0.8), (0.4, 0.5), (0.1, 0.6), (0.05, 0.85)])
def test_the_channel_has_the_closed_form_index(p01, p11):
    arm = belief_arm((p01, p11))
    expected = [liu_zhao(belief, p01, p11) for belief in arm.features[:, 0]]
    index = lj.whittle_index(arm).index
    assert index[:3] == pytest.approx(expected[:3], abs=1e-9)
    # The chain ends where 1e-8 of an observation is left, which shows in the last beliefs.
    assert index == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("passive", [(0.1, 0.7), (0.8, 0.3)])
def test_beliefs_are_those_of_the_hidden_chain(passive):
    def matrix(chances):
        return np.column_stack([1 - np.array(chances), chances])

    active = (0.5, 0.9)
    arm = belief_arm(passive, active, reward="always", depth=3)
    assert arm.states == ("bad 1", "bad 2", "bad 3", "good 1", "good 2", "good 3", "unknown")
    later = [matrix(active) @ np.linalg.matrix_power(matrix(passive), k) for k in (0, 1, 2, 200)]
    beliefs = np.array([*(step[seen, 1] for seen in (0, 1) for step in later[:3]), later[3][0, 1]])
    assert arm.rewards == pytest.approx(np.column_stack([beliefs, beliefs]))
    assert arm.transitions[:, 0].argmax(axis=1).tolist() == [1, 2, 6, 4, 5, 6, 6]
    assert arm.transitions[:, 1, [0, 3]] == pytest.approx(matrix(beliefs))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: queue_arm(0.6, 0.6, 5), r"arrival \+ service must be at most 1"),
        (lambda: queue_arm(0.1, 0.6, 5, cost=[1, 2]), "a list of 6"),
        (lambda: machine_arm(1.5, 1, 5), "wear is a probability"),
        (lambda: age_arm(0.5, 2000, cost=lambda age: 2.0**age), "grows past the largest"),
        (lambda: belief_arm((0, 1)), "never settles"),
        (lambda: belief_arm((0.001, 0.999)), "Give a `depth`"),
        (lambda: belief_arm(np.eye(2)), r"\(p01, p11\)"),
        (lambda: belief_arm((0.2, 0.8), reward="never"), "'active' or 'always'"),
    ],
)
def test_bad_parameters(build, message):
    with pytest.raises(lj.LipjaxError, match=message):
        build()
