import subprocess
import sys

import gymnasium
import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env

import lipjax as lj
from lipjax.learning import Environment
from tests import plain


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("bandit", [plain.mixed(), plain.mixed(at_most=True), lj.load("restart")])
def test_gymnasiums_checker(bandit):
    check_env(Environment(bandit, 7))


def test_transitions_and_rewards_are_the_models():
    bandit = lj.Bandit([lj.models.queue_arm(0.3, 0.5, 3), lj.models.random_arm(3, 2)], 0.4)
    env, counts = Environment(bandit, 500), np.zeros((2, 4, 2, 4))
    states, _ = env.reset(seed=0)
    for _ in range(100):
        moved, reward, *ended, info = env.step(np.zeros(500))
        visited = bandit.offsets[env.types] + states, info["active"].astype(int)
        assert (info["active"].sum(), ended) == (200, [False, False])
        assert reward == pytest.approx(bandit.rewards[visited].mean())
        np.add.at(counts, (env.types, states, visited[1], moved), 1)
        states = moved
    for own, arm in zip(counts, bandit.arms, strict=True):
        for x, u in np.ndindex(arm.n_states, 2):
            assert plain.fits(own[x, u, : arm.n_states], arm.transitions[x, u])


@pytest.mark.parametrize("at_most", [False, True])
def test_lip_earns_what_the_exact_chain_does(at_most):
    bandit = plain.tied(at_most=at_most) if at_most else plain.mixed()
    env, rewards = Environment(bandit, 6), []
    states, _ = env.reset(seed=1)
    for _ in range(4000):
        action = env.lip(states)
        assert env.action_space.contains(action)
        states, reward, *_ = env.step(action)
        rewards.append(reward)
    exact = lj.sweep(bandit, "lip", 6, engine="exact", mean_field=False)
    means = np.reshape(rewards, (40, -1)).mean(axis=1)
    assert plain.agrees(means.mean(), means.std(ddof=1) / np.sqrt(40), exact.reward.item())
    assert env.bound == pytest.approx(exact.bound.item())


def test_masks_ties_and_unused_slots():
    env, sparing = Environment(plain.mixed(), 5), Environment(plain.mixed(at_most=True), 5)
    env.reset(seed=0), sparing.reset(seed=0)
    mask = np.array([False, True, False, False, True])
    assert (env.step(mask)[4]["active"] == mask).all()
    assert sparing.step([0, 0, 1, -1, 0])[4]["active"].tolist() == [0, 0, 1, 0, 0]
    chosen = sum(env.step([1, 0, 0, 0, -1])[4]["active"].astype(int) for _ in range(600))
    assert (chosen[0], chosen[4]) == (600, 0)
    assert plain.fits(chosen[1:4], [1 / 3] * 3)


def test_it_can_be_made_again_and_wrapped():
    env = gymnasium.make(Environment(plain.mixed(), 5).spec, max_episode_steps=1)
    env.reset(seed=0)
    assert env.step(env.action_space.sample())[3]


def test_misuse():
    env = Environment(plain.mixed(), 5)
    with pytest.raises(lj.LipjaxError, match="call `reset`"):
        env.step(np.zeros(5))
    env.reset()
    for action in [0, 1], [np.nan] * 5:
        with pytest.raises(lj.LipjaxError, match="a score for each of the 5 arms"):
            env.step(action)
    with pytest.raises(lj.LipjaxError, match="a state for each of the 5 arms"):
        env.lip([9] * 5)


@pytest.mark.long
def test_without_gymnasium_only_the_environment_is_missing():
    script = (
        "import sys; sys.modules['gymnasium'] = None; from lipjax.learning import *; "
        "import lipjax; lipjax.learning.Environment"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=120)
    assert b"needs the 'gym' extra" in done.stderr


@pytest.mark.parametrize(
    "imports", ["import gymnasium, lipjax", "import lipjax, gymnasium; lipjax.LipjaxError"]
)
def test_it_is_registered_whichever_is_imported_first(imports):
    script = f"{imports}; assert 'lipjax/Bandit-v0' in gymnasium.registry"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.filterwarnings("error")
def test_gymnasium_makes_it_by_name():
    assert gymnasium.make("lipjax/Bandit-v0").unwrapped.types.shape == (100,)
    env = gymnasium.make("lipjax/Bandit-v0", bandit="cycle", n_arms=5, max_episode_steps=2)
    states, _ = env.reset(seed=0)
    assert [env.step(env.unwrapped.lip(states))[3] for _ in range(2)] == [False, True]


def test_a_series_of_scores_goes_by_the_arms_numbers():
    env = Environment(plain.mixed(), 5)
    env.reset(seed=0)
    scores = pd.Series({4: 1, 2: 1, 0: 0, 1: 0, 3: 0})
    assert env.step(scores)[4]["active"].tolist() == [0, 0, 1, 0, 1]
