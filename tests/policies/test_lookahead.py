import jax
import numpy as np
import pytest
from scipy.integrate import quad

import lipjax as lj
from lipjax.engines.exact.state_space import splits
from lipjax.models import queue_arm, random_arm
from lipjax.policies import (
    Problem,
    flow_plan,
    fluid_model,
    get,
    lookahead_policy,
    named,
    rollout,
    steady_orders,
    whole_arms,
)
from lipjax.policies.decisions import DecisionRule


def populations(problem, count, seed=0, law=None):
    """[population, flat state]: independent arms, by default with the law μ*."""
    bandit, rng = problem.bandit, np.random.default_rng(seed)
    law = problem.relaxation.flat_occupation.sum(axis=1) if law is None else law
    parts = zip(bandit.type_counts(problem.n_arms), bandit.by_type(law), strict=True)
    return np.hstack([rng.multinomial(size, own / own.sum(), count) for size, own in parts])


def exact_gaps(bandit, n_arms):
    policies = ["lip", "lookahead", "optimal"]
    found = lj.sweep(bandit, policies, [n_arms], engine="exact", mean_field=False)
    return found.gap.sel(policy=policies).values.ravel()


def test_the_hinge_is_a_mean_under_the_triweight_law(x64):
    def mean(excess):
        return quad(lambda t: (excess + 6 * t) * 35 / 32 * (1 - t * t) ** 3, -excess / 6, 1)[0]

    inside = np.array([-5.0, -1.0, 0.0, 0.3, 5.9])
    assert np.asarray(rollout.hinge(inside, 2.0)) == pytest.approx([*map(mean, inside)])
    assert rollout.hinge(np.array([-6.0, 6.0, 40.0]), 2.0).tolist() == [0, 6, 40]


@pytest.mark.parametrize("size", [5, 40])
def test_ranking_and_rounding_against_plain_loops(size, x64):
    rng = np.random.default_rng(size)
    scores, amounts = rng.integers(4, size=(2, size, 3)).astype(float)
    expected = np.zeros_like(amounts)
    for k in range(3):
        order = sorted(range(size), key=lambda state: -scores[state, k])
        expected[order, k] = amounts[order, k].cumsum() - amounts[order, k]
    assert (jax.jit(whole_arms.ahead)(scores, amounts) == expected).all()
    wanted = 10**12 * rng.dirichlet(np.ones(size), 3).T
    whole = np.asarray(jax.jit(whole_arms.rounded)(wanted, 1e12))
    assert (whole.sum(axis=0) == 10**12).all() and np.abs(whole - wanted).max() < 1


def test_the_noise_of_one_move_is_multinomial():
    problem = Problem.of(lj.load("nonindexable"), 1000)
    model, flows = fluid_model.FluidModel.of(problem), problem.relaxation.flat_occupation.ravel()
    best = problem.relaxation.flat_index.argmax()
    chance = problem.bandit.kernel.toarray()[:, best]
    found = fluid_model.noise(model, 2).variance[:, 1, best]
    expected = flows @ (chance * (1 - chance)) / 1000
    assert found == pytest.approx([0, expected], rel=4 * np.sqrt(2 / 200), abs=1e-20)


def must_follow_up(waiting=(0.5, 0.5, 0), leak=0):
    """Only acting leads to state 2, which costs a penalty unless it is served."""
    passive, active = (
        [[0.5, 0.5 - leak, leak], [0.2, 0.8, 0], waiting],
        [[0.8, 0.2, 0], [0.2, 0, 0.8], [1, 0, 0]],
    )
    return lj.Bandit(lj.Arm.from_matrices(passive, active, [0, 0, -1000], [1, 4, 0]), 0.3)


def must_cool_down():
    """Only acting leads to state 2, where acting again costs a penalty."""
    passive, active = (
        [[0.5, 0.5, 0], [0.2, 0.8, 0], [0.5, 0.5, 0]],
        [[0.8, 0, 0.2], [0, 0, 1], [1, 0, 0]],
    )
    return lj.Bandit(lj.Arm.from_matrices(passive, active, [0, 0, 0], [1, 2, -1000]), 0.5)


@pytest.mark.parametrize(
    ("bandit", "inner"),
    [
        (must_follow_up(), [True, False]),
        (must_follow_up(waiting=(0, 0, 1)), [True, False]),
        (must_follow_up().replace(at_most=True), [True, False]),
        (must_follow_up(leak=1e-6), [True, False]),
        (must_follow_up(leak=1e-2), [False, False]),
        (must_cool_down(), [True, True]),  # and only resting leads to state 1
        (lj.load("nonindexable"), [False, False]),
    ],
)
def test_edges_that_luck_cannot_carry_across_the_budget(bandit, inner):
    model = fluid_model.FluidModel.of(Problem.of(bandit, 10))
    assert model.sure[0, 1, model.levels.order[0, :2]].tolist() == inner


@pytest.mark.long
@pytest.mark.parametrize(
    "bandit", [must_follow_up(), must_follow_up().replace(horizon=5), must_cool_down()]
)
def test_a_penalty_that_is_never_paid_does_not_scare_it(bandit):
    lip, ours, _ = exact_gaps(bandit, 10)
    assert ours <= 1.03 * lip + 1e-12


@pytest.mark.parametrize(
    ("model", "near", "worst"),
    [("nonindexable", 0, 0), ("cycle", 0.009598, 0.009598), ("conveyor", 0, 0.0125)],
)
def test_the_orbits_find_cycles_and_traps(model, near, worst):
    problem = Problem.of(lj.load(model), 1000)
    loss = fluid_model.orbits(fluid_model.FluidModel.of(problem), problem.bandit).loss
    assert (loss[0], loss.max()) == pytest.approx((near, worst), abs=1e-6)


@pytest.mark.parametrize("n_arms", [10**6, 10**12])
def test_far_from_every_border_it_is_lip_and_plans_nothing(n_arms, x64):
    problem, lip = Problem.of(lj.load("nonindexable"), n_arms), get("lip")
    params = get("lookahead").prepare(problem)
    assert params.rollout is None and params.plan is None
    counts = populations(problem, 20)
    expected = lip.allocate(lip.prepare(problem), jax.random.key(0), counts.T).T
    assert (DecisionRule.of(get("lookahead"), problem).active(counts) == expected).all()


@pytest.mark.parametrize(("shares", "budget"), [([9, 1], 0.36), ([1, 9], 0.04)])
def test_a_huge_unpaid_penalty_does_not_set_the_price(shares, budget):
    barred = lj.Arm.from_matrices([[1]], [[1]], [0], [-1e9], name="barred")
    cycle = lj.load("cycle")
    both = lj.Bandit([cycle.arms[0], barred], budget, shares=shares)
    alone, beside = (fluid_model.FluidModel.of(Problem.of(own, 10_000)) for own in (cycle, both))
    assert beside.price == pytest.approx(alone.price, rel=1e-4)


@pytest.mark.parametrize("at_most", [False, True])
def test_queues_that_lip_never_drains_get_an_order_that_does(at_most):
    problem = Problem.of(lj.Bandit(queue_arm(0.1, 0.4, 12), 0.1, at_most=at_most), 1000)
    model = fluid_model.FluidModel.of(problem)
    assert fluid_model.orbits(model, problem.bandit).loss[0] > 0.4
    assert steady_orders.find(model, problem, 1e-3).order[0, :12].tolist() == [*range(1, 13)]


@pytest.mark.long
def test_it_plays_that_order_and_without_one_names_id(monkeypatch, x64):
    monkeypatch.setattr(lookahead_policy, "_TRIAL_STATES", 0)
    bandit, quick = lj.Bandit(queue_arm(0.1, 0.4, 12), 0.1), lj.policies.lookahead(2, 1)
    problem, whittle = Problem.of(bandit, 1000), get("whittle")
    counts = populations(problem, 8, law=np.ones(13))
    expected = whittle.allocate(whittle.prepare(problem), jax.random.key(0), counts.T).T
    assert (DecisionRule.of(quick, problem).active(counts, batch=8) == expected).all()
    monkeypatch.setattr(steady_orders, "find", lambda *_: None)
    with pytest.warns(lj.LipjaxWarning, match="did not get out .* 'id'"):
        quick.prepare(Problem.of(bandit, 10**6))


def test_too_many_states_to_plan_name_lp_update(monkeypatch, x64):
    monkeypatch.setattr(steady_orders, "find", lambda *_: None)
    monkeypatch.setattr(flow_plan, "MAX_STATES", 2)
    with pytest.warns(lj.LipjaxWarning, match="may level off .* 'lp-update'"):
        lj.policies.lookahead(rounds=2).prepare(Problem.of(lj.load("cycle"), 12345))


@pytest.mark.parametrize("effort", [{"horizon": 0}, {"rounds": 1.5}, {"horizon": "long"}])
def test_bad_effort(effort):
    with pytest.raises(lj.LipjaxError, match="must be a whole number from 1"):
        lj.policies.lookahead(**effort)


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "criterion"), [("nonindexable", {}), ("cycle", {}), ("nonindexable", {"horizon": 5})]
)
def test_it_is_near_the_optimum_where_lip_is_not(model, criterion):
    lip, ours, best = exact_gaps(lj.load(model).replace(**criterion), 12)
    assert best * (1 - 1e-9) <= ours < 1.1 * best < lip


@pytest.mark.long
def test_nearly_sure_moves_do_not_lure_it_from_an_optimal_lip():
    lip, ours, _ = exact_gaps(lj.Bandit(random_arm(3, 1018, 0.2), 0.4), 20)
    assert ours <= 1.03 * lip


@pytest.mark.long
def test_the_gap_keeps_falling_where_lip_cycles():
    """LIP levels off at 0.0096, and `lp-update` has 0.027/√N."""
    options = {"steps": 100, "burn_in": 100, "seeds": 4, "start": "uniform", "mean_field": False}
    found = lj.sweep(lj.load("cycle"), "lookahead", [10**10], **options)
    assert 0 < found.gap.item() + 4 * found.gap_se.item() < 1.25 * 0.027 / 10**5


@pytest.mark.long
def test_types_and_an_at_most_budget_in_any_batch():
    bandit = lj.Bandit([random_arm(2, 3, 0.3), random_arm(2, 4, 0.3)], 0.4, at_most=True)
    problem = Problem.of(bandit, 14)
    halves = splits(7, np.full(2, 7))
    counts = np.hstack([halves.repeat(8, axis=0), np.tile(halves, (8, 1))])
    rule = DecisionRule.of(get("lookahead"), problem).active
    active = rule(counts)
    assert ((active >= 0) & (active <= counts)).all() and (active.sum(axis=1) <= 6).all()
    assert (rule(counts[::-1])[::-1] == active).all()
    lip, ours, best = exact_gaps(bandit, 14)
    assert ours <= min(lip, 1.1 * best) + 1e-12


@pytest.mark.long
def test_a_sparse_kernel_values_the_future_as_a_dense_one(monkeypatch, x64):
    problem = Problem.of(lj.load("deadline", 0.5, max_time=3, max_work=2), 10)
    model = fluid_model.FluidModel.of(problem)
    noise = fluid_model.noise(model, 5)
    dense = rollout.prepare(model, noise, 4, 1, 1.0)
    monkeypatch.setattr(rollout, "_DENSE", 0)
    sparse = rollout.prepare(model, noise, 4, 1, 1.0)
    # Both then take the variance at μ*.
    dense = dense._replace(stages=dense.stages._replace(fresh=0 * dense.stages.fresh))
    matrices = rollout._matrices(dense.kernel, dense.stages).at[:, 3 * model.size :].set(0)
    counts = populations(problem, 6).T.astype(float)
    value = jax.jit(rollout.losses_to_come)
    expected = np.asarray(value(dense, matrices, counts, 0.4 * counts))
    assert expected.min() > 0
    assert np.asarray(value(sparse, None, counts, 0.4 * counts)) == pytest.approx(expected)


@pytest.mark.long
@pytest.mark.parametrize("criterion", [{}, {"horizon": 5}])
def test_a_schedule_lists_its_choice(criterion):
    bandit, counts = lj.load("nonindexable").replace(**criterion), np.array([4, 4, 4])
    states = np.repeat(bandit.arms[0].states, counts)
    today = {"id": [f"p{k}" for k in range(12)], "state": states}

    def chosen(policy, **columns):
        frame = lj.schedule(bandit, today | columns, 4, policy)
        assert frame["index"].is_monotonic_decreasing and frame.id.is_unique
        return [int((frame.state == str(state)).sum()) for state in bandit.arms[0].states]

    problem = Problem.of(bandit.started(counts) if criterion else bandit, 12)
    policy = named.for_model(get("lookahead"), bandit)
    expected = DecisionRule.of(policy, problem).active(counts[None], batch=1)[0].tolist()
    assert chosen("lookahead") == chosen(lj.policies.lookahead()) == expected != chosen("lip")
    assert chosen("lookahead", eligible=np.repeat([False, True, False], counts)) == [0, 4, 0]
