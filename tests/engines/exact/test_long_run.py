import numpy as np
import pytest
from scipy import stats

import lipjax as lj
from lipjax.engines.exact.long_run import check_size
from lipjax.policies import Problem, priority
from lipjax.solve.markov.chain import stationary
from tests import plain


def solved(bandit, policy, n_arms, **options):
    return lj.sweep(bandit, policy, n_arms, engine="exact", mean_field=False, **options).squeeze()


@pytest.mark.parametrize(
    ("budget", "lip", "best"),
    [
        (0.3, [0.2039656819, 0.2074352701, 0.2099324869], 0.2092459032),
        (0.5, [0.3256571611, 0.3314103699, 0.3356886107], 0.3324154886),
    ],
)
def test_reference_values(budget, lip, best):
    bandit = lj.load("nonindexable", budget)
    found = solved(bandit, "lip", [10, 20, 40])
    assert found.reward.values == pytest.approx(lip, abs=5e-11)
    np.testing.assert_allclose(found.gap, found.bound - found.reward, atol=1e-13)
    assert solved(bandit, "optimal", 10).reward == pytest.approx(best, abs=5e-11)


@pytest.mark.parametrize("scores", [[5, 1, 4, 2, 3], [1, 0, 1, 1, 0], [0, 0, 0, 0, 0]])
def test_against_the_chain_of_all_arms(scores):
    found = solved(plain.mixed(), priority(scores), 5)
    expected = plain.product_chain_reward(plain.mixed(), np.array(scores), 5)
    assert found.reward == pytest.approx(expected, abs=1e-11)
    assert found.gap == pytest.approx(found.bound.item() - expected, abs=1e-11)


def test_two_states_at_the_stated_size_resolve_a_tiny_gap():
    """States are drawn afresh each step, so the loss is the binomial shortfall of good arms."""
    p = [[0.5, 0.5], [0.5, 0.5]]
    found = solved(lj.Bandit(lj.Arm.from_matrices(p, p, [0, 0], [0, 1]), 0.4), "lip", 2000)
    k = np.arange(800)
    expected = stats.binom.pmf(k, 2000, 0.5) @ (800 - k) / 2000
    assert 0 < expected < 1e-20
    assert found.gap.item() == pytest.approx(expected, rel=1e-9, abs=0)


def test_three_states_at_the_stated_sizes():
    bandit = lj.load("nonindexable")
    lip = solved(bandit, "lip", [20, 60])
    assert 0 < solved(bandit, "optimal", 20).gap < lip.gap[0]
    np.testing.assert_allclose(lip.gap, lip.bound - lip.reward, atol=1e-13)


def test_at_most_is_never_worse_than_exactly():
    strict, loose = (
        solved(plain.mixed(0.7, at_most=x), ["optimal", "lip"], 6) for x in (False, True)
    )
    assert loose.reward[0] > strict.reward[0]
    assert loose.reward[0] >= loose.reward[1] - 1e-14
    np.testing.assert_allclose(loose.gap, loose.bound - loose.reward, atol=1e-13)


def test_a_reducible_chain_follows_its_start():
    arm = lj.Arm.from_matrices(np.eye(2), [[0, 1], [1, 0]], [0, 0], [1, 3])
    bandit, policy = lj.Bandit(arm, 0.5), priority([1, 0])
    for start in "0", "1":  # one arm ends up resting in state 1, and the other alternates
        assert solved(bandit, policy, 2, start=start).reward == pytest.approx(1)


def test_elimination_keeps_tiny_probabilities():
    up, size = 0.1, 200
    chain = np.diag(np.full(size - 1, up), 1) + np.diag(np.full(size - 1, 0.5), -1)
    expected = 0.8 * 0.2 ** np.arange(size)
    np.testing.assert_allclose(stationary(chain + np.diag(1 - chain.sum(1))), expected, 1e-12)


def test_past_its_size_it_names_another_engine():
    for policy, n_arms in ("lip", 100), ("optimal", 50), ("lip", 10**9):
        with pytest.raises(lj.LipjaxError, match="engine 'counts'"):
            solved(lj.load("nonindexable"), policy, n_arms)
    with pytest.raises(lj.LipjaxError, match="needs a priority policy"):
        solved(lj.load("cycle"), "ftva", 10)


@pytest.mark.filterwarnings("ignore::lipjax.LipjaxWarning")
def test_a_penalty_that_is_never_paid_does_not_change_the_optimum():
    wear = [[0.2, 0.8, 0], [0, 0.2, 0.8], [0, 0, 1]]

    def gap(penalty):
        arm = lj.Arm.from_matrices(wear, [[1, 0, 0]] * 3, [0, 0, -2], [-penalty, -2, -34])
        return float(solved(lj.Bandit(arm, 1 / 3, at_most=True), "optimal", 6).gap)

    assert gap(1e18) == pytest.approx(gap(1e3), rel=1e-9)


@pytest.mark.filterwarnings("ignore:all policies tie")
@pytest.mark.parametrize("n_arms", [20, 23, 10**6])
@pytest.mark.parametrize("optimal", [False, True])
def test_a_refusal_names_the_largest_size_that_fits(n_arms, optimal):
    bandit = lj.Bandit(lj.Arm(np.full((5, 2, 5), 0.2), np.arange(5)), 0.35)
    with pytest.raises(lj.LipjaxError, match="the largest that fits is") as refusal:
        check_size(Problem.of(bandit, n_arms), optimal)
    largest = int(str(refusal.value).split()[-1])
    check_size(Problem.of(bandit, largest), optimal)
    with pytest.raises(lj.LipjaxError, match=f"at N = {largest + 1} "):
        check_size(Problem.of(bandit, largest + 1), optimal)
