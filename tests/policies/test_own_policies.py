"""Users' own policies: editing them, and debugging them."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental import io_callback

import lipjax as lj
from lipjax.policies import Policy, Problem, fingerprints

BANDIT = lj.load("nonindexable")
OPTIONS = {"steps": 20, "burn_in": 0, "seeds": 4, "mean_field": False}
pytestmark = pytest.mark.filterwarnings("ignore::lipjax.LipjaxWarning")


def by_score(score):
    def step(n_active, key, memory, states):
        return memory, jnp.argsort(jnp.argsort(-score(states))) < n_active

    return Policy("mine", lambda problem: problem.n_active, step)


def in_jit(scores):
    return jax.jit(lambda states: jnp.asarray(scores)[states])


def in_jit_in_cond(scores):
    return lambda x: jax.lax.cond(x[0] >= 0, in_jit(scores), in_jit(0 * scores), x)


def in_jit_in_map(scores):
    return jax.jit(lambda states: jax.lax.map(in_jit(scores), states))


@pytest.mark.parametrize("closed_over", [in_jit, in_jit_in_cond, in_jit_in_map])
@pytest.mark.parametrize("array", [np.array, jnp.array])
def test_arrays_in_nested_computations_are_part_of_a_policy(closed_over, array):
    first, again, edited = (
        fingerprints.of(
            by_score(closed_over(array([*[1.0] * 999, x, *[1.0] * 999]))), Problem.of(BANDIT, 10)
        )
        for x in (2.0, 2.0, 3.0)
    )
    assert first == again != edited


def test_an_edit_in_place_reuses_neither_a_stored_cell_nor_a_compiled_kernel(tmp_path):
    scores = {"now": np.array([3.0, 2.0, 1.0])}
    policy = by_score(lambda states: in_jit(scores["now"])(states))
    before = lj.sweep(BANDIT, policy, 10, out=tmp_path, **OPTIONS)
    scores["now"] = np.array([1.0, 2.0, 3.0])
    after = lj.sweep(BANDIT, policy, 10, out=tmp_path, **OPTIONS)
    fresh = lj.sweep(BANDIT, by_score(in_jit(scores["now"])), 10, **OPTIONS)
    assert before.reward.item() != after.reward.item() == fresh.reward.item()


def by_callback(callback, score):
    def on_host(states):
        return callback(score, jax.ShapeDtypeStruct(states.shape, float), states)

    return by_score(on_host)


PURE_CALLBACK = partial(jax.pure_callback, vmap_method="sequential")


@pytest.mark.parametrize("callback", [PURE_CALLBACK, io_callback])
def test_code_behind_a_callback_is_never_taken_for_known(callback):
    policy, problem = by_callback(callback, np.sqrt), Problem.of(BANDIT, 10)
    assert fingerprints.of_code(policy, problem) != fingerprints.of_code(policy, problem)


@pytest.mark.long
def test_an_edit_behind_a_callback_finds_no_stored_cell(tmp_path):
    scores = np.array([3.0, 2.0, 1.0])
    policy = by_callback(PURE_CALLBACK, lambda states: scores[states])
    before = lj.sweep(BANDIT, policy, 10, out=tmp_path, **OPTIONS).reward.item()
    scores[:] = 1, 2, 3
    after = lj.sweep(BANDIT, policy, 10, out=tmp_path, **OPTIONS).reward.item()
    assert before != after == lj.sweep(BANDIT, by_score(lambda x: x), 10, **OPTIONS).reward.item()


def test_a_rule_for_batches_is_part_of_a_policy():
    def with_rule(sign):
        score = jax.custom_batching.custom_vmap(lambda states: states + 1)
        score.def_vmap(lambda size, batched, states: (sign * states, True))
        return fingerprints.of(by_score(score), Problem.of(BANDIT, 10))

    assert with_rule(2) == with_rule(2) != with_rule(3)


def test_a_policy_built_on_lp_update_keeps_its_fingerprint():
    own = lj.policies.lp_update(2)._replace(init=lambda params, key, states: jnp.int32(0))
    problem = Problem.of(BANDIT, 10)
    assert fingerprints.of(own, problem) == fingerprints.of(own, problem)


def test_a_built_in_policy_with_a_part_replaced_is_no_longer_its_order():
    lip, myopic = lj.policies.get("lip"), lj.policies.get("myopic")
    mixed = lip._replace(prepare=myopic.prepare)
    rebuilt = Policy("again", myopic.prepare, myopic.step, allocate=myopic.allocate)
    rewards = lj.sweep(lj.load("nonindexable", 0.5), [mixed, rebuilt, myopic], 10).reward.values
    assert rewards[0] == rewards[1] == rewards[2]
    assert lip._replace(step=by_score(jnp.sin).step).order is None


@pytest.mark.long
def test_disable_jit_shows_a_policy_plain_arrays():
    seen = []

    def score(states):
        seen.append(np.asarray(states).tolist())
        return states

    options = OPTIONS | {"steps": 2, "seeds": 2}
    with jax.disable_jit():
        eager = lj.sweep(BANDIT, by_score(score), 10, **options)
    assert len(seen) == 4
    assert eager.reward.item() == lj.sweep(BANDIT, by_score(lambda x: x), 10, **options).reward


def test_debug_nans_reaches_a_policy():
    plain = by_score(lambda states: states)

    def step(n_active, key, memory, states):
        return jnp.log(memory - 1), plain.step(n_active, key, (), states)[1]

    broken = plain._replace(step=step, init=lambda params, key, states: jnp.float64(0))
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        lj.sweep(BANDIT, broken, 10, **OPTIONS)


def test_scores_in_a_series_follow_their_labels():
    drawn = lj.models.random_arm(3, seed=1)
    arm = lj.Arm(drawn.transitions, drawn.rewards, states=["low", "mid", "high"])
    one, two = (lj.relax(lj.Bandit([arm] * count, 0.4)) for count in (1, 2))
    shuffled = pd.Series({"high": 3.0, "low": 1.0, "mid": 2.0})

    def scores(given, relaxation):
        return lj.policies.priority(given).order(relaxation).scores.tolist()

    assert scores(shuffled, one) == [1, 2, 3]
    assert scores([shuffled, [4, 5, 6]], two) == [1, 2, 3, 4, 5, 6]
    assert scores(two.to_dataframe()["index"][::-1], two) == two.flat_index.tolist()
