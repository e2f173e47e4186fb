"""The relaxation of models with costs, against a plain linear programme and its own equations."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import lipjax as lj
from lipjax.solve.horizon import interior_point, priced_plan, simplex
from lipjax.solve.horizon.backward_induction import Stages
from tests.solve.structured import repair

CRITERIA = [{}, {"horizon": 5}, {"discount": 0.3}]
MACHINE = repair([0, 0, 2], [1, 1, 13], wear=0.4)


def by_programme(bandit):
    """The bound and the prices of step 0, from all shares at all steps."""
    size, n_actions = bandit.rewards.shape
    present = sparse.kron(sparse.eye(size), np.ones((1, n_actions)))
    costs = bandit.costs.reshape(len(bandit.budgets), -1)
    if bandit.criterion.long_run:
        weights, types = np.ones(1), np.eye(len(bandit.arms))[bandit.type_of].T @ present
        flows = sparse.vstack([present - bandit.kernel.T, types])
        right = np.append(np.zeros(size), bandit.shares)
    else:
        weights = bandit.criterion.weights()
        flows = sparse.kron(sparse.eye(len(weights)), present)
        flows -= sparse.kron(sparse.eye(len(weights), k=-1), bandit.kernel.T)
        right = np.zeros(size * len(weights))
        right[:size] = bandit.initial * bandit.shares[bandit.type_of]
    found = linprog(
        -np.kron(weights, bandit.rewards.ravel()),
        sparse.kron(sparse.eye(len(weights)), costs),
        np.tile(bandit.budgets, len(weights)),
        flows,
        right,
        [(0, None if allowed else 0) for allowed in bandit.allowed.ravel()] * len(weights),
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    return -found.fun, -found.ineqlin.marginals[: len(costs)] / weights[0]


def drawn(seed, sizes=(4, 2, 4), n_actions=3, n_resources=2):
    rng, arms, paid = np.random.default_rng(seed), [], np.arange(n_actions) > 0
    for size in sizes:
        p = rng.dirichlet(np.ones(size), (size, n_actions))
        costs = rng.random((n_resources, size, n_actions)) * paid
        allowed = (rng.random((size, n_actions)) < 0.8) | ~paid
        arms.append(lj.Arm(p, rng.random((size, n_actions)), costs=costs, allowed=allowed))
    return lj.Bandit(arms, [0.1] * n_resources, shares=1 + rng.random(len(sizes)))


def ages(chances, costs, size=8):
    x, p = np.arange(size), np.zeros((size, len(chances), size))
    p[:, :, 0] = chances
    p[x, :, np.minimum(x + 1, size - 1)] += 1 - np.array(chances)
    return lj.Arm(p, -x[:, None] * np.ones(len(chances)), costs=costs)


def queue(size, services=(0, 0.4, 0.8)):
    x, p = np.arange(size), np.zeros((size, 3, size))
    p[x, :, np.minimum(x + 1, size - 1)] += 0.2
    p[x, :, np.maximum(x - 1, 0)] += services
    p[x, :, x] += 0.8 - np.array(services)
    return lj.Arm(p, -x[:, None] * np.ones(3), costs=[0, 2, 3])


RESTED = lj.Arm(
    [[[1, 0], [0.5, 0.5], [0, 1]], [[0, 1], [0.5, 0.5], [1, 0]]],
    [[0, 1, 1], [0, 0, 3]],
    costs=[0, 1, 2],
)
STRUCTURED = {
    "periodic ages": lj.Bandit(ages([0, 0.5, 1], [0, 1, 2]), 0.5),
    "twins": lj.Bandit([ages([0.25, 0.5, 0.5], [0, 1, 1])] * 2, 0.25),
    "equal resources": lj.Bandit(ages([0, 0.5, 1], [[[0, 1, 3]]] * 2), [0.5, 0.5]),
    "a spare budget": lj.Bandit(ages([0, 0.5, 1], [[[0, 1, 3]], [[0, 2, 1]]]), [0.5, 9]),
    "a free action": lj.Bandit(ages([0, 0.25, 1], [0, 0, 1]), 0.125),
    "a queue": lj.Bandit(queue(6), 0.5),
    "rested": lj.Bandit(RESTED, 0.5),
}


def assert_optimal(relaxation):
    """A feasible measure earns the bound, and Q solves its equation in every state."""
    bandit, q = relaxation.bandit, relaxation.flat_q_values
    allowed, advantage = bandit.allowed, relaxation.flat_advantage
    assert relaxation.bound == pytest.approx(by_programme(bandit)[0], abs=1e-8)
    assert (relaxation.flat_occupation * bandit.rewards).sum() == pytest.approx(relaxation.bound)
    assert (advantage[~allowed] == -np.inf).all() and not advantage[:, 0].any()
    np.testing.assert_allclose(advantage, q - q[:, :1], atol=1e-8)

    def backed_up(later, prices):
        paid = np.tensordot(prices, bandit.costs, 1)
        own = bandit.rewards - paid + (bandit.kernel @ later).reshape(q.shape)
        return np.where(allowed, own, -np.inf)

    if bandit.criterion.long_run:
        plan, advantages, prices = (
            relaxation.flat_occupation[None],
            advantage[None],
            relaxation.prices,
        )
        wanted = backed_up(q.max(axis=1), prices) - relaxation.gain[bandit.type_of, None]
    else:
        plan, advantages = relaxation.plan, relaxation.step_advantage
        wanted, prices = np.zeros(q.shape), relaxation.weights @ relaxation.step_prices
        for own in relaxation.step_prices[::-1]:
            wanted = backed_up(bandit.criterion.factor * wanted.max(axis=1), own)
    np.testing.assert_allclose(q, wanted, atol=1e-7)
    assert bandit.shares @ relaxation.gain + prices @ bandit.budgets == pytest.approx(
        relaxation.bound
    )
    assert (np.einsum("txu,kxu->tk", plan, bandit.costs) <= bandit.budgets + 1e-7).all()
    assert plan[:5][(advantages < advantages.max(axis=2, keepdims=True))[:5]].sum() < 1e-9


def test_published_bounds_and_prices():
    gears = lj.relax(lj.load("gears"))
    assert (gears.bound, *gears.prices) == pytest.approx((-1.10285446, 3.285931), rel=1e-7)
    assert gears.subsidy is gears.index is gears.subsidy_range is None
    assert gears.to_dataframe().loc[("gears", "0"), "advantage_high"] == -np.inf


@pytest.mark.parametrize("criterion", CRITERIA, ids=str)
@pytest.mark.parametrize(("n_actions", "n_resources"), [(2, 1), (3, 2), (5, 4)])
def test_random_models_agree_with_the_programme(criterion, n_actions, n_resources):
    bandit = drawn(n_actions, n_actions=n_actions, n_resources=n_resources).replace(**criterion)
    relaxation = lj.relax(bandit)
    assert_optimal(relaxation)
    np.testing.assert_allclose(relaxation.prices, by_programme(bandit)[1], atol=1e-7)


@pytest.mark.filterwarnings("ignore:.*not unique")
@pytest.mark.parametrize("criterion", CRITERIA[:2], ids=str)
@pytest.mark.parametrize("name", STRUCTURED)
def test_structured_models_agree_with_the_programme(name, criterion):
    assert_optimal(lj.relax(STRUCTURED[name].replace(**criterion)))


def test_a_budget_that_never_binds_leaves_the_midpoint_where_it_is():
    # Resets at every fourth step stay best from a price of 3·4/2 to one of 4·5/2.
    alone = lj.relax(lj.Bandit(ages([0, 0, 1], [0, 1, 1]), 0.25))
    beside = lj.relax(lj.Bandit(ages([0, 0, 1], [[[0, 1, 1]], [[0, 0, 1]]]), [0.25, 2]))
    assert (*alone.prices, *beside.prices) == pytest.approx((8, 8, 0))


def test_many_types_have_one_tie_for_each_resource():
    relaxation = lj.relax(drawn(0, [3] * 200, n_resources=3))
    assert_optimal(relaxation)
    best = relaxation.flat_advantage == relaxation.flat_advantage.max(axis=1, keepdims=True)
    assert best.sum() - len(best) == 3


def test_the_interior_point_is_the_same_type_by_type():
    stages = Stages.of(drawn(1).replace(horizon=20, discount=0.8))
    whole, by_type = (
        interior_point.solve(stages, stages.reachable(), 1.0, own) for own in (False, True)
    )
    np.testing.assert_allclose(by_type.subsidies, whole.subsidies, atol=1e-9)
    np.testing.assert_allclose(by_type.plan, whole.plan, atol=1e-9)


@pytest.mark.long
def test_discounted_queues_are_solved_by_the_interior_point_alone(monkeypatch):
    monkeypatch.setattr(simplex, "MOST_WORK", 0)
    bandit = lj.Bandit([queue(9), queue(14)], 0.25, discount=0.6)
    relaxation, stages = lj.relax(bandit), Stages.of(bandit)
    assert_optimal(relaxation)
    trailing = interior_point.solve(stages, stages.reachable(), 1.0, cautious=True, trailing=True)
    assert trailing.subsidies[0] / 0.25 == pytest.approx(relaxation.prices[0])


def test_the_simplex_method_stands_in_for_the_interior_point(monkeypatch):
    monkeypatch.setattr(interior_point, "MOST_WORK", 0)
    bandit = drawn(2).replace(horizon=4, discount=0.5)
    solution, (bound, prices) = priced_plan.solve(bandit), by_programme(bandit)
    assert (solution.bound, *solution.prices[0]) == pytest.approx((bound, *prices))


def with_costs(arm, costs, actions=(0, 1)):
    return lj.Arm(arm.transitions[:, actions], arm.rewards[:, actions], costs=costs)


@pytest.mark.filterwarnings("ignore:.*(not unique|on the cap)")
@pytest.mark.parametrize("criterion", CRITERIA[:2], ids=str)
@pytest.mark.parametrize(
    ("arm", "budget"),
    [
        (lj.models.random_arm(4), 0.3),
        (lj.models.age_arm(1, 8), 0.25),  # the subsidy is an interval
        (MACHINE, 0.1),  # Q is not unique
    ],
)
def test_costs_of_0_and_1_are_at_most(arm, budget, criterion):
    plain = lj.relax(lj.Bandit(arm, budget, at_most=True, **criterion))
    assert plain.prices == [plain.subsidy]
    same = lj.relax(lj.Bandit(with_costs(arm, [0, 4]), 4 * budget, **criterion))
    assert (same.bound, 4 * same.prices[0]) == (plain.bound, plain.subsidy)
    assert (same.flat_advantage[:, 1] == plain.flat_index).all()
    assert_optimal(same)
    # A dearer copy of the active action changes nothing, but takes the solver for any costs.
    general = lj.relax(lj.Bandit(with_costs(arm, [0, 1, 2], (0, 1, 1)), budget, **criterion))
    assert general.bound == pytest.approx(plain.bound)
    if not criterion:
        assert general.prices[0] == pytest.approx(plain.subsidy)
        np.testing.assert_allclose(general.flat_advantage[:, 1], plain.flat_index, atol=1e-9)


@pytest.mark.parametrize("criterion", CRITERIA[:2], ids=str)
def test_units_and_penalties_change_nothing(criterion):
    bandit = drawn(3, [4]).replace(**criterion)
    (arm,), usual = bandit.arms, lj.relax(bandit)
    units = np.array([1e-6, 1e7])
    rewards = np.where(arm.allowed, 1e3 + arm.rewards, -1e15)
    scaled = lj.Arm(arm.transitions, rewards, costs=arm.costs * units[:, None, None])
    other = lj.relax(lj.Bandit(scaled, bandit.budgets * units, **criterion))
    assert other.bound - 1e3 == pytest.approx(usual.bound, abs=1e-9)
    np.testing.assert_allclose(other.prices * units, usual.prices, atol=1e-8)


def test_several_closed_classes_are_refused_or_named():
    trapped = lj.Arm(RESTED.transitions, RESTED.rewards, costs=[0, 1, 2], allowed=[1, 0, 0])
    with pytest.raises(lj.LipjaxError, match=r"no action leads out of .* \{0\}, \{1\}"):
        lj.relax(lj.Bandit(trapped, 0.5))
    one_way = lj.Arm(RESTED.transitions, [1, 0], costs=[0, 1, 2], allowed=[[1, 1, 1], [1, 0, 0]])
    with pytest.raises(lj.LipjaxError, match="the better ones cannot be reached"):
        lj.relax(lj.Bandit(one_way, 0.5))
    with pytest.warns(lj.LipjaxWarning, match="Q and the advantages are not unique"):
        lj.relax(lj.Bandit(with_costs(MACHINE, [0, 1, 2], (0, 1, 1)), 0.1))


def test_a_queue_that_is_partly_given_up_agrees_with_higher_precision():
    arm = queue(30)
    relaxation = lj.relax(lj.Bandit(arm, 0.1))
    # A share 0.1/0.75 is served as an M/M/1 queue of mean length 1/3, and the rest stay full.
    assert relaxation.bound == pytest.approx(-(2 / 15) / 3 - 13 / 15 * 29, abs=1e-9)
    precise = lj.relax(lj.Bandit(with_costs(arm, [0, 3], (0, 2)), 0.1))
    np.testing.assert_allclose(relaxation.flat_advantage[:, 2], precise.flat_advantage[:, 1], 1e-8)


@pytest.mark.parametrize("size", [60, 100])
def test_what_double_precision_cannot_vouch_for_is_warned_of(size):
    with pytest.warns(lj.LipjaxWarning, match="double precision"):
        lj.relax(lj.Bandit(queue(size, (0.1, 0.3, 0.4)), 0.05))


@pytest.mark.parametrize("criterion", [{}, {"horizon": 20}], ids=str)
def test_what_overflows_is_refused(criterion):
    arm = ages([0, 0.5, 1], [0, 1, 2])
    huge = lj.Arm(arm.transitions, 2e307 * arm.rewards, costs=arm.costs)
    with pytest.raises(lj.LipjaxError, match="cannot be solved in double precision"):
        lj.relax(lj.Bandit(huge, 0.1, **criterion))


@pytest.mark.parametrize(
    "call",
    [
        lj.whittle_index,
        lambda bandit: lj.whittle_index(bandit.arms[0]),
        lambda bandit: lj.learn(bandit, "tabular", 10),
    ],
)
def test_what_stays_with_two_actions_says_so(call):
    with pytest.raises(
        lj.LipjaxError, match=r"is for two actions without costs only, .* 3 actions"
    ):
        call(drawn(0))
