"""Nobody comes back from a final state, and no effect is invented."""

import numpy as np
import pandas as pd
import pytest

import lipjax as lj
from experiments import logs as made
from lipjax.cohorts import single_subsidy
from lipjax.cohorts.fitting import LogFit
from lipjax.cohorts.off_policy import Expected

pytestmark = pytest.mark.filterwarnings("ignore::lipjax.LipjaxWarning")
LABELS = np.array(["absent", "attending", "died"])
P = [[[0.7, 0.2, 0.1], [0.4, 0.5, 0.1]], [[0.3, 0.68, 0.02], [0.2, 0.78, 0.02]], [[0, 0, 1]] * 2]
TODAY = {"id": range(12), "state": LABELS.repeat(4)}


@pytest.fixture(scope="module", autouse=True)
def _few_draws():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lipjax.cohorts.standard_errors._MOST_DRAWS", 5)
        yield


@pytest.fixture(scope="module")
def full():
    """Everyone is alive at first, the dead keep their rows, and they are never called."""
    arm = lj.Arm(P, [0, 1, 0])
    log = made.simulated([arm] * 150, 10, np.random.default_rng(0), missing=0)
    log = log.sort_values(["id", "time"], ignore_index=True)
    log = log[log.groupby("id").state.transform("first") < 2]
    return log.assign(action=log.action * (log.state < 2), state=LABELS[log.state])


def until_death(log):
    return log[(log.state == "died").groupby(log.id).cumsum() <= 1]


@pytest.mark.parametrize("smoothing", [0, 1])
def test_a_state_that_is_never_left_or_seen_only_last(full, smoothing):
    last = until_death(full)
    blank = last.assign(action=last.action.mask(last.state == "died"))
    with pytest.warns(lj.LipjaxWarning, match="nothing to tell.*--horizon or --discount"):
        models = [lj.estimate(log, 0.2, smoothing=smoothing) for log in (full, last, blank)]
    assert models[0] == models[1] == models[2]
    np.testing.assert_array_equal(models[0].arms[0].transitions[2], [[0, 0, 1]] * 2)
    np.testing.assert_array_equal(models[0].arms[0].rewards[2], 0)
    assert models[0].expected == (0, 0, 0)
    assert set(lj.schedule(models[0], TODAY, 4)["state"]) == {"absent"}


@pytest.mark.parametrize("options", [{"per_arm": True}, {"horizon": 5}, {"discount": 0.5}])
def test_the_dead_are_never_called(full, options, tmp_path):
    lj.save(lj.estimate(full, 0.2, **options), tmp_path / "m.json")
    model = lj.load(tmp_path / "m.json")
    assert (model.horizon, model.discount) == (options.get("horizon"), options.get("discount"))
    with pytest.warns(lj.LipjaxWarning, match="only 8 of 10 were chosen"):
        chosen = lj.schedule(model, TODAY, 10)
    assert chosen["state"].tolist() == ["absent"] * 4 + ["attending"] * 4


def test_two_ends_that_earn_differently(full):
    log = full.copy()
    cured = (log.state == "died") & (log.id % 2 == 0)
    log.loc[cured, ["state", "reward"]] = "cured", 1
    model = lj.estimate(log, 0.2)
    assert model.record.ends() == ["cured", "died"] and np.isnan(model.expected.reward)
    assert "died" not in set(lj.schedule(model, TODAY, 4)["state"])


def test_a_few_stays_make_no_final_state_and_no_effect():
    rare = [("rare", 0, "rare", 2), ("rare", 1, "rare", 1), ("a", 0, "rare", 1)]
    usual = [(x, u, y, 20) for x in "ab" for u in (0, 1) for y in "ab"]
    log = pd.DataFrame(rare + usual, columns=["state", "action", "next_state", "count"])
    rewards = {"a": 0, "b": 1, "rare": 0}
    model = lj.estimate(log, 0.2, rewards=rewards)
    np.testing.assert_allclose(model.arms[0].transitions[2], np.array([[1, 1, 10]] * 2) / 12)
    with pytest.warns(lj.LipjaxWarning, match="1 of the 1 picks rest on little.* in 'rare'"):
        lj.schedule(model, {"id": [1, 2], "state": ["rare", "rare"]}, 1)
    with pytest.warns(lj.LipjaxWarning, match="40 transitions leave 'b', which was declared"):
        declared = lj.estimate(log, 0.2, rewards=rewards, final=["rare", "b"])
    np.testing.assert_array_equal(declared.arms[0].transitions[1:, 1], np.eye(3)[1:])
    with pytest.raises(lj.LipjaxError, match="unknown final state 'Rare'"):
        lj.estimate(log, 0.2, rewards=rewards, final="Rare")


def test_ids_that_stop_early(full):
    log, count = full[full.state != "died"], full[full.state == "died"].id.nunique()
    last = log.groupby("id").last().query("time < 9 and state == 'absent' and action == 0")
    with pytest.warns(lj.LipjaxWarning, match=rf"{count} of .* {len(last)} after \(absent, pass"):
        lj.estimate(log, 0.2)
    assert lj.estimate(log, 0.2, exit="died", horizon=4) == lj.estimate(full, 0.2, horizon=4)
    paid = {"absent": 0, "attending": 1}
    for rewards, reward in (paid, 0), (paid | {"died": -2}, -2):
        assert (
            lj.estimate(log, 0.2, exit="died", rewards=rewards).rewards[2].tolist() == [reward] * 2
        )


def test_an_exit_after_an_unknown_action_favours_neither(full):
    log = full[full.state != "died"]
    log = log.assign(action=log.action.mask(log.id != log.id.shift(-1)))
    leaving = lj.estimate(log, 0.2, exit="died", smoothing=0).arms[0].transitions[0, :, 2]
    assert leaving[0] == pytest.approx(leaving[1]) and 0.05 < leaving[0] < 0.15


def test_a_term_that_was_served_is_no_exit(full):
    alive = full[full.groupby("id").state.transform("last") != "died"]
    model = lj.estimate(alive.assign(time=alive.time + alive.id % 5), 0.2, exit="left")
    assert not model.arms[0].transitions[:2, :, 2].any()


def attendance(missed):
    """100 ids over 10 periods, of which ten leave after period 4. `missed` has (id, time)."""
    rng = np.random.default_rng(0)
    seen = [(k, t) for k in range(100) for t in range(5 if k < 10 else 10) if (k, t) not in missed]
    log = pd.DataFrame(seen, columns=["id", "time"])
    state, action = rng.integers(2, size=(2, len(log)))
    return log.assign(state=LABELS[state], action=action, reward=state)


@pytest.mark.parametrize(("n_breaks", "n_exits"), [(0, 15), (50, 10)])
def test_an_absence_as_short_as_the_usual_breaks_is_no_exit(n_breaks, n_exits):
    missed = {(k, 9) for k in range(10, 15)} | {(20 + k, 3) for k in range(n_breaks)}
    with pytest.warns(lj.LipjaxWarning, match=f": {n_exits} ids stop early"):
        lj.estimate(attendance(missed), 0.2, exit="left", horizon=3)


def test_an_id_with_a_row_at_the_end_has_not_left():
    log = attendance(set())
    log.loc[(log.id >= 93) & (log.time > 7), "state"] = "refused"
    log = pd.concat([log, pd.DataFrame({"id": ["Total"], "reward": [log.reward.sum()]})])
    with pytest.warns(lj.LipjaxWarning) as caught:
        lj.estimate(log, 0.2, exit="left", missing="refused", horizon=3)
    said = "\n".join(str(warning.message) for warning in caught)
    assert ": 10 ids stop early" in said and ": 7 ids end in rows with no state" in said
    assert "over 'left'" not in said and "'left' over" not in said
    with pytest.raises(lj.LipjaxError, match=r"'refused'.*--missing"):
        lj.estimate(log, 0.2, rewards={"absent": 0, "attending": 1})


@pytest.mark.parametrize(("horizon", "discount"), [(12, None), (12, 0.9), (400, None)])
def test_one_subsidy_bounds_the_horizon_itself(horizon, discount):
    arm = lj.Arm(P, [0, 1, 0], initial=[0.5, 0.5, 0])
    bandit = lj.Bandit(arm, 0.2, horizon=horizon, discount=discount)
    aim = single_subsidy.Aim.of(bandit, arm.initial)
    near = single_subsidy.solve(bandit.blocks, aim).subsidy
    subsidies, values = np.linspace(0, 1, 2001), np.zeros((2001, 3))
    for _ in range(horizon):
        later = (discount or 1) * np.einsum("xuy,sy->sxu", arm.transitions, values)
        values = (arm.rewards + subsidies[:, None, None] * [1, 0] + later).max(axis=2)
    duals = values @ arm.initial * bandit.criterion.weights()[0] - 0.8 * subsidies
    bound = single_subsidy.horizon_bound(bandit.blocks, aim, near)
    assert bound == pytest.approx(duals.min(), abs=2e-4)
    assert bound >= lj.relax(bandit).bound - 1e-9


def test_an_index_off_the_margin_has_an_error(full):
    for budget in 0.2, 0.3, 0.4, 0.5:
        model = lj.estimate(full, budget, horizon=8)
        assert (model.lagrangian_se[0][np.abs(model.solution.flat_index) > 1e-6] > 0).all()


@pytest.mark.parametrize(("reward", "said"), [(0.9, True), (0.1, False)])
def test_an_expected_reward_above_the_bound_is_pointed_out(cli, monkeypatch, reward, said):
    monkeypatch.setattr(LogFit, "expected", lambda *_: Expected(reward, 0.01, 0.1))
    shown = cli("estimate", "examples/clinic.csv", "--budget", 0.2).out
    assert ("above the bound" in shown) == said
