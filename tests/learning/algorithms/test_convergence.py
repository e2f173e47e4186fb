"""Default settings on fewer seeds. `experiments.learners` runs the full number."""

import numpy as np
import pytest

import lipjax as lj
from lipjax.learning.settings import choose

pytestmark = pytest.mark.filterwarnings("ignore::lipjax.LipjaxWarning")


def miss(result):
    return abs(result.subsidy.median() - result.exact_subsidy).item()


@pytest.mark.parametrize(
    ("algorithm", "model", "steps", "within"),
    [
        ("relaxed", "nonindexable", 20_000, 0.02),
        ("hard", "nonindexable", 20_000, 0.02),
        ("model", "nonindexable", 400, 0.02),
        ("whittle", "cycle", 10_000, 0.02),
        ("dqn", "nonindexable", 6000, 0.1),
    ],
)
@pytest.mark.long
def test_a_short_run_comes_near_the_exact_index(algorithm, model, steps, within):
    result = lj.learn(lj.load(model), algorithm, steps=steps, seeds=1)
    assert result.index_error_trace[0, -1] < within


@pytest.mark.long
@pytest.mark.parametrize(("budget", "tables"), [(0.3, "type"), (0.7, "arm")])
@pytest.mark.parametrize("algorithm", ["relaxed", "hard"])
def test_nonindexable(algorithm, budget, tables):
    result = lj.learn(lj.load("nonindexable", budget), algorithm, tables=tables, seeds=4)
    assert miss(result) < 0.02
    assert result.reward.median() == pytest.approx(result.lip_reward.item(), rel=0.01)
    assert algorithm == "relaxed" or np.allclose(result.active_share_trace, budget, rtol=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("algorithm", ["restart", "relaxed", "hard"])
def test_restart(algorithm):
    result = lj.learn(lj.load("restart"), algorithm, seeds=3)
    assert algorithm != "restart" or miss(result) < 0.15
    assert result.reward.median() == pytest.approx(-2.2195, rel=0.02)


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "n_arms", "least"), [("deadline", 5, -0.19), ("deadline-mixed", 20, -0.03)]
)
def test_dqn(model, n_arms, least):
    assert lj.learn(lj.load(model), "dqn", n_arms, seeds=1).reward.median() >= least


@pytest.mark.long
@pytest.mark.parametrize("preset", ["default", "paper"])
def test_whittle(preset):
    result = lj.learn(lj.load("cycle"), "whittle", seeds=4, preset=preset)
    assert np.abs(result["index"] - [0.374016, 0.181994, -0.021157]).max() < 0.02
    assert (result.status == "converged").all()


@pytest.mark.long
def test_five_arms_find_a_reward_that_is_a_whole_lap_away():
    result = lj.learn(lj.load("conveyor"), "relaxed", 5, seeds=3)
    assert abs(result.subsidy + 0.025).max() < 0.005


@pytest.mark.long
def test_the_model_learner_finds_what_algorithm_2_misses():
    bandit = lj.load("nonindexable", 0.4)
    assert miss(lj.learn(bandit, "model", seeds=4)) < 0.02
    with pytest.warns(lj.LipjaxWarning, match=r"settled away from λ\* = 0.6603"):
        assert "off" in lj.learn(bandit, "hard", seeds=4).status


@pytest.mark.long
def test_pooled_tables_are_stable_with_thousands_of_arms():
    assert (
        miss(lj.learn(lj.load("nonindexable", 0.7), "relaxed", 10_000, steps=15_000, seeds=1))
        < 0.02
    )


@pytest.mark.long
@pytest.mark.parametrize("algorithm", ["relaxed", "model"])
def test_the_scale_of_rewards_changes_nothing(algorithm):
    (arm,) = lj.load("nonindexable").arms
    for scale, shift in (1e-6, 0), (1e6, -1e8):
        bandit = lj.Bandit(lj.Arm(arm.transitions, scale * arm.rewards + shift), 0.3)
        assert miss(lj.learn(bandit, algorithm, seeds=4)) < 0.02 * scale


@pytest.mark.long
def test_a_floor_on_epsilon_shifts_the_multiplier():
    result = lj.learn(lj.load("nonindexable"), "relaxed", seeds=4, epsilon=0.1)
    assert result.subsidy.median() == pytest.approx(0.715, abs=0.003)


@pytest.mark.long
def test_the_printed_sign_diverges_and_says_so():
    printed = {"subsidy_step": lambda count: -0.01, "normalise_step": False}
    with pytest.warns(lj.LipjaxWarning, match="2 of 2 seeds diverged"):
        lj.learn(lj.load("nonindexable"), "relaxed", steps=2000, seeds=2, **printed)


def test_the_papers_preset():
    tabular, deep = choose("hard", "paper"), choose("dqn", "paper")
    assert [float(tabular.epsilon(n)) for n in (0, 100, 10**4)] == pytest.approx(
        [1, 0.99**100, 0.01], 1e-4
    )
    assert (tabular.tables, deep.hidden, deep.batch_size, deep.buffer_size) == (
        "arm",
        (512, 256, 128),
        32,
        1000,
    )
    assert deep.subsidy_step(9999) == pytest.approx(1 / 20)


@pytest.mark.long
def test_the_papers_network_runs():
    result = lj.learn(lj.load("deadline"), "dqn", 5, preset="paper", steps=10, seeds=1)
    assert np.isfinite(result["index"]).all()


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"algorithm": "restart"}, "not a source of the restart model"),
        ({"algorithm": "hrad"}, "Did you mean 'hard'"),
        ({"bonus": -1}, "bonus must be a number from 0 up"),
        ({"epsilonn": 0.1}, "Did you mean 'epsilon'"),
        ({"tables": "arm", "n_arms": 10**9}, "needs about .* GB"),
    ],
)
def test_bad_requests(request_, message):
    with pytest.raises(lj.LipjaxError, match=message):
        lj.learn(lj.load("cycle"), **request_)
