import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import lipjax as lj
from experiments import logs as made
from lipjax import estimate
from lipjax.cohorts import empirical_bayes

pytestmark = pytest.mark.filterwarnings("ignore::lipjax.LipjaxWarning")
P = np.array([[[0.9, 0.1], [0.3, 0.7]], [[0.4, 0.6], [0.2, 0.8]]])  # [state, action, next]


def counted(each=10):
    lines = [(x, u, y, x, round(each * p)) for (x, u, y), p in np.ndenumerate(P)]
    return pd.DataFrame(lines, columns=["state", "action", "next_state", "reward", "count"])


def one_a_row():
    return counted().loc[lambda log: log.index.repeat(log["count"])].drop(columns="count")


def test_the_command(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    one_a_row().drop(columns="reward").to_csv("log.csv", index=False)
    line = ["estimate", "log.csv", "--budget", 0.3, "--smoothing", 0, "--rewards", "0=0,1=1"]
    found = cli(*line, "--save", "model.json", "--json").json
    (own,) = found["types"]
    assert (found["bound"], own["whittle"]) == (pytest.approx(0.56), pytest.approx([1.2, 2 / 9]))
    assert (own.pop("observations"), own.pop("unseen")) == ([[10, 10], [10, 10]], [])
    assert min(own.pop("lagrangian_se")) > 0
    assert found.pop("expected").keys() == {"reward", "reward_se", "random_reward"}
    assert found == cli("index", "model.json", "--json").json
    assert "40 transitions" in cli(*line, "--out", "results").out
    for flags, message in (
        ("--rewards 0,1", "STATE=REWARD"),
        ("--period often", "must be a number above 0"),
        ("--save log.csv", "the log itself"),
        ("--per-arm", "needs a column 'id'"),
        ("--smoothing -1", "from 0 up"),
    ):
        outcome = cli(*line, *flags.split())
        assert outcome.code == 2 and message in outcome.err


def test_the_prior_and_unseen_pairs():
    log = counted().query("not (state == 1 and action == 1)")
    log.loc[8] = 0, 0, 2, 0, 2  # a state that is only ever reached
    listed = r"3 of 6 pairs .*\(1, active\), \(2, passive\), \(2, active\)"
    with pytest.warns(lj.LipjaxWarning, match=listed):
        model = estimate(log, 0.3, smoothing=3)
    (arm,) = model.arms
    assert model.unseen == ([("1", 1), ("2", 0), ("2", 1)],)
    np.testing.assert_allclose(arm.transitions[0, 0], np.array([10, 2, 3]) / 15)
    np.testing.assert_allclose(arm.transitions[1], np.array([[5, 7, 1]] * 2) / 13)
    np.testing.assert_allclose(arm.transitions[2], 1 / 3)
    np.testing.assert_allclose(arm.rewards, [[0, 0], [1, 1], [10 / 32, 10 / 32]])
    (plain,) = estimate(log, 0.3, smoothing=0).arms
    np.testing.assert_allclose(plain.transitions[1:], [[[0.4, 0.6, 0]] * 2, [[0, 0, 1]] * 2])


def test_types_and_the_order_of_rows():
    rng, arms = np.random.default_rng(0), [lj.models.random_arm(size, 1) for size in (3, 2)]
    parts = [
        made.simulated([arm] * count, 30, rng) for arm, count in zip(arms, (6, 2), strict=True)
    ]
    log = pd.concat([parts[0].assign(type="old"), parts[1].assign(type="new", id=parts[1].id + 6)])
    model = estimate(log, 0.3)
    assert [(arm.name, arm.n_states) for arm in model.arms] == [("new", 2), ("old", 3)]
    assert model.shares.tolist() == [0.25, 0.75]
    np.testing.assert_array_equal(model.arms[1].rewards, arms[0].rewards)
    np.testing.assert_array_equal(
        model.arms[0].transitions, estimate(parts[1], 0.3).arms[0].transitions
    )
    again = estimate(log[::-1], 0.3)
    assert again == model
    np.testing.assert_array_equal(again.lagrangian_se[1], model.lagrangian_se[1])
    each = estimate(log, 0.3, per_arm=True)
    assert [arm.n_states for arm in each.arms] == [3] * 6 + [2] * 2
    np.testing.assert_array_equal(sum(each.observations[:6]), model.observations[1])


@pytest.mark.parametrize("paid_for", ["state", "next_state"])
def test_standard_errors_match_the_delta_method(paid_for):
    def index(p):
        r = p[..., 1] if paid_for == "next_state" else [[0, 0], [1, 1]]
        return lj.relax(lj.Bandit(lj.Arm(p, r), 0.3)).flat_index

    each, variance = 10_000, 0
    for x, u in np.ndindex(2, 2):
        nudged = P.copy()
        nudged[x, u] += 1e-6, -1e-6
        variance += ((index(nudged) - index(P)) / 1e-6) ** 2 * P[x, u].prod() / each
    log = counted(each).assign(reward=lambda log: log[paid_for])
    with warnings.catch_warnings(action="error"):
        (error,) = estimate(log, 0.3).lagrangian_se
    np.testing.assert_allclose(error, np.sqrt(variance), rtol=4 / np.sqrt(2 * 100), atol=1e-9)


def test_it_says_when_the_order_is_open():
    with pytest.warns(lj.LipjaxWarning, match="cannot settle the order .* '0' over '1'"):
        estimate(one_a_row(), 0.3)


def test_shrinkage_matches_the_beta_binomial_fit():
    rng = np.random.default_rng(0)
    tries = rng.integers(2, 12, 600)
    hits = rng.binomial(tries, rng.beta(2, 4, 600))
    lines = [
        (k, 0, 1, y, n) for k in range(600) for y, n in enumerate([tries[k] - hits[k], hits[k]])
    ]
    log = pd.DataFrame(lines, columns=["id", "state", "action", "next_state", "count"])
    model = estimate(log, 0.3, per_arm=True, rewards={0: 0, 1: 1})
    a, b = optimize.fmin(lambda ab: -stats.betabinom.logpmf(hits, tries, *ab).sum(), [2, 4], disp=0)
    found = [arm.transitions[0, 1, 1] for arm in model.arms]
    np.testing.assert_allclose(found, (hits + a) / (tries + a + b), atol=0.005)


@pytest.mark.parametrize(("strength", "tries"), [(3, 1), (3, 10), (60, 4)])
def test_draws_for_each_id_allow_for_how_little_is_known_of_their_spread(strength, tries):
    rng, covered = np.random.default_rng(0), []
    for _ in range(10):
        truth = rng.beta(0.4 * strength, 0.6 * strength, 150)
        hits = rng.binomial(tries, truth)
        counts = np.zeros((150, 2, 2, 2))
        counts[:, 0, 1] = np.column_stack([tries - hits, hits])
        pooled = np.broadcast_to(counts[:, 0, 1].mean(axis=0) / tries, counts.shape)
        departures = empirical_bayes.of_transitions(counts, pooled)
        draws = [(pooled + departures.draw(rng))[:, 0, 1, 1] for _ in range(100)]
        low, high = np.quantile(draws, [0.025, 0.975], axis=0)
        covered.append(((low <= truth) & (truth <= high)).mean())
    assert np.mean(covered) > 0.9


@pytest.mark.parametrize("spread", [0, 2])
def test_rewards_are_shrunk_as_far_as_people_are_alike(spread):
    rng = np.random.default_rng(0)
    levels = spread * rng.normal(size=100)
    truth = [lj.Arm(P, np.full((2, 2), level)) for level in levels]
    model = estimate(made.simulated(truth, 40, rng, noise=1), 0.3, per_arm=True)
    often = np.array(model.observations) >= 5
    miss = (np.array([arm.rewards for arm in model.arms]) - levels[:, None, None])[often]
    assert np.sqrt((miss**2).mean()) < (1 / np.sqrt(5) if spread else 0.1)


def test_five_observations_give_a_sensible_arm_that_schedule_takes():
    log = made.simulated([lj.Arm(P, [[0, 0], [1, 1]])] * 60, 30, np.random.default_rng(0))
    unlucky = pd.DataFrame({"id": 60, "time": range(5), "state": 0, "action": 1, "reward": 0})
    model = estimate(pd.concat([log, unlucky]), 0.3, per_arm=True)
    np.testing.assert_allclose(model.arms[60].transitions, P, atol=0.1)
    assert model.unseen[60] == [("0", 0), ("1", 0), ("1", 1)]
    today = {"id": range(61), "state": [0] * 10 + [1] * 51}
    assert set(lj.schedule(model, today, 10)["state"]) == {"0"}


@pytest.mark.long
def test_intervals_cover_the_truth():
    bandit, n_ids, periods, noise = made.known_models()[1]
    assert 0.9 <= made.coverage(bandit, n_ids, periods, noise=noise).mean() <= 0.99


@pytest.mark.long
def test_a_schedule_for_each_person_earns_the_most():
    differing, alike = made.schedules(alike=False), made.schedules(alike=True)
    assert differing["per arm"] > max(differing["raw frequencies"], differing["pooled"])
    assert alike["per arm"] > alike["raw frequencies"]
