"""A learner never runs an old kernel, or finds an old cell, for code that has changed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lipjax.learning import function_arms, settings


@pytest.mark.long
def test_an_arm_behind_a_callback():
    def stepping(size):
        def on_host(state):
            return state + size

        def arm(key, state, action):
            return jax.pure_callback(on_host, state, state, vmap_method="expand_dims"), 0.0

        return function_arms.checked(arm, None, 0.0)

    short, long = stepping(0.1), stepping(7.0)
    assert short.digest != long.digest
    for arm, size in (short, 0.1), (long, 7.0):
        states = np.unique(function_arms.sample(arm, 0.5, np.uint64(0)))
        assert np.diff(states) == pytest.approx(size, rel=1e-11)


def test_a_schedule_is_known_between_its_samples_and_after_an_edit():
    until = {"step": 5000}

    def epsilon(count):
        return jnp.where(count < until["step"], 1.0, 0.0)

    first, again = (settings.choose("hard", epsilon=epsilon) for _ in range(2))
    until["step"] = 5001
    edited = settings.choose("hard", epsilon=epsilon)
    assert first == again != edited
    assert settings.own_code(first) == settings.own_code(again) != settings.own_code(edited)
