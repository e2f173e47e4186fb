"""Models with costs on every engine, against the chain of all arms."""

import itertools
from functools import reduce

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import lipjax as lj
from lipjax.policies import Policy

N = 4
FIXED = {"steps": 3000, "burn_in": 30, "seeds": 16, "mean_field": False}


def small(n_resources, **criterion):
    """Two types that are alike, so that lip has ties, and one forbidden action."""
    rng = np.random.default_rng(n_resources)
    costs = rng.uniform(0.3, 1, (n_resources, 2, 3)) * [0, 1, 2]
    moves, rewards = rng.dirichlet([1, 1], (2, 3)), rng.random((2, 3)) + np.arange(3) / 2
    arm = lj.Arm(moves, rewards, costs=costs, allowed=[[1, 1, 1], [1, 0, 1]], initial=[0.5, 0.5])
    return lj.Bandit([arm, arm], [0.55] * n_resources, **criterion)


class AllArms:
    """Every arm's state and action, without counts."""

    def __init__(self, bandit):
        self.arm, self.bandit = bandit.arms[0], bandit
        self.states = np.array(list(itertools.product(range(2), repeat=N)))
        self.actions = np.array(list(itertools.product(range(3), repeat=N)))
        pairs = self.states[:, None], self.actions
        spent = self.arm.costs[:, *pairs].sum(axis=-1)
        self.open = (N * bandit.budgets >= spent.T).T.all(axis=0) & self.arm.allowed[pairs].all(-1)
        self.rewards = self.arm.rewards[pairs].mean(axis=-1)
        self.chain = np.array(
            [[reduce(np.kron, own) for own in row] for row in self.arm.transitions[pairs]]
        )

    def best(self, values):
        """[states, actions]: uniform over those with the most total value."""
        totals = np.where(self.open, values[self.states[:, None], self.actions].sum(-1), -np.inf)
        top = totals > totals.max(axis=1, keepdims=True) - 1e-9
        return top / top.sum(axis=1, keepdims=True)

    def first_that_fit(self, chances, orders):
        law = np.zeros(self.open.shape)
        for (j, states), asked, order in itertools.product(
            enumerate(self.states), self.actions, orders
        ):
            spent = self.arm.costs[:, states, asked][:, order].cumsum(axis=1)
            served = np.zeros(N, int)
            served[order] = asked[order] * (N * self.bandit.budgets >= spent.T).all(axis=1)
            law[j, np.ravel_multi_index(served, [3] * N)] += chances[states, asked].prod()
        return law / len(orders)

    def policy(self, name):
        relaxation = lj.relax(self.bandit)
        if name == "lip":
            return self.best(relaxation.advantage[0] + (self.arm.costs.T @ relaxation.prices).T)
        if name == "myopic":
            return self.best(self.arm.rewards)
        if name == "id":
            occupation = relaxation.occupation[0]
            return self.first_that_fit(occupation / occupation.sum(1)[:, None], [np.arange(N)])
        orders = np.array(list(itertools.permutations(range(N))))
        return self.first_that_fit(np.array([[0, 0.5, 0.5], [0, 0, 1]]), orders)

    def reward(self, law):
        chain = np.einsum("su,suy->sy", law, self.chain)
        return np.linalg.matrix_power(chain, 2000)[0] @ (law * self.rewards).sum(axis=1)

    def optimum(self):
        state, action = np.nonzero(self.open)
        flows = np.eye(len(self.states))[state] - self.chain[state, action]
        matrix, right = np.vstack([flows.T, np.ones(len(state))]), np.eye(len(self.states) + 1)[-1]
        return -linprog(-self.rewards[state, action], A_eq=matrix, b_eq=right).fun


@pytest.mark.parametrize("n_resources", [1, pytest.param(2, marks=pytest.mark.long)])
def test_the_exact_engine_is_the_chain_of_all_arms(n_resources):
    bandit, names = small(n_resources), ["lip", "myopic", "random"]
    plain = AllArms(bandit)
    result = lj.sweep(bandit, [*names, "optimal"], N, engine="exact", mean_field=False).squeeze()
    expected = [*(plain.reward(plain.policy(name)) for name in names), plain.optimum()]
    assert result.reward.values == pytest.approx(expected, abs=1e-9)
    assert result.gap.values == pytest.approx(result.bound.values - expected, abs=1e-9)
    assert ((result.gap_unspent > 0) & (result.gap_unspent <= result.gap + 1e-12)).all()


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "engine"), [("lip", "counts"), ("lip", "arms"), ("random", "counts"), ("id", "arms")]
)
def test_simulations_agree_with_the_chain_of_all_arms(name, engine):
    bandit = small(1)
    plain, row = AllArms(bandit), lj.sweep(bandit, name, N, engine=engine, **FIXED).squeeze()
    assert abs(row.gap - (row.bound - plain.reward(plain.policy(name)))) < 4 * row.gap_se
    assert row.warning == ""


@pytest.mark.long
def test_episodes_agree_with_backward_induction():
    bandit = small(1, horizon=3, discount=0.9)
    plain, value = AllArms(bandit), np.zeros(2**N)
    for _ in range(3):
        value = np.where(plain.open, plain.rewards + 0.9 * plain.chain @ value, -np.inf).max(axis=1)
    names = ["optimal", "lip", "lp-update"]
    exact = lj.sweep(bandit, names, N, engine="exact").squeeze()
    assert exact.reward[0] == pytest.approx(value[0b0101] / 2.71)
    assert exact.gap.values == pytest.approx((exact.bound - exact.reward).values)
    assert (exact.gap >= exact.gap[0] - 1e-12).all()
    sampled = lj.sweep(bandit, names[1:], N, engine="counts").squeeze()
    assert (abs(sampled.gap - exact.gap) < 4 * sampled.gap_se).all()


@pytest.mark.long
@pytest.mark.parametrize("criterion", [{}, {"horizon": 4}])
def test_costs_of_0_and_1_are_a_budget_of_at_most_m(criterion):
    arm = lj.models.random_arm(2, 3)
    costly, names = lj.Arm(arm.transitions, arm.rewards, costs=[0, 1]), ["lip", "random", "optimal"]
    bandits = lj.Bandit([arm] * 2, 0.3, at_most=True), lj.Bandit([costly] * 2, 0.3)
    plain, priced = (
        lj.sweep(own.replace(**criterion), names, 10, engine="exact", mean_field=False).gap.values
        for own in bandits
    )
    assert plain.min() > 1e-6
    assert priced == pytest.approx(plain, rel=1e-8)


def giving(actions):
    return Policy("mine", lambda problem: jnp.array(actions), lambda own, key, _, states: ((), own))


@pytest.mark.parametrize(
    ("actions", "message"),
    [
        ([2, 2, 2, 2], "spend at most 2.2"),
        ([1, 0, 0, 0], "action '1' in state '1' .* forbidden"),
        ([3, 0, 0, 0], "from 0 to 2"),
        ([-1, 0, 0, 0], "from 0 to 2"),
        ([True, False, False, False], "as an integer"),
    ],
)
def test_a_policy_that_breaks_a_rule_is_stopped(actions, message):
    with pytest.raises(lj.LipjaxError, match=message):
        lj.simulate(small(1), giving(actions), N, steps=30)


@pytest.mark.long
@pytest.mark.parametrize("criterion", [{}, {"horizon": 3}])
def test_a_sweep_checks_the_last_budget_too(criterion):
    bandit = small(2, **criterion).replace(budget=[9, 0.01])
    with pytest.raises(lj.LipjaxError, match=r"spend at most 36, 0\.04"):
        lj.sweep(bandit, giving([2, 0, 0, 0]), N)


@pytest.mark.parametrize(
    "asked",
    [
        {"policies": "whittle"},
        {"policies": "ftva"},
        {"policies": "lookahead"},
        {"policies": lj.policies.priority(order=[0, 1, 2, 3])},
        {"engine": "tilted"},
        {"engine": "forecast"},
    ],
)
def test_what_needs_two_actions_says_so(asked):
    with pytest.raises(lj.LipjaxError, match="is for two actions without costs only"):
        lj.sweep(small(1), n_arms=N, **asked)
