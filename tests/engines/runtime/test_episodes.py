"""Sweeps under a horizon or a discount."""

import jax.numpy as jnp
import numpy as np
import pytest

import lipjax as lj
from lipjax.batch.plan import finish
from lipjax.policies import Policy
from lipjax.sweeps.gap.episodic import EpisodeCell
from lipjax.sweeps.gap.options import Options
from tests.solve.horizon import reference

pytestmark = pytest.mark.filterwarnings("ignore:.*knows no horizon")


def one(bandit, policy, n_arms, **options):
    return lj.sweep(bandit, policy, n_arms, **options).squeeze(["policy", "n_arms"])


@pytest.mark.parametrize(
    "seed", [0, 3, *(pytest.param(seed, marks=pytest.mark.long) for seed in (1, 2, *range(4, 12)))]
)
def test_the_exact_engine_matches_a_programme_over_all_arms(seed):
    aim = {"horizon": 4, "discount": [None, 0.7][seed // 2 % 2]}
    bandit = reference.small(seed, at_most=bool(seed % 2), **aim)
    found = lj.sweep(bandit, ["optimal", "lip"], 5, engine="exact").squeeze("n_arms")
    rule = reference.lip(lj.relax(bandit.at_size(5)), 5, 2)
    rewards = [reference.over_all_arms(bandit, 5, choose) for choose in (None, rule)]
    assert found.reward.values == pytest.approx(rewards, abs=1e-12)
    assert found.gap.values == pytest.approx(found.bound.values - rewards, abs=1e-10)
    assert (found.loss * found.weight).sum("time").values == pytest.approx(found.gap.values)


@pytest.mark.parametrize(
    ("engine", "policy"),
    [("counts", "lip")]
    + [
        pytest.param(engine, policy, marks=pytest.mark.long)
        for engine, policies in [
            ("arms", "lip whittle myopic random lp-update"),
            ("counts", "whittle myopic random lp-update"),
        ]
        for policy in policies.split()
    ],
)
def test_the_simulators_match_the_exact_engine(engine, policy):
    bandit = reference.small(3, (2, 2), horizon=4, discount=0.9, at_most=engine == "counts")
    exact = one(bandit, policy, 7, engine="exact")
    found = one(bandit, policy, 7, engine=engine, seeds=4000, max_steps=4)
    assert found.seeds == 4000 and found.warning == "" and exact.gap > 0
    assert abs(found.gap - exact.gap) < 4 * found.gap_se
    assert abs(found.reward - exact.reward) < 4 * found.reward_se
    assert (abs(found.loss - exact.loss) <= 4 * found.loss_se + 1e-12).all()


@pytest.mark.long
def test_a_degenerate_plan_has_a_gap_of_one_over_root_n():
    found = lj.sweep(reference.degenerate(), "lip", [100, 10**4, 10**6], rtol=0.01).squeeze()
    assert found.degenerate.all() and (found.degenerate_step == 1).all()
    assert found.gap.values == pytest.approx([6.32e-3, 7.98e-4, 8.01e-5], rel=0.04)
    assert (found.gap_se <= 0.01 * found.gap).all() and found.seeds[-1] > 1000


@pytest.mark.long
@pytest.mark.parametrize(
    ("aim", "gap", "error"), [({"horizon": 10}, 1.329e-3, 6e-6), ({"discount": 0.9}, 8.96e-4, 7e-6)]
)
def test_known_gaps(aim, gap, error):
    found = one(lj.load("nonindexable", 0.5, **aim), "lip", 600, rtol=0.005)
    assert abs(found.gap - gap) < 4 * np.hypot(found.gap_se, error)


@pytest.mark.long
def test_zhang_and_fraziers_reward():
    found = one(lj.models.bernoulli(), "lip", 150, engine="counts")
    assert not found.degenerate
    assert abs((found.bound - found.gap) * 150 * 15 - 526.616) < 0.13


@pytest.mark.long
def test_an_unseen_loss_is_not_called_zero():
    found = one(lj.load("nonindexable", 0.2, horizon=3), "lip", 10**9, max_steps=100)
    assert not found.degenerate and np.isnan(found.gap) and 0 < found.gap_upper < 1e-6
    assert one(lj.load("nonindexable", horizon=1), "lip", 10**9).gap == 0


@pytest.mark.long
def test_a_policy_can_learn_the_step():
    """Arms take turns, by `at_step` or by counting in the policy's memory."""

    def turn(time, states):
        return jnp.arange(len(states)) % 2 == time % 2

    told = Policy(
        "told",
        lambda problem: (),
        lambda time, key, memory, states: (memory, turn(time, states)),
        at_step=lambda params, time: time,
    )
    counting = Policy(
        "counting",
        lambda problem: (),
        lambda params, key, time, states: (time + 1, turn(time, states)),
        init=lambda params, key, states: jnp.int32(0),
    )
    (arm,) = lj.models.nonindexable().arms
    found = lj.sweep(lj.Bandit(arm, 0.5, horizon=3), [told, counting], 4, start="1", seeds=2000)
    reward = reference.over_all_arms(
        lj.Bandit(lj.Arm(arm.transitions, arm.rewards, initial=[0, 1, 0]), 0.5, horizon=3),
        4,
        lambda step, states: [int(k % 2 == step % 2) for k in range(4)],
    )
    assert (abs(found.reward - reward) < 4 * found.reward_se).all()
    greedy = told._replace(step=lambda time, key, memory, states: (memory, states >= 0))
    with pytest.raises(lj.LipjaxError, match="broke the budget"):
        lj.sweep(lj.Bandit(arm, 0.5, horizon=3), greedy, 4)


def test_a_trajectory_is_one_episode():
    bandit = reference.small(3, horizon=5, discount=0.8)
    run = lj.simulate(bandit, "lip", 40, seeds=500, follow=3)
    assert run.sizes["time"] == 5 and run.attrs["criterion"] == "horizon 5, discount 0.8"
    assert (run["count"][:, 0] == bandit.at_size(40).initial_counts(40)).all()
    both = ((run.reward + run.loss) * run.weight).sum("time")
    assert abs(both.mean() - run.bound) < 4 * both.std() / 500**0.5
    assert (bandit.type_of[run.arm_state[0, 0]].astype(str) == run.arm_type).all()


@pytest.mark.long
def test_a_sure_loss_does_not_hide_a_rare_one():
    """Every episode loses at step 0, and one in a hundred or so loses far more later."""
    moves = [[1, 0, 0], [0, 0.9995, 0.0005], [0, 0, 1]]
    arm = lj.Arm.from_matrices(moves, moves, [0, 0, 0], [2, 1, 100])
    bandit = lj.Bandit(arm, 0.5, horizon=4).started(np.array([1, 1, 0]))
    policy = lj.policies.priority(order=[1, 0, 2])
    exact = one(bandit, policy, 10, engine="exact").gap
    for seed in range(8):
        found = one(bandit, policy, 10, engine="counts", seed=seed)
        assert abs(found.gap - exact) < 4 * found.gap_se and found.warning == ""


def test_a_cut_off_that_shows_is_warned_of():
    ages = np.arange(16)
    older = np.eye(len(ages))[np.minimum(ages + 1, ages[-1])]
    arm = lj.Arm.from_matrices(older, older, -(10.0**ages), -(10.0**ages))
    bandit = lj.Bandit(arm, 0.5, discount=0.15)
    with pytest.warns(lj.LipjaxWarning, match="only the first 13 steps"):
        assert one(bandit, "myopic", 2, start="0", engine="exact").warning == "cut off too soon"
    with pytest.warns(lj.LipjaxWarning, match="only the first 13 steps"):
        lj.relax(bandit.started(np.eye(len(ages), dtype=int)[0]))
    assert one(bandit.replace(horizon=13), "myopic", 2, start="0", engine="exact").warning == ""


def test_an_interrupted_cell_resumes_to_the_same_result():
    options = Options(engine="counts", rtol=0.05)
    cell = EpisodeCell.plan(reference.degenerate(), lj.policies.get("lip"), 10**4, options)
    work = cell.run(None)
    saved = [next(work) for _ in range(3)][-1].snapshot()
    assert finish(cell.run(saved)).identical(finish(work))


def test_a_cohort_of_single_arms_is_simulated_from_the_start_of_its_bound():
    moves = [np.eye(2), [[0, 1], [0, 1]]]
    arms = [lj.Arm.from_matrices(*moves, [0, 1], [-k / 1000, 1]) for k in range(20)]
    bandit = lj.Bandit(arms, 0.1, horizon=2).started(np.tile([0.7, 0.3], 20))
    run = lj.simulate(bandit, "lip", 20, engine="arms")
    assert run["count"][0, 0, 1::2].sum() == 6
    assert run.reward.mean().item() == pytest.approx(run.bound.item())
    assert run.bound.item() == pytest.approx((6 + 8) / 40, abs=1e-3)
