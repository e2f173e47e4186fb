"""The allocation kernels, against HiGHS."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import hypergeom

import lipjax as lj
from lipjax.policies import Problem, get
from lipjax.solve import allocation

pytestmark = pytest.mark.usefixtures("x64")


def random_bandit(n_resources, n_types=3):
    rng = np.random.default_rng(1)
    arms = [
        lj.Arm(
            rng.dirichlet(np.ones(3), (3, 3)),
            rng.random((3, 3)) + np.array([0, 0.5, 0.5]),
            costs=rng.random((n_resources, 3, 3)) * [0, 1, 1],
        )
        for _ in range(n_types)
    ]
    return lj.Bandit(arms, [0.2] * n_resources)


def allocated(problem, counts, policy="lip"):
    """[population, flat state, action], checked against the budgets."""
    bandit, keys = problem.bandit, jax.random.split(jax.random.key(0), len(counts))
    own = get(policy, bandit)
    found = np.asarray(jax.jit(own.allocate)(own.prepare(problem), keys, counts.T))
    found = np.moveaxis(found, -1, 0)
    assert (found >= 0).all()
    assert (found.sum(axis=2) == counts).all()
    assert not found[:, ~bandit.allowed].any()
    spent = np.einsum("pxu,kxu->pk", found, bandit.costs)
    assert (spent <= bandit.capacity(problem.n_arms) * (1 + 1e-14)).all()
    return found


def populations(problem, count=16):
    mass = problem.relaxation.flat_occupation.sum(axis=1)
    return np.random.default_rng(0).multinomial(problem.n_arms, mass, count)


def worth(menu, amounts):
    return (np.where(amounts > 0, menu.values, 0) * amounts).sum(axis=(-2, -1))


@pytest.mark.long
@pytest.mark.parametrize("model", [random_bandit(1), random_bandit(3)])
def test_lip_comes_close_to_the_least_loss(model):
    problem = Problem.of(model, 60)
    menu, capacity = allocation.lagrangian(problem.relaxation), model.capacity(60)
    counts = populations(problem)
    own = worth(menu, allocated(problem, counts))
    best = worth(menu, np.array([allocation.least_loss(menu, x, capacity) for x in counts]))
    split = worth(menu, np.array([allocation.divisible(menu, x, capacity)[0] for x in counts]))
    assert (own <= best + 1e-9).all()
    assert (split - own).sum() < 1.5 * (split - best).sum()


@pytest.mark.long
def test_the_simplex_method_solves_the_programme_from_any_shares():
    relaxation = lj.relax(bandit := random_bandit(3))
    menu, rng = allocation.lagrangian(relaxation), np.random.default_rng(0)
    points = np.vstack([rng.dirichlet(np.full(9, 0.3), 20), np.eye(9)])
    rule = get("lip", bandit).allocator.divisible(relaxation)
    found = np.asarray(jax.jit(lambda rule, mu: rule.shares(mu))(rule, points.T))
    expected = [allocation.divisible(menu, mu, bandit.budgets).amounts for mu in points]
    assert np.moveaxis(found, -1, 0) == pytest.approx(np.array(expected), abs=1e-8)


@pytest.mark.long
@pytest.mark.parametrize(("policy", "n_resources"), [("lip", 3), ("random", 3)])
def test_a_trillion_arms_leave_less_than_a_few_arms_costs(policy, n_resources):
    problem = Problem.of(bandit := random_bandit(n_resources), 10**12)
    found = allocated(problem, populations(problem), policy)
    left = 10**12 * bandit.budgets - np.einsum("pxu,kxu->pk", found, bandit.costs)
    assert left.min(axis=1).max() < 3


@pytest.mark.long
def test_tied_states_are_served_uniformly_and_without_the_host():
    arm = lj.Arm(np.full((2, 3, 2), 0.5), [[0, 2, 3]] * 2, costs=[0, 1, 2])
    problem, counts = Problem.of(lj.Bandit(arm, 1.2), 20), np.tile([15, 5], (4000, 1))
    found = allocated(problem, counts)
    assert (found.sum(axis=1) == [0, 16, 4]).all()
    shares, expected = (
        np.bincount(found[:, 1, 2], minlength=5) / 4000,
        hypergeom.pmf(range(5), 20, 5, 4),
    )
    assert (np.abs(shares - expected) < 4 * np.sqrt(expected / 4000)).all()
    lip = get("lip", problem.bandit)
    traced = jax.make_jaxpr(lip.allocate)(lip.prepare(problem), jax.random.key(0), counts[0])
    assert "callback" not in str(traced)


@pytest.mark.long
def test_scores_by_action_are_aligned_by_their_labels():
    arm = lj.Arm(np.full((2, 3, 2), 0.5), [0, 1], costs=[0, 1, 2], actions=["a", "b", "c"])
    problem = Problem.of(lj.Bandit(arm, 0.5), 20)
    scores = pd.DataFrame({"c": [9, 0], "a": [1, 0], "b": [2, 1]}, index=["1", "0"])
    found = allocated(problem, np.array([[17, 3]]), lj.policies.priority(scores))
    assert found.tolist() == [[[13, 4, 0], [0, 0, 3]]]
    with pytest.raises(lj.LipjaxError, match="a column for each of its 3 actions"):
        lj.simulate(problem.bandit, lj.policies.priority(np.zeros((3, 2))), 20)


@pytest.mark.long
def test_lip_on_gears_matches_the_best_published_policy():
    """Niño-Mora's multigear-bandits-replication has a gap of 0.0245 at N = 100."""
    row = lj.sweep(lj.models.gears(), "lip", 100, steps=3000, mean_field=False).squeeze()
    assert row.gap + 4 * row.gap_se < 1.1 * 0.0245
    assert row.warning == ""
