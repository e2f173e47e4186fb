"""Sweeps under a horizon or a discount."""

import jax.numpy as jnp
import numpy as np
import pytest

import lipjax as lj
from lipjax import meanfield
from lipjax.batch.plan import finish
from lipjax.policies import Policy
from lipjax.sweeps import open_results, table
from lipjax.sweeps.episodic import EpisodeCell
from lipjax.sweeps.options import Options
from lipjax.sweeps.records import criterion_of
from tests.horizons import reference
from tests.plain import ROOT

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
    [("counts", "lip"), ("counts", "lp-update")]
    + [
        pytest.param(engine, policy, marks=pytest.mark.long)
        for engine, policies in [
            ("arms", "lip whittle myopic random lp-update"),
            ("counts", "whittle myopic random"),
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
    found = one(lj.load("nonindexable", 0.4, horizon=3), "lip", 10**9, max_steps=100)
    assert np.isnan(found.gap) and 0 < found.gap_upper < 1e-6
    assert one(lj.load("nonindexable", horizon=1), "lip", 10**9).gap == 0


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


def test_an_interrupted_cell_resumes_to_the_same_result():
    options = Options(engine="counts", rtol=0.05)
    cell = EpisodeCell.plan(reference.degenerate(), lj.policies.get("lip"), 10**4, options)
    work = cell.run(None)
    saved = [next(work) for _ in range(3)][-1].snapshot()
    assert finish(cell.run(saved)).identical(finish(work))


def test_studies_and_stored_results_carry_the_criterion(tmp_path):
    models = ["cycle", {"name": "random", "n_states": 3}]
    entry = {"model": models, "budget": 0.4, "horizon": [2, 3], "discount": 0.5, "n_arms": 4}
    found = lj.run_study({"sweep": entry | {"policy": "myopic"}}, tmp_path)
    stored = open_results(tmp_path)
    assert sorted(criterion_of(x.attrs) for x in stored.values()) == [(2, 0.5)] * 2 + [(3, 0.5)] * 2
    for name, result in stored.items():
        assert result.equals(found[name])
        assert table(result).discount.tolist() == [0.5]
    gaps, losses = lj.plot.figure(result).axes
    assert "discount 0.5" in gaps.get_title() and "discount 0.5" in losses.get_title()
    assert losses.lines[0].get_ydata().sum() == pytest.approx(result.gap.item())


def test_results_of_the_first_release_are_for_the_long_run():
    for result in open_results(ROOT / "tests/sweeps/format-1").values():
        assert str(criterion_of(result.attrs)) == "average reward"


@pytest.mark.parametrize(
    "call",
    [
        lj.check_attractor,
        lj.gap_law,
        meanfield.scan_budgets,
        lambda bandit: meanfield.dependence(bandit, n_arms=10),
        lambda bandit: meanfield.path_distance(bandit, n_arms=10),
        lambda bandit: lj.learn(bandit, steps=10),
        lambda bandit: lj.sweep(bandit, engine="tilted"),
        lambda bandit: lj.sweep(bandit, "ftva"),
        lambda bandit: lj.sweep(bandit, "id"),
        lambda bandit: lj.simulate(bandit, "ftva"),
        lambda bandit: lj.run_study({"attractor": {"model": bandit}}),
        lambda bandit: lj.policies.get("lip").prepare(lj.policies.Problem.of(bandit, 10)),
    ],
)
@pytest.mark.parametrize("aim", [{"horizon": 3}, {"discount": 0.5}])
def test_what_needs_the_long_run_says_so(call, aim):
    with pytest.raises(lj.LipjaxError, match="is for the long-run average reward only"):
        call(lj.load("cycle", **aim))


def test_the_command_line(cli):
    sweep = "sweep", "cycle", "--horizon", 3, "--policy", "myopic", "--n", 5
    (row,) = cli(*sweep, "--json").json["rows"]
    assert row["horizon"] == 3 and row["degenerate"] in (True, False)
    text = cli(*sweep).out
    assert "budget 0.4, horizon 3" in text and "degenerate" in text
    for outcome in (
        cli(*sweep, "--burn-in", 5),
        cli(*sweep, "--start", "nowhere"),
        cli("law", "bernoulli"),
        cli("attractor", "cycle", "--discount", 0.9),
    ):
        assert outcome.code == 2 and outcome.err.count("\n") == 1
