"""The relaxation with one subsidy a step, the discounted Whittle index, and today's schedule."""

import numpy as np
import pandas as pd
import pytest

import lipjax as lj
from lipjax.solve import memo
from lipjax.solve.horizon import interior_point
from tests.solve.horizon import reference


@pytest.mark.parametrize(
    ("bandit", "bound", "digits"),
    [
        (lj.models.nonindexable(0.5).replace(horizon=10), 0.3456983900, 1e-10),
        (lj.models.nonindexable(0.5).replace(discount=0.9), 0.3409670635, 1e-10),
        (reference.degenerate(), 35 / 92, 1e-13),
        (lj.models.bernoulli(), 3.516196286503916 / 15, 1e-13),  # Zhang and Frazier's
    ],
)
def test_known_bounds(bandit, bound, digits):
    assert lj.relax(bandit).bound == pytest.approx(bound, abs=digits)


@pytest.mark.parametrize("method", ["interior point", "simplex"])
@pytest.mark.parametrize("at_most", [False, True])
def test_bounds_match_a_linear_programme(at_most, method, monkeypatch):
    if method == "simplex":
        monkeypatch.setattr(interior_point, "QUICK_WORK", 0)
    memo.forget()
    for seed in range(25):
        aim = {"horizon": 1 + seed % 12, "discount": [None, 0.8][seed % 2]}
        bandit = reference.small(seed, (2, 3, 4), at_most=at_most, **aim)
        found = lj.relax(bandit)
        assert found.bound == pytest.approx(reference.programme(bandit), abs=1e-9)
        assert (found.flat_occupation * bandit.rewards).sum() == pytest.approx(
            found.bound, abs=1e-9
        )
        unused = bandit.budget - found.plan[..., 1].sum(axis=1)
        assert unused.min() > -1e-9
        assert np.abs(unused * (found.subsidies if at_most else 1)).max() < 1e-9
        paid = (1 - bandit.budget) * found.weights @ found.subsidies
        assert bandit.shares @ found.gain - paid == pytest.approx(found.bound)
    memo.forget()


@pytest.mark.parametrize("model", ["cycle", "mentoring"])
def test_both_methods_agree_on_unstable_and_slow_arms(model, monkeypatch):
    bandit = lj.load(model, discount=0.9)
    first = lj.relax(bandit).bound
    monkeypatch.setattr(interior_point, "QUICK_WORK", 0)
    memo.forget()
    assert lj.relax(bandit).bound == pytest.approx(first, abs=1e-10)
    memo.forget()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("scale", "shift", "penalty"), [(1e-9, 0, 0), (1e9, 0, 0), (1, 1e6, 0), (1, 0, 1e12)]
)
def test_the_bound_follows_the_rewards_units(scale, shift, penalty):
    (arm,) = lj.models.cycle().arms
    transitions, rewards = np.zeros((4, 2, 4)), np.full((4, 2), shift - penalty, float)
    transitions[:3, :, :3], transitions[3, :, 0] = arm.transitions, 1
    rewards[:3] = scale * arm.rewards + shift
    other = lj.Arm(transitions, rewards, initial=[1 / 3, 1 / 3, 1 / 3, 0])
    found, plain = (lj.relax(lj.Bandit(own, 0.4, horizon=20)) for own in (other, arm))
    assert (found.bound - shift) / scale == pytest.approx(plain.bound, abs=1e-9)
    assert ((found.step_index[:, :3] == 0) == (plain.step_index == 0)).all()


def test_a_large_discount_nears_the_long_run():
    bandit = lj.models.nonindexable()
    found, endless = lj.relax(bandit.replace(discount=0.99)), lj.relax(bandit)
    assert found.bound == pytest.approx(endless.bound, rel=0.01)
    assert found.step_index[100] == pytest.approx(endless.flat_index, abs=0.01)


def test_degeneracy():
    assert lj.relax(reference.degenerate()).degenerate_steps.tolist() == [1]
    assert not len(lj.relax(lj.models.bernoulli()).degenerate_steps)


@pytest.mark.parametrize(
    ("model", "index"),
    [
        ("circulant", [-0.45, 0.45, 0.891089, -0.891089]),
        ("restart-5", [-0.9, -0.7371, -0.537346, -0.318825, -0.093914]),
    ],
)
def test_known_discounted_indices(model, index):
    assert lj.whittle_index(lj.load(model).arms[0], 0.9).index == pytest.approx(index, abs=1e-6)
    assert lj.whittle_index(lj.load(model, discount=0.9))[0].index == pytest.approx(index, abs=1e-6)


def _rested(arm):
    size = arm.n_states
    return lj.Arm.from_matrices(
        np.eye(size), arm.transitions[:, 1], np.zeros(size), arm.rewards[:, 1]
    )


@pytest.mark.parametrize("discount", [0.5, 0.9, 0.999])
def test_discounted_and_gittins_indices_match_the_peer(discount):
    with np.errstate():
        import markovianbandit
    arms = [lj.models.random_arm(3 + seed % 5, seed, 0.15) for seed in range(60)]
    arms += [lj.models.random_arm(100), *lj.models.nonindexable().arms]
    arms += [*map(_rested, arms[::4]), *lj.models.bernoulli(horizon=6).arms]
    found = lj.whittle_index(lj.Bandit(arms, 0.5), discount)
    for arm, own in zip(arms, found, strict=True):
        p, r = arm.transitions.copy(), arm.rewards.copy()
        peer = markovianbandit.restless_bandit_from_P0P1_R0R1(p[:, 0], p[:, 1], r[:, 0], r[:, 1])
        assert own.indexable == peer.is_indexable(discount)
        if own.indexable:
            assert own.index == pytest.approx(
                peer.whittle_indices(discount=discount), rel=1e-8, abs=1e-8
            )
    assert discount < 0.99 or not all(own.indexable for own in found)


def test_the_whittle_index_says_that_it_knows_no_horizon():
    with pytest.warns(lj.LipjaxWarning, match="knows no horizon"):
        lj.whittle_index(lj.load("circulant", horizon=5))


def _cohort(count):
    """Distinct people who may drop out for good."""
    rng = np.random.default_rng(0)
    transitions = np.zeros((count, 3, 2, 3))
    transitions[:, 1:, :, 1:] = rng.dirichlet([1, 1], (count, 2, 2))
    transitions *= rng.uniform(0.9, 1, (count, 1, 1, 1))
    transitions[..., 0] = 1 - transitions.sum(axis=3)
    arms = lj.Arm.batch(transitions, [0, 0, 1], names=range(count), order="arm,state,action,next")
    return arms, pd.DataFrame({"id": range(count), "state": rng.integers(3, size=count)})


@pytest.mark.filterwarnings("error")
def test_a_large_cohort_is_scheduled_by_the_whittle_index():
    arms, today = _cohort(3000)
    bandit = lj.Bandit(arms, 0.01)
    with pytest.raises(lj.LipjaxError, match=r"its limit is .* --policy whittle"):
        lj.schedule(bandit, today, discount=0.99)
    with pytest.raises(lj.LipjaxError, match=r"limit on work.* --policy whittle"):
        lj.schedule(lj.Bandit(arms[:70], 0.1), today[:70], discount=0.99)
    chosen = lj.schedule(bandit, today, policy="whittle", discount=0.99)
    found = lj.whittle_index(bandit, 0.99)
    index = np.array([own.index[x] for own, x in zip(found, today.state, strict=True)])
    assert chosen.id.astype(int).tolist() == np.argsort(-index)[:30].tolist()


@pytest.mark.parametrize("at_most", [False, True])
def test_lip_schedules_the_first_step_of_the_plan(at_most):
    bandit = lj.load("bernoulli", horizon=4, at_most=at_most)
    states = ["W0L0"] * 10 + ["W1L0"] * 5 + ["W0L1"] * 5 + ["W1L1"] * 10
    today = {"id": range(30), "state": states}
    counts = np.array([states.count(label) for label in bandit.arms[0].states])
    for horizon in 1, 3:
        chosen = lj.schedule(bandit, today, 12, horizon=horizon).state.tolist()
        plan = lj.relax(bandit.replace(budget=0.4, horizon=horizon).started(counts)).plan[0, :, 1]
        served = [chosen.count(label) for label in bandit.arms[0].states]
        assert len(chosen) == 12
        assert served == pytest.approx(30 * plan, abs=0.999)


def test_the_command_line(cli):
    found = cli("index", "circulant", "--discount", 0.9, "--json").json
    assert len(found["subsidies"]) == 219 and found["subsidy"] == found["subsidies"][0]
    assert found["types"][0]["whittle"][0] == pytest.approx(-0.45)
    assert "budget 0.2, horizon 4" in cli("index", "circulant", "--horizon", 4).out
    assert "subsidies" not in cli("index", "circulant", "--json").json
    assert "its limit is 25,000" in cli("index", "cycle", "--discount", 0.99999).err
