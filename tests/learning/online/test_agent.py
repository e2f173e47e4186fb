import copy
from pathlib import Path

import h5netcdf
import jax
import numpy as np
import optax
import pandas as pd
import pytest

import lipjax as lj
from experiments.learners import by_agent
from experiments.logs import simulated
from lipjax.learning import Agent, driver
from lipjax.learning.online import agent_file
from lipjax.learning.settings import choose
from lipjax.policies import Problem
from lipjax.sampling.philox import replicate_streams
from tests import plain

N = 10
STORED = Path(__file__).parents[1] / "format-1"  # written once, and never again


def long(*values):
    return pytest.param(*values, marks=pytest.mark.long)


def drive(agent, steps, seed=0):
    """Made-up steps of N arms with three states. Gives the actions."""
    rng, actions = np.random.default_rng(seed), []
    for _ in range(steps):
        states, moved = rng.integers(3, size=(2, N))
        actions.append(agent.act(states))
        agent.observe(states, actions[-1], states * actions[-1] + rng.random(N), moved)
    return np.array(actions)


def tell(agent):
    for time in range(40):
        states, active = (np.arange(N) + time) % 3, (np.arange(N) + time) % 5 < 2
        agent.observe(states, active, states * active, (states + active + time) % 3)


def same(one, other):
    for ours, theirs in zip(*(jax.tree.leaves(agent._now) for agent in (one, other)), strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("algorithm", [long("hard"), "model", long("whittle")])
@pytest.mark.long
def test_an_agent_is_the_learner_of_learn(algorithm, x64):
    bandit, streams = plain.mixed(), replicate_streams(3, "agent", 1)
    run = driver.Training(algorithm, choose(algorithm, n_arms=N), Problem.of(bandit, N), streams)
    types, states = np.asarray(run.task.types), run.state.states[0]
    agent, first = Agent([2, 3], N, 0.4, algorithm, types=types, seed=3), bandit.offsets[types]
    world = jax.jit(lambda time, *step: run.world.step(driver.stream_at(streams[0], time), *step))
    for time in range(300):
        active = agent.act(states - first)
        assert active.dtype == bool
        assert active.sum() == 4
        seen = world(time, states, active)
        agent.observe(states - first, active, seen.rewards, seen.moved - first)
        states = np.asarray(seen.moved)
    expected = run.advance(300)
    np.testing.assert_allclose(agent.index, expected.indices[0], atol=1e-6)
    np.testing.assert_allclose(agent.subsidy, expected.subsidy[0], atol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    ("algorithm", "budget", "steps"), [("model", 0.4, 5000), ("hard", 0.3, 30_000)]
)
def test_a_plain_loop_learns_the_index(algorithm, budget, steps):
    bandit = lj.load("nonindexable", budget)
    agent, exact = by_agent(bandit, algorithm, 100, steps), lj.relax(bandit)
    assert agent.subsidy == pytest.approx(exact.subsidy, abs=0.02)
    np.testing.assert_allclose(agent.index, exact.flat_index, atol=0.02)


@pytest.mark.parametrize(
    ("place", "bad", "message"),
    [
        (0, [0] * 9, r"states has shape \(9,\), but there are 10 arms"),
        (0, [0] * 9 + [3], r"states\[9\] is 3, not a whole number from 0 to 2"),
        (0, [0.5] * N, r"states\[0\] is 0.5"),
        (0, ["ill"] * N, "real numbers"),
        (1, [2] + [0] * 9, r"active\[0\] is 2"),
        (1, [True] * N, "10 arms were active, but the budget allows 4"),
        (2, [0, np.nan] + [0] * 8, r"rewards\[1\] is nan"),
        (2, [None] * N, r"rewards\[0\] is nan"),
        (2, [1e200] * N, r"rewards\[0\] is 1e\+200"),
        (2, np.ma.masked_equal(np.arange(N), 3), "masked"),
        (3, [-1] * N, r"next_states\[0\] is -1"),
        (3, [2**32] * N, r"next_states\[0\] is 4294967296"),
    ],
)
def test_a_bad_observation_changes_nothing(place, bad, message):
    agent = Agent(3, N, 0.4)
    drive(agent, 5)
    before, told = copy.deepcopy(agent), [[0] * N, [0] * N, [0.0] * N, [1] * N]
    told[place] = bad
    with pytest.raises(lj.LipjaxError, match=message):
        agent.observe(*told)
    same(agent, before)


def test_it_keeps_no_hold_on_the_callers_arrays():
    agent, other = Agent(3, N, 0.4), Agent(3, N, 0.4)
    states, rewards = np.arange(N, dtype=np.int32) % 3, np.arange(N, dtype=float)
    active = agent.act(states)
    assert (agent.act(states) == active).all()
    other.observe(states.copy(), active.copy(), rewards.copy(), states.copy())
    agent.observe(states, active, rewards, states)
    states[:], active[:], rewards[:], agent.index[:] = 0, False, 0, 0
    same(agent, other)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"algorithm": "relaxed"}, "keeps the budget only on average"),
        ({"algorithm": "modle"}, "Did you mean 'model'"),
        ({"budget": 4}, "strictly between 0 and 1"),
        ({"n_states": [2, 3]}, "`types` must give each arm's"),
        ({"n_states": [2, 3], "types": [2] * N}, r"types\[0\] is 2"),
        ({"n_states": 10**7}, "needs about"),
        ({"log": {"state": [3], "action": [0], "next_state": [0], "reward": [0]}}, "state '3'"),
    ],
)
def test_bad_agents(changes, message):
    with pytest.raises(lj.LipjaxError, match=message):
        Agent(**{"n_states": 3, "n_arms": N, "budget": 0.4} | changes)


@pytest.mark.parametrize(
    ("algorithm", "settings"),
    [("model", {}), long("hard", {"preset": "paper"}), long("whittle", {"epsilon": 0.2})],
)
def test_a_saved_agent_continues_to_the_same_numbers(algorithm, settings, tmp_path):
    agent = Agent(3, N, 0.4, algorithm, seed=2**63 - 1, **settings)
    drive(agent, 30)
    agent.save(tmp_path / "agent.nc")
    loaded = Agent.load(tmp_path / "agent.nc")
    np.testing.assert_array_equal(drive(agent, 50, seed=1), drive(loaded, 50, seed=1))
    same(agent, loaded)


def test_a_schedule_that_is_code_is_given_again(tmp_path):
    path, falling = tmp_path / "agent.nc", optax.linear_schedule(1, 0, 100)
    Agent(3, N, 0.4, epsilon=falling).save(path)
    assert Agent.load(path, epsilon=falling)._kernel.settings.epsilon.function is falling
    with pytest.raises(lj.LipjaxError, match=r"Agent.load\(path, epsilon=...\)"):
        Agent.load(path)
    with pytest.raises(lj.LipjaxError, match="this epsilon differs"):
        Agent.load(path, epsilon=optax.linear_schedule(1, 0, 200))
    with pytest.raises(lj.LipjaxError, match="leaves out q_step"):
        Agent.load(path, epsilon=falling, q_step=falling)


def test_a_save_that_fails_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path, agent = tmp_path / "agent.nc", Agent(3, N, 0.4)
    agent.save(path)
    drive(agent, 3)
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(lj.LipjaxError, match="No space left"):
        agent.save(path)
    assert list(tmp_path.iterdir()) == [path]
    same(Agent.load(path), Agent(3, N, 0.4))


def test_damaged_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "agent.nc"
    Agent(3, N, 0.4).save(path)
    data = path.read_bytes()
    with h5netcdf.File(path, "a") as file:
        file["subsidy"][...] = 1
    with pytest.raises(lj.LipjaxError, match=r"agent\.nc: .* checksum"):
        Agent.load(path)
    with h5netcdf.File(path, "a") as file:
        file.attrs["agent_format_version"] = agent_file.FORMAT_VERSION + 1
    with pytest.raises(lj.LipjaxError, match="Upgrade lipjax"):
        Agent.load(path)
    path.write_bytes(data[: len(data) // 2])
    with pytest.raises(lj.LipjaxError, match="not a saved agent, or it is damaged"):
        Agent.load(path)


@pytest.mark.parametrize(
    ("name", "subsidy", "index"),
    [
        ("model", 0.852420, [-0.832003, -0.0, 1.24385]),
        ("hard", 0.734819, [-0.754497, 0.415015, 1.276716]),
        ("hard-paper", 0.046128, [0.360329, -0.105416, 2.609845]),
        ("whittle", np.nan, [0.038303, 0.445585, 1.105612]),
    ],
)
def test_format_1_opens(name, subsidy, index):
    """The values are those that the agent went on to, in the process that saved it."""
    agent = Agent.load(STORED / f"{name}.nc")
    tell(agent)
    np.testing.assert_allclose([agent.subsidy, *agent.index], [subsidy, *index], atol=1e-5)
    assert agent.act([0] * N).sum() == 4


@pytest.mark.parametrize(
    ("algorithm", "tables"),
    [("model", "type"), long("hard", "arm"), long("hard", "type"), long("whittle", "type")],
)
@pytest.mark.long
def test_it_starts_from_a_log(algorithm, tables):
    """The counts are the true probabilities, so it starts at the exact index and stays near it."""
    bandit, lines = plain.mixed(), []
    for kind, arm in enumerate(bandit.arms):
        for (x, u, y), p in np.ndenumerate(arm.transitions):
            lines.append((kind, x, u, y, arm.rewards[x, u], round(1e8 * p)))
    log = pd.DataFrame(lines, columns=["type", "state", "action", "next_state", "reward", "count"])
    types = [1, 0, 1] * 5
    agent = Agent([2, 3], 15, 0.4, algorithm, types=types, log=log, tables=tables)
    exact = lj.relax(bandit).flat_index
    if algorithm == "whittle":
        exact = np.concatenate([own.index for own in lj.whittle_index(bandit)])
    else:
        assert agent.subsidy == pytest.approx(lj.relax(bandit).subsidy, abs=1e-6)
    np.testing.assert_allclose(agent.index, exact, atol=1e-6)
    states = np.arange(15) % 2
    agent.observe(states, agent.act(states), np.ones(15), states)
    np.testing.assert_allclose(agent.index, exact, atol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("algorithm", ["hard", "whittle"])
def test_a_start_from_a_log_is_a_resting_point(algorithm):
    """Tables that were off by a constant would drift, as their entries move at unequal speeds."""
    (arm,), rng = lj.load("cycle").arms, np.random.default_rng(0)
    arm = lj.Arm(arm.transitions, arm.rewards + 50)
    agent = Agent(3, 100, 0.4, algorithm, log=simulated([arm] * 500, 100, rng))
    start, states = agent.index, rng.integers(3, size=100)
    for _ in range(300):
        visited = states, agent.act(states).astype(int)
        moved = (rng.random((100, 1)) > arm.transitions[visited].cumsum(axis=1)[:, :-1]).sum(axis=1)
        agent.observe(*visited, arm.rewards[visited], moved)
        states = moved
    np.testing.assert_allclose(agent.index, start, atol=0.03)
