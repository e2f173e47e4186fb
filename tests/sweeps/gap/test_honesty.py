"""Error bars on slow chains, among several attractors, and where rare losses dominate."""

import json
import re

import numpy as np
import pytest
from scipy import stats

import lipjax as lj
from lipjax.estimates import run_lengths
from lipjax.policies import Problem, get
from lipjax.sweeps.gap import long_run
from lipjax.sweeps.gap.options import Options
from tests import plain

quietly = pytest.mark.filterwarnings("ignore::lipjax.LipjaxWarning")


def machine(rate):
    """It fails at this rate, and is repaired at four times the rate while it is active."""
    working = [1 - rate, rate]
    passive, active = [working, [0, 1]], [working, [4 * rate, 1 - 4 * rate]]
    return lj.Bandit(lj.Arm.from_matrices(passive, active, [1, 0], [1, 0]), 0.222)


def machine_gap(n_arms):
    """As the rate falls, the number of broken machines becomes a birth-death chain."""
    broken = np.arange(n_arms + 1)
    repairs = 4 * np.minimum(broken[1:], machine(0.1).n_active(n_arms))
    logs = np.append(0, np.log((n_arms - broken[:-1]) / repairs).cumsum())
    law = np.exp(logs - logs.max())
    return law @ broken / law.sum() / n_arms - 0.2


def ages(count, success=0.8):
    older = np.eye(count)[np.minimum(np.arange(count) + 1, count - 1)]
    probed = (1 - success) * older + success * np.eye(count)[0]
    cost = np.exp(np.arange(1, count + 1) / 2)
    return lj.Bandit(lj.Arm.from_matrices(older, probed, -cost, -cost), 0.3)


def row(bandit, n_arms, policy="lip", **options):
    options = {"engine": "counts", "mean_field": False} | options
    return lj.sweep(bandit, policy, n_arms, **options).squeeze()


def misses(found, truth):
    """Whether a row claims, at 95% and with no warning, something that is not so."""
    if found.warning != "":
        return False
    if np.isnan(found.gap):
        return not truth <= found.gap_upper
    return abs(found.gap - truth) > stats.t.ppf(0.975, found.seeds - 1) * found.gap_se


@pytest.mark.parametrize("policy", ["lip", "ftva"])
def test_the_mixing_time_follows_the_spectral_radius(policy):
    problem = Problem.of(machine(1e-5), 3000)
    found = run_lengths.mixing(get(policy), problem, "stationary")
    assert found.slowest == pytest.approx(20_000, rel=0.1)
    assert run_lengths.mixing_time(get(policy), problem, "stationary") >= 2 * found.slowest
    assert run_lengths.mixing_time(get(policy), problem, "1") > 5 * found.slowest


def test_a_slow_chain_gets_a_burn_in_and_a_bound_that_holds():
    found = row(machine(1e-5), 3000, steps=1000)
    assert (found.burn_in > 39_000, found.warning) == (True, "")
    assert found.gap_upper > machine_gap(3000) == pytest.approx(3.008e-6, rel=1e-3)


@pytest.mark.parametrize(("rate", "burn_in"), [(1e-9, None), (1e-5, 100)])
def test_a_run_that_cannot_mix_gives_no_bound(rate, burn_in):
    with pytest.warns(lj.LipjaxWarning, match="relaxation time is about .* no bound"):
        found = row(machine(rate), 3000, steps=1000, burn_in=burn_in)
    assert "too short to mix" in found.warning.item()
    assert np.isnan(found.gap_upper)


def test_auto_avoids_an_engine_that_would_round_rare_moves():
    rng = np.random.default_rng(0)
    moves = rng.dirichlet(np.ones(20), (20, 2))
    for rate, engine in (1, "arms"), (1e-9, "counts"):
        arm = lj.Arm(rate * moves + (1 - rate) * np.eye(20)[:, None], rng.random((20, 2)))
        assert (
            long_run.GapCell.plan(lj.Bandit(arm, 0.3), get("lip"), 50, Options()).engine.name
            == engine
        )


def test_the_arms_engine_says_when_its_rounding_shows():
    """A crash once in 1e10 steps rounds to none, and costs 1e9 steps' reward."""
    moves = [[0.5, 0.5 - 1e-10, 1e-10], [0.5, 0.5, 0], [1, 0, 0]]
    arm = lj.Arm.from_matrices(moves, moves, [0, 0, -1e9], [0, 1, -1e9])
    with pytest.warns(lj.LipjaxWarning, match="rounds probabilities"):
        row(lj.Bandit(arm, 0.5), 20, engine="arms", steps=1000)


def test_a_start_that_still_shows_parts_the_gap_from_the_rewards():
    with pytest.warns(lj.LipjaxWarning) as caught:
        found = row(lj.load("nonindexable"), 10**6, steps=1000, burn_in=0, start="0")
    assert any("bound − reward is" in str(warning.message) for warning in caught)
    assert "gap is not bound − reward" in found.warning.item()


@quietly
@pytest.mark.long
def test_rare_and_costly_states_leave_no_bound():
    """Under `random` the mean cost is 1e10, and nearly all of it is paid at the last ages."""
    found = row(ages(100), 100, "random", engine="arms", steps=2000)
    assert "rare losses dominate" in found.warning.item()
    assert np.isnan(found.gap_upper)


@quietly
@pytest.mark.long
def test_a_run_does_not_stop_before_it_has_seen_a_rare_and_costly_state():
    """`random` serves half of each state, where the bound serves the best half of all arms."""
    chances = [[0.5, 0.5 - 1e-5, 1e-5]] * 3
    bandit = lj.Bandit(lj.Arm.from_matrices(chances, chances, [0, 0, -1e4], [2, 1, 0]), 0.5)
    truth = (1 - 2e-5) - (1.5 - 1e-5 - 0.1) / 2
    for options in {}, {"rtol": 0.02}:
        found = row(bandit, 10, "random", **options)
        assert found.warning == ""
        assert abs(found.gap - truth) < 3 * found.gap_se
    assert row(bandit, 10, "random", steps=20).warning == "rare losses unseen"


@pytest.mark.long
def test_exponential_costs_give_one_consistent_row():
    found = row(ages(50), 1000)
    assert found.warning == ""
    assert found.gap == pytest.approx(1.4e-3, rel=0.1)
    assert plain.agrees(found.reward, found.reward_se, -4.5931145088 - found.gap, found.gap_se)


def test_each_basin_gets_its_own_gap():
    bandit = lj.load("nonindexable", 0.4)
    with pytest.warns(lj.LipjaxWarning, match="too few passages"):
        found = row(bandit, 10**6, steps=200)
    limits = sorted(lj.check_attractor(bandit, starts=50).to_dataframe().gap)
    stated = re.findall(r"(\S+) ±", found.warning.item())
    assert [float(gap) for gap in stated] == pytest.approx(limits, rel=1e-3)
    assert np.isnan([found.gap, found.gap_se, found.reward, found.reward_se]).all()
    assert found.gap_upper == pytest.approx(limits[1], rel=1e-3)


def test_basins_that_mix_get_one_gap():
    bandit = lj.load("nonindexable", 0.4)
    found = row(bandit, 20)
    assert found.warning == ""
    assert plain.agrees(found.gap, found.gap_se, row(bandit, 20, engine="exact").gap)


def test_a_named_start_is_kept_and_warned_of():
    with pytest.warns(lj.LipjaxWarning, match="hold for that start"):
        found = row(lj.load("nonindexable", 0.4), 10**6, steps=200, start="0")
    assert found.gap == pytest.approx(2.694e-3, rel=1e-3)


@quietly
def test_rows_with_warnings_stay_out_of_the_fit():
    found = row(lj.load("nonindexable", 0.4), [10**4, 10**5, 10**6], steps=200, start="0")
    assert np.ptp(found.gap.values) < 0.01 * found.gap.min()
    assert found.fit == "undetermined"


@quietly
@pytest.mark.long
def test_the_limit_is_that_of_the_basin_which_holds_the_long_run():
    found = lj.sweep(lj.load("nonindexable", 0.4), "lip", 5).squeeze()
    assert found.mean_field_gap == pytest.approx(2.694e-3, rel=1e-3)


@pytest.mark.long
def test_clocks_earn_the_bound_and_no_more():
    older, reset = np.eye(12)[np.minimum(np.arange(12) + 1, 11)], np.eye(12)[[0] * 12]
    costs = (weight * np.arange(1.0, 13) for weight in (1, 4))
    bandit = lj.Bandit([lj.Arm.from_matrices(older, reset, -c, -c) for c in costs], 0.3)
    found = row(bandit, 100, steps=1001, mean_field=True)
    assert found.mean_field_reward == pytest.approx(-5.1, abs=1e-12)
    assert (found.mean_field_gap, found.warning) == (0, "")


@pytest.mark.long
def test_the_warnings_of_relax_are_stored(cli, tmp_path):
    rewards = [1, 0]
    arm = lj.Arm.from_matrices([[0.8, 0.2], [0, 1]], [[0.95, 0.05], [0, 1]], rewards, rewards)
    lj.save(lj.Bandit(arm, 0.3), tmp_path / "dying.json")
    with pytest.warns(lj.LipjaxWarning, match="tie") as caught:
        lj.relax(lj.Bandit(arm, 0.3))
    arguments = "--policy", "random", "--n", "10,1e4", "--out", tmp_path, "--json"
    found = cli("sweep", tmp_path / "dying.json", *arguments).json
    assert [own["gap"] for own in found["rows"]] == [0, 0]
    assert found["policies"][0]["verdict"] == "proved"
    (stored,) = lj.sweeps.open_results(tmp_path).values()
    assert found["warnings"] == json.loads(stored.attrs["notes"]) == [str(caught[0].message)]


def test_a_run_of_no_given_length_stops_at_one_percent():
    early, late = (row(lj.load("nonindexable", 0.5), n) for n in (100, 10_000))
    assert (early.stopped, late.stopped, late.steps) == ("rtol", "steps", 100_000)
    assert 0.006 < early.gap_se / early.gap <= 0.01


def test_a_tolerance_that_few_seeds_meet_is_warned_of():
    bandit = lj.load("nonindexable", 0.5)
    with pytest.warns(lj.LipjaxWarning, match="from only 3 replicates"):
        found = row(bandit, 100, seeds=3, rtol=0.05)
    assert (found.stopped, found.warning) == ("rtol", "error may be too small")
    assert row(bandit, 100, seeds=3, steps=500).warning == ""
    assert row(bandit, 100, seeds=8, rtol=0.05).warning == ""


def test_the_duration_grows_with_the_work_and_names_it():
    def duration(bandit, policy, n_arms, **options):
        return long_run.GapCell.plan(bandit, get(policy), n_arms, Options(**options)).duration()

    bandit = lj.load("nonindexable")
    short, long = (duration(bandit, "id", 10**6, steps=n, burn_in=0) for n in (100, 10_000))
    assert long.seconds == pytest.approx(100 * short.seconds)
    assert "1,000,000 arms" in long.cause
    assert "mixes slowly" in duration(machine(1e-5), "id", 10**6, steps=100).cause


@quietly
@pytest.mark.long
@pytest.mark.parametrize("seeds", [8, 32])
def test_intervals_that_stop_early_still_cover(seeds):
    bandit = lj.load("nonindexable", 0.5)
    exact = row(bandit, 20, engine="exact").gap.item()
    found = [row(bandit, 20, seed=seed, seeds=seeds) for seed in range(200)]
    assert sum(own.stopped == "rtol" for own in found) > 190
    assert row(bandit, 20, seeds=4).stopped == "steps"  # so few would miss one time in eight
    assert sum(misses(own, exact) for own in found) <= 10 + 3 * np.sqrt(200 * 0.05 * 0.95)
    assert sum(own.warning != "" for own in found) <= 3


@quietly
@pytest.mark.long
def test_intervals_cover_on_a_machine():
    truth = row(machine(1e-3), 1000, engine="exact").gap.item()
    found = [row(machine(1e-3), 1000, seed=seed, steps=20_000) for seed in range(100)]
    assert sum(misses(own, truth) for own in found) <= 10
    assert sum(own.gap > 0 and own.warning == "" for own in found) >= 95
