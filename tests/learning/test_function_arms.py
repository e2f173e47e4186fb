"""`learn` on an arm that is given as a JAX function."""

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lipjax as lj
from experiments.learners import continuous, machine
from lipjax.batch.plan import finish
from lipjax.sweeps.jobs.learn.job import plan_on_function
from lipjax.sweeps.jobs.learn.learning_run import LearningRequest
from tests import plain

BANDIT = lj.load("nonindexable", 0.3)


def as_function(p, r):
    def arm(key, state, action):
        moved = jax.random.categorical(key, jnp.log(jnp.asarray(p)[state, action]))
        return moved, jnp.asarray(r)[state, action]

    return arm


ARM = as_function(BANDIT.arms[0].transitions, BANDIT.arms[0].rewards)


def cell(function, algorithm="model", n_states=3, start=None, **changes):
    request = LearningRequest(algorithm, 10, 200, 2, 0, "default", changes)
    return plan_on_function(function, 0.3, n_states, start, request).cells[0]


@pytest.mark.parametrize(
    ("algorithm", "steps"), [("model", 5000), pytest.param("hard", 100_000, marks=pytest.mark.long)]
)
def test_it_finds_the_index_of_the_matrices(algorithm, steps, tmp_path):
    result = lj.learn(
        ARM, algorithm, 20, budget=0.3, n_states=3, steps=steps, seeds=2, out=tmp_path
    )
    exact = lj.relax(BANDIT)
    assert np.abs(result["index"] - exact.flat_index).max() < 0.02
    assert np.abs(result.subsidy - exact.subsidy).max() < 0.02
    lip = lj.sweep(BANDIT, "lip", 20, engine="exact", mean_field=False).reward.item()
    assert plain.agrees(result.reward, result.reward_se, lip)
    assert not [name for name in result if "exact" in name or name in ("bound", "lip_reward")]
    (stored,) = lj.sweeps.open_results(tmp_path).values()
    assert list(lj.sweeps.table(stored)) == ["seed", "subsidy", "reward", "reward_se", "status"]
    assert len(lj.plot.figure(stored).axes) == 4


@pytest.mark.long
def test_a_network_on_features_finds_a_known_index():
    """The action does not move this arm, so its index is r(x, 1) − r(x, 0) − λ*."""

    def arm(key, state, action):
        moved = jax.random.uniform(key, (2,)) * jnp.array([1000, 1]) + jnp.array([5000, 0])
        return moved, 30 * state[1] + action * (state[0] - 5000) / 10

    options = {"steps": 4000, "seeds": 1, "hidden": [16], "epsilon": 0.3, "subsidy_step": 0.01}
    result = lj.learn(arm, "dqn", 50, budget=0.5, start=[5000, 0], **options)
    assert result.subsidy.item() == pytest.approx(50, abs=5)
    states = [[5100, 0.2], [5500, 0.9], [5900, 0.5]]
    index = lj.learning.network_index(result, states)
    np.testing.assert_allclose(index + result.subsidy.item(), [[10, 50, 90]], atol=5)
    np.testing.assert_allclose(lj.learning.network_index(result.sel(seed=0), states), index[0])
    best = 15 + 100 * (np.arange(26, 51) / 51).sum() / 50  # the top 25 of 50 uniform draws
    assert result.reward.item() == pytest.approx(best, rel=0.01)
    with pytest.raises(lj.LipjaxError, match="2 features"):
        lj.learning.network_index(result, [5100, 0.2])


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::lipjax.LipjaxWarning")
def test_the_dqn_comes_near_lip_on_a_fine_grid():
    rewards = continuous(seeds=1)
    assert rewards["dqn"] > max(rewards["myopic"], rewards["random"])
    assert rewards["dqn"] == pytest.approx(rewards["lip"], rel=0.03)


@pytest.mark.long
def test_a_cell_travels_and_resumes():
    original = cell(machine, "dqn", None, [0, 1], hidden=[4], buffer_size=100)
    work = original.run(None)
    snapshot = [np.array(part) for part in [next(work) for _ in range(70)][-1].snapshot()]
    assert finish(cloudpickle.loads(cloudpickle.dumps(original)).run(snapshot)).equals(finish(work))


def test_an_edited_function_is_another_cell():
    p, r = BANDIT.arms[0].transitions, BANDIT.arms[0].rewards.copy()
    arm = as_function(p, r)
    before = cell(arm)
    assert (before.key, before.arm) == (cell(ARM).key, cell(ARM).arm)
    assert before.key != cell(arm, start=1).key
    r[0, 0] += 1
    assert before.key != cell(arm).key
    assert before.arm != cell(arm).arm


@pytest.mark.parametrize(
    ("function", "changes", "message"),
    [
        (ARM, {"budget": None}, "needs `budget`"),
        (ARM, {"n_states": None}, "give `n_states`"),
        (ARM, {"algorithm": "restart"}, "built-in restart model"),
        (ARM, {"start": 3}, "`start` gave 3"),
        (BANDIT, {}, "describe an arm given as a function"),
        (machine, {"n_states": None, "start": [0, 1]}, "use 'dqn'"),
        (lambda key, x, u: x, {}, "must return a pair"),
        (lambda x, u: (x, 0), {}, "cannot trace"),
        (lambda key, x, u: (x, 1 if u else 0), {}, "jnp.where in place of `if`"),
        (lambda key, x, u: (jnp.array([x, x]), 0), {}, r"into one of \(2,\)"),
        (lambda key, x, u: (x + u, 0), {}, "in state 2 under action 1, .* next state 3"),
        (lambda key, x, u: (x / 2, 0), {}, "next state 0.5"),
        (lambda key, x, u: (x, jnp.log(x)), {}, "the reward -inf"),
    ],
)
def test_what_is_no_arm(function, changes, message):
    with pytest.raises(lj.LipjaxError, match=message):
        lj.learn(function, **{"budget": 0.3, "n_states": 3, "steps": 200, "seeds": 1} | changes)


@pytest.mark.long
def test_a_fault_that_comes_late_is_caught():
    with pytest.raises(lj.LipjaxError, match=r"by step 300, .* from 0 to 299"):
        lj.learn(
            lambda key, x, u: (x + 1, u), n_arms=5, budget=0.3, n_states=300, start=0, steps=400
        )
