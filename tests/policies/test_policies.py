import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lipjax as lj
from lipjax.models import random_arm
from lipjax.policies import Policy, Problem, ftva, get, lp_planner, priority, relaxed
from lipjax.policies.named import BUILT_IN
from tests import plain


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.long
def test_every_policy_keeps_its_budget_at_every_step(name):
    rng = np.random.default_rng(0)
    for seed in range(2 if name == "lookahead" else 10):  # which takes long to compile
        arms = [random_arm(2, seed), random_arm(3, seed + 100)]
        options = {"shares": rng.random(2), "at_most": bool(seed % 2)}
        bandit = lj.Bandit(arms, rng.uniform(0.02, 0.95), **options)
        by_counts = seed < (1 if name == "lookahead" else 2) and get(name).allocate
        how = {"engine": "counts"} if by_counts else {"follow": 37}
        run = lj.simulate(bandit, name, 37, steps=20, seeds=2, seed=seed, start="uniform", **how)
        active = run.active.sum("state") if by_counts else run.arm_active.sum("arm")
        assert ((active <= run.n_active) if bandit.at_most else (active == run.n_active)).all()
        assert ((run.active >= 0) & (run.active <= run["count"])).all()


def test_at_most_leaves_harmful_slots_unused():
    p = [[0.5, 0.5], [0.5, 0.5]]
    bandit = lj.Bandit(lj.Arm.from_matrices(p, p, [0, 0], [-1, 1]), 0.9, at_most=True)
    assert (lj.relax(bandit).bound, lj.relax(bandit).subsidy) == pytest.approx((0.5, 0))
    for name in "lip", "whittle", "myopic", "id", "lp-update":
        run = lj.simulate(bandit, name, 100, steps=20)
        assert (run.active == run["count"] * [0, 1]).all()
    assert lj.check_attractor(bandit).reaches_bound


def test_id_and_ftva_against_plain_loops(x64):
    problem, rng = Problem.of(lj.load("conveyor"), 40), np.random.default_rng(0)
    params, by_id = get("ftva").prepare(problem), get("id")
    assert relaxed.probabilities(problem.relaxation).tolist() == [1, 1, 1, 1, 0, 0, 0, 0]
    steps = jax.jit(by_id.step), jax.jit(ftva.step), jax.jit(ftva.observe)

    def overruled(wanted, order):
        active = wanted.copy()
        for arm in order:
            if active.sum() != 20:
                active[arm] = active.sum() < 20
        return active

    for seed in range(30):
        key, law = jax.random.key(seed), rng.dirichlet(np.ones(8))
        states, others, moved = rng.choice(8, (3, 40), p=law).astype(np.int32)
        _, active = steps[0](by_id.prepare(problem), key, (), states)
        assert (active == overruled(states < 4, range(39, -1, -1))).all()
        twins = np.where(rng.random(40) < rng.random(), states, others)
        memory = ftva.Twins(twins, twins < 4)
        _, active = steps[1](params, key, memory, states)
        order = sorted(range(40), key=lambda arm: (twins[arm] == states[arm], -arm))
        assert (active == overruled(twins < 4, order)).all()
        after = np.asarray(steps[2](params, key, memory, states, active, moved).states)
        together = (twins == states) & (np.asarray(active) == (twins < 4))
        assert (after[together] == moved[together]).all()
        assert np.isin((after - twins)[~together] % 8, [0, 1]).all()


@pytest.mark.long
@pytest.mark.parametrize(("model", "start"), [("cycle", "stationary"), ("conveyor", "3")])
def test_three_policies_escape_the_plateau(model, start):
    options = {"start": start, "steps": 200, "burn_in": 800, "seeds": 2}
    found = lj.sweep(lj.load(model), ["lip", "ftva", "id", "lp-update"], [100, 10_000], **options)
    plateau = found.mean_field_gap[0].item()
    assert plateau > 0.009
    assert found.gap[0, 1].item() == pytest.approx(plateau, rel=0.01)
    assert (found.gap[1:, 1] < found.gap[1:, 0] / 3).all()
    assert (found.gap[1:, 1] < plateau / 10).all()


@pytest.mark.long
def test_lp_update_does_not_depend_on_other_replicates():
    few, many = (lj.simulate(plain.tied(), "lp-update", 30, steps=30, seeds=k) for k in (1, 3))
    assert (few.active[0] == many.active[0]).all()


@pytest.mark.parametrize("at_most", [False, True])
def test_lp_update_plans_as_well_without_the_states_that_it_cannot_reach(at_most):
    problem = Problem.of(
        lj.load("restart", 0.3, at_most=at_most, p=[0.9, 0.7], w=[1, 2], cap=40), 50
    )
    law = np.zeros(80)
    law[[0, 1, 4, 40, 43]] = [0.2, 0.1, 0.2, 0.4, 0.1]
    costs = []
    for occupied in law > 0, law >= 0:
        whole = lp_planner._programme(problem, lp_planner._Outlook.of(problem, 6, 0), occupied)
        first = occupied[:, None] & problem.bandit.allowed
        started, highs = lp_planner._WarmStarted(whole, first, law), whole.solver({})
        assert started.first_action(law)[:, 1].sum() <= 0.3 + 1e-9
        started._run(highs, law)
        costs.append((highs.getInfo().objective_function_value, len(whole.cost)))
    assert costs[0][0] == pytest.approx(costs[1][0], abs=1e-7)
    assert costs[0][1] < costs[1][1] / 2


def test_an_order_is_the_same_as_scores():
    policies = [priority(order=[2, 0, 1], name="a"), priority(lambda r: r.index, name="b"), "lip"]
    rewards = lj.sweep(lj.load("nonindexable"), policies, 10).reward.values
    assert rewards[0] == rewards[1] == rewards[2]


def test_bad_policies_are_named():
    bandit = lj.load("nonindexable")
    greedy = Policy("all", lambda problem: (), lambda p, key, m, x: (m, jnp.ones(len(x), bool)))
    for policy, message in (
        ("whittle", "not indexable.*state '2' turns passive"),
        ("wittle", "Did you mean 'whittle'"),
        (priority([1, 2]), "give 3 scores"),
        (priority(order=[0, 0, 1]), "each state from 0 to 2 once"),
        (greedy, "'all' broke the budget: it must activate exactly 3 of the 10"),
    ):
        with pytest.raises(lj.LipjaxError, match=message):
            lj.sweep(bandit, policy, 10, steps=5)
