"""Arms from features and histories, what they promise, and the cohort that they serve."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import lipjax as lj
from experiments import logs as made
from experiments import programmes
from lipjax.cohorts import empirical_bayes, ridge, single_subsidy
from lipjax.cohorts.design_matrix import TermKinds
from tests import plain

pytestmark = pytest.mark.filterwarnings("ignore::lipjax.LipjaxWarning")
STORED = Path(__file__).parent / "record-1"


@pytest.fixture(scope="module", autouse=True)
def _few_draws():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lipjax.cohorts.standard_errors._MOST_DRAWS", 5)
        yield


@pytest.fixture(scope="module")
def log():
    rng = np.random.default_rng(0)
    return programmes.log_of(programmes.logistic(600, rng), rng)


@pytest.fixture(scope="module")
def model(log):
    return lj.estimate(log, 0.1, features=["age", "region", "phone"])


def test_the_regression_finds_the_penalised_maximum():
    rng, p = np.random.default_rng(0), np.array([0.5, 0.3, 0.2])
    terms = np.column_stack([np.ones(40), rng.normal(size=40)])
    counts = rng.integers(4, size=(2, 40, 3)) + 3 * (terms[:, 1:] > 0) * [1, 0, 0]
    basis, people = ridge.contrasts(np.ones(3, bool)), np.arange(40)
    samples = [ridge.multinomial(terms, people, own, p, basis) for own in counts]
    kinds = TermKinds(np.array([0, 1]), np.array([[False], [True]]))
    found = ridge.Regression(samples, kinds, 2, people % 5)._fit((0.3, 0, 0.1, 0, 0, 0, 1), None)

    def loss(flat):
        theta = flat.reshape(2, 2, 2)  # [action, k, term]
        logs = special.log_softmax(np.log(p) + terms @ (basis @ theta).swapaxes(1, 2), axis=2)
        base, effect = theta[0, :, 1], theta[1, :, 1] - theta[0, :, 1]
        penalty = (theta[..., 0] ** 2).sum() / 10 + base @ base / 0.3 + effect @ effect / 0.1
        return penalty / 2 - (counts * logs).sum()

    best = optimize.minimize(loss, np.zeros(8)).x
    np.testing.assert_allclose(found.coefficients.ravel(), best, atol=1e-3)


def test_features_recover_each_persons_arm(model):
    truth = programmes.logistic(600, np.random.default_rng(0)).p
    miss = np.array([arm.transitions for arm in model.arms]) - truth
    assert [arm.name for arm in model.arms] == list(map(str, range(600)))
    assert miss[:, :, 1].std() < 0.5 * (truth - truth.mean(axis=0))[:, :, 1].std()


def test_useless_features_give_the_pooled_arm(log):
    with pytest.warns(lj.LipjaxWarning, match="not used: 'age', 'region', 'phone'. To") as caught:
        model = lj.estimate(log.assign(note=log.week), 0.1, features="distance,language")
    assert sum("--features" in str(own.message) for own in caught) == 1
    for arm in model.arms[:3]:
        np.testing.assert_allclose(arm.transitions, model.record.types[0].pooled.transitions)


def test_rewards_depend_on_features(log):
    noise = np.random.default_rng(0).normal(0, 0.5, len(log))
    paid = log.assign(reward=log.reward * (1 + (log.phone == "yes")) + noise)
    model = lj.estimate(paid, 0.1, features=["phone"], per_arm=True)
    truth = 1 + (log.phone[:600] == "yes").to_numpy()
    rewards = np.array([arm.rewards for arm in model.arms])
    np.testing.assert_allclose(rewards[:, 1], np.column_stack([truth] * 2), atol=0.15)
    np.testing.assert_allclose(rewards[:, 0], 0, atol=0.15)


@pytest.mark.parametrize("spread", [0, 0.15])
def test_baselines_are_not_taken_for_effects(spread):
    rng = np.random.default_rng(0)
    passive = rng.uniform(0.1, 0.5, 3000)
    chances = np.column_stack([passive, passive + 0.25 + spread * rng.choice([-1, 1], 3000)])
    hits, counts = rng.binomial([20, 4], chances), np.zeros((3000, 2, 2, 2))
    counts[:, 0] = np.stack([[20, 4] - hits, hits], axis=2)
    pooled = np.broadcast_to(counts[:, 0].mean(axis=0) / [[20], [4]], counts.shape)
    found = (pooled + empirical_bayes.of_transitions(counts, pooled).usual)[:, 0, :, 1]
    assert found[:, 0].std() > 0.07
    # The best linear prediction keeps about spread²/(spread² + noise) of the effects' variance.
    best = spread * np.sqrt(spread**2 / (spread**2 + 0.25 / 4))
    assert np.diff(found).std() == pytest.approx(best, abs=0.025)


@pytest.mark.parametrize("at_most", [False, True])
def test_one_subsidy_is_the_relaxation_in_the_long_run(at_most):
    bandit = plain.mixed().replace(at_most=at_most)
    aim = single_subsidy.Aim.of(bandit, bandit.initial * bandit.shares[bandit.type_of])
    found, exact = single_subsidy.solve(bandit.blocks, aim), lj.relax(bandit)
    np.testing.assert_allclose(found.flat_index, exact.flat_index, atol=1e-4)
    assert found.bound == pytest.approx(exact.bound, abs=1e-4)


def test_a_newcomer_is_ranked_like_a_member_with_the_same_features(model, log, tmp_path):
    known = log[-600:][:40]
    today = pd.concat([known, known.assign(id=known.id + 600, region=known.region.str.upper())])
    for name in "m.json", "m.npz":
        lj.save(model, tmp_path / name)
        with pytest.warns(lj.LipjaxWarning, match="40 ids are new .* from their features"):
            index = lj.schedule(tmp_path / name, today, 79).set_index("id")["index"]
        pairs = [(index[str(k)], index[str(k + 600)]) for k in known.id if str(k) in index]
        assert len(set(index.round(6))) > 20
        np.testing.assert_allclose(*zip(*pairs[:-1], strict=True), atol=1e-9)
    with pytest.warns(lj.LipjaxWarning, match="by the pooled arm. To use their features, add age"):
        assert "pooled" in set(lj.schedule(model, today[["id", "state"]], 79)["type"])
    with pytest.warns(lj.LipjaxWarning, match="no region 'mars'"):
        lj.schedule(model, today.assign(region="Mars"), 10)


def test_a_large_cohort_under_a_discount_is_scheduled(model, log):
    with pytest.warns(lj.LipjaxWarning, match="one subsidy for all steps"):
        chosen = lj.schedule(model, log[-600:], 60, discount=0.95)
    by_whittle = lj.schedule(model, log[-600:], 60, "whittle", discount=0.95)
    assert len(set(chosen["id"]) & set(by_whittle["id"])) >= 57


def test_newcomers_of_several_types(log):
    model = lj.estimate(log[log.id < 60].rename(columns={"phone": "type"}), 0.1, per_arm=True)
    today = {"id": [0, "x", "y"], "state": [1, 0, 0], "type": ["", "no", "yes"]}
    assert set(lj.schedule(model, today, 2)["type"]) >= {"pooled yes"}
    with pytest.raises(lj.LipjaxError, match="row 1: 'x' is new, so a column 'type' is needed"):
        lj.schedule(model, pd.DataFrame(today).drop(columns="type"), 1)


def test_a_model_without_a_record_serves_a_changed_cohort():
    arms = made.people(4, np.random.default_rng(0))
    mean = lj.Arm(np.mean([arm.transitions for arm in arms], axis=0), arms[0].rewards, name="new")
    today = {"id": [0, 2, 3, "new"], "state": [0, 0, 1, 0]}
    with pytest.warns(lj.LipjaxWarning, match=r"1 id is new \('new'\)"):
        found = lj.schedule(lj.Bandit(arms, 0.5), today, 3)
    right = lj.schedule(lj.Bandit([*arms, mean], 0.5), today, 3)
    assert found["id"].tolist() == right["id"].tolist()
    np.testing.assert_allclose(found["index"], right["index"], atol=1e-12)


@pytest.mark.parametrize("horizon", [None, 3])
def test_nobody_is_chosen_who_is_not_eligible(horizon):
    bandit = lj.Bandit(made.people(1, np.random.default_rng(0)), 0.5, horizon=horizon)
    today = {"id": list("abcde"), "state": [0, 0, 0, 0, 1], "Eligible": ["no", 0, "F", "Y", True]}
    with warnings.catch_warnings(action="error"):
        assert lj.schedule(bandit, today, 2)["id"].tolist() == ["d", "e"]
    with pytest.raises(lj.LipjaxError, match="row 0: eligible is 'maybe'"):
        lj.schedule(bandit, today | {"Eligible": ["maybe"] * 5}, 2)


@pytest.mark.parametrize("name", ["features.json", "features.npz"])
def test_stored_models_keep_scheduling_newcomers(name):
    """The newcomers have the features of the ids 0 and 1, whose arms the file holds."""
    today = pd.read_csv(STORED / "today.csv")
    index = lj.schedule(STORED / name, today, 4).set_index("id")["index"]
    assert index["0"] != pytest.approx(index["1"], abs=0.01)
    assert [index["a"], index["b"]] == pytest.approx([index["0"], index["1"]])


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": 2}, "Upgrade"), ({"centres": []}, "damaged"), ({"types": 3}, "damaged")],
)
def test_a_record_that_cannot_be_read(tmp_path, change, message):
    document = json.loads((STORED / "features.json").read_text())
    document["estimate"] |= change
    (tmp_path / "m.json").write_text(json.dumps(document))
    with pytest.raises(lj.LipjaxError, match=f"m.json: 'estimate': .*{message}"):
        lj.load(tmp_path / "m.json")


def test_the_command_prints_few_lines(cli, log, tmp_path):
    log[log.id < 50].to_csv(tmp_path / "log.csv", index=False)
    out = cli("estimate", tmp_path / "log.csv", "--budget", 0.1, "--per-arm").out
    assert len(out.splitlines()) < 15 and "optimistic" in out and "expected" in out


def test_noise_among_many_types_is_not_promised():
    """Calls do nothing, but among 100 small types some seem to respond."""
    rng = np.random.default_rng(0)
    programme = programmes.alike(1000, rng)
    programme.p[:, :, 1] = programme.p[:, :, 0]
    model = lj.estimate(programmes.log_of(programme, rng).eval("type = id % 100"), 0.1)
    reward, error, at_random = model.expected
    assert abs(reward - at_random) < 2 * error
    assert model.is_optimistic and lj.relax(model).bound - at_random > 2 * error


def test_a_long_log_is_judged_on_a_sample(monkeypatch):
    rng = np.random.default_rng(0)
    log = programmes.log_of(programmes.alike(2000, rng), rng, weeks=12)
    whole = lj.estimate(log, 0.1).expected
    monkeypatch.setattr("lipjax.cohorts.off_policy._ENOUGH_ROWS", 6000)
    monkeypatch.setattr("lipjax.cohorts.off_policy._ROWS_A_STATE", 1)
    quarter = lj.estimate(log, 0.1).expected
    assert quarter.reward_se == pytest.approx(2 * whole.reward_se, rel=0.2)
    for found in whole, quarter:  # the absent get all calls: 0.25·x = 0.25·(1 − x) + 0.2·0.1
        assert abs(found.reward - 0.54) < 4 * found.reward_se


@pytest.mark.long
@pytest.mark.parametrize("kind", ["bent", "leaving", "baselines", "responders"])
def test_schedules_earn_what_they_promise(kind):
    found = made.trials(getattr(programmes, kind), seed=0)
    for trial in found.values():
        assert trial.kept >= found["pooled"].kept - 0.03
        assert abs(trial.promised - trial.gain) < 4 * trial.error
    if kind in ("bent", "leaving"):
        assert found["`--features`"].kept > 0.8


def test_people_who_hardly_ever_come_back_do_not_get_the_calls():
    found = made.trials(programmes.hard_to_reach, 0, ["pooled", "`--per-arm`"], count=600)
    assert found["`--per-arm`"].gain > found["pooled"].gain
