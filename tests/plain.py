"""Independent answers, written the obvious way, and small models that several tests share."""

import itertools
from pathlib import Path

import numpy as np
from scipy import linalg, stats
from scipy.optimize import linprog

import lipjax as lj
from lipjax.models import random_arm

ROOT = Path(__file__).parent.parent
SIGMAS = 4  # a correct estimate is this many standard errors off once in 16,000 times


def agrees(value, error, expected, expected_error=0.0):
    return bool(
        np.all(
            np.abs(value - np.array(expected)) <= SIGMAS * np.hypot(error, np.array(expected_error))
        )
    )


def fits(counts, probabilities):
    """A χ² test at the same level, with rare outcomes pooled."""
    expected = np.asarray(probabilities) * np.sum(counts)
    if np.sum(counts[expected == 0]):
        return False
    rare = expected < 5
    seen = np.append(counts[~rare], counts[rare].sum())
    expected = np.append(expected[~rare], expected[rare].sum())
    statistic = ((seen - expected) ** 2 / np.maximum(expected, 5)).sum()
    return statistic < stats.chi2.isf(6e-5, len(seen))


def mixed(budget=0.4, **options):
    """Two types of different sizes."""
    return lj.Bandit([random_arm(2, 1), random_arm(3, 2)], budget, shares=[1, 2], **options)


def tied(budget=0.5, **options):
    """Two types whose transitions ignore the action, so that indices are r1 − r0, and tie."""
    arms = []
    for seed, gain in (3, [1, 0]), (4, [1, 2]):
        arm = random_arm(2, seed)
        p, r = arm.transitions[:, 0], arm.rewards[:, 0]
        arms.append(lj.Arm.from_matrices(p, p, r, r + gain))
    return lj.Bandit(arms, budget, **options)


def linear_programme(bandit):
    """The bound and a subsidy, from the LP over occupation measures."""
    blocks, right = [], []
    for arm, share in zip(bandit.arms, bandit.shares, strict=True):
        size = arm.n_states
        flow = np.repeat(np.eye(size), 2, axis=1) - arm.transitions.reshape(-1, size).T
        blocks.append(np.vstack([flow, np.ones(2 * size)]))
        right += [0] * size + [share]
    matrix, spent = linalg.block_diag(*blocks), np.tile([[0, 1]], bandit.n_states)
    cost = -np.concatenate([arm.rewards.ravel() for arm in bandit.arms])
    if bandit.at_most:
        found = linprog(cost, spent, [bandit.budget], matrix, right)
        return -found.fun, -found.ineqlin.marginals[0]
    found = linprog(cost, A_eq=np.vstack([matrix, spent]), b_eq=[*right, bandit.budget])
    return -found.fun, -found.eqlin.marginals[-1]


def bound_by_enumeration(bandit):
    """For one small arm with positive rows: the best mix of two deterministic policies.

    Stationary laws come from the Markov chain tree theorem, which never subtracts.
    """
    (arm,), points = bandit.arms, []
    states = np.arange(arm.n_states)
    parents = np.array(list(itertools.product(states, repeat=arm.n_states)))
    roots = parents
    for _ in states:
        roots = np.take_along_axis(parents, roots, axis=1)
    trees = (roots == roots[:, :1]).all(axis=1)
    for active in itertools.product([0, 1], repeat=arm.n_states):
        edges = np.where(parents == states, 1, arm.transitions[states, active, parents])[trees]
        law = np.bincount(roots[trees, 0], edges.prod(axis=1))
        points.append((law @ active / law.sum(), law @ arm.rewards[states, active] / law.sum()))
    pairs = (
        pair
        for pair in itertools.product(points, points)
        if pair[0][0] < bandit.budget <= pair[1][0]
    )
    return max(np.interp(bandit.budget, *np.transpose(pair)) for pair in pairs)


def discounted_advantage(arm, subsidy, discount):
    rewards, active = arm.rewards + np.array([subsidy, 0]), np.ones(arm.n_states, int)
    states = np.arange(arm.n_states)
    for _ in range(200):
        chain = np.eye(arm.n_states) - discount * arm.transitions[states, active]
        q = rewards + discount * arm.transitions @ np.linalg.solve(chain, rewards[states, active])
        if (q.argmax(axis=1) == active).all():
            break
        active = q.argmax(axis=1)
    return q[:, 1] - q[:, 0]


def mean_field_step(bandit, scores, mu):
    """μP(μ) for points [..., flat state], filling the budget score by score."""
    active, left = np.zeros_like(mu), np.full((*mu.shape[:-1], 1), bandit.budget)
    for score in sorted(set(scores), reverse=True):
        group = mu * (scores == score)
        mass = group.sum(axis=-1, keepdims=True)
        active += group * np.minimum(left / np.maximum(mass, 1e-200), 1)
        left = np.maximum(left - mass, 0)
    moved = []
    for arm, first in zip(bandit.arms, bandit.offsets, strict=False):
        own, p = slice(first, first + arm.n_states), arm.transitions
        moved.append((mu - active)[..., own] @ p[:, 0] + active[..., own] @ p[:, 1])
    return np.concatenate(moved, axis=-1)


def product_chain_reward(bandit, scores, n_arms):
    """A priority policy's long-run reward, from the chain of all N arms' states."""
    counts, n_active = bandit.type_counts(n_arms), bandit.n_active(n_arms)
    types = np.repeat(np.arange(len(counts)), counts)
    arms = [bandit.arms[k] for k in types]
    chain, rewards = [], []
    for states in itertools.product(*(range(arm.n_states) for arm in arms)):
        own = scores[bandit.offsets[types] + states]
        sets = list(itertools.combinations(range(n_arms), n_active))
        best = max(own[list(chosen)].sum() for chosen in sets)
        rows, earned = [], []
        for chosen in (s for s in sets if own[list(s)].sum() > best - 1e-9):
            row, total = np.ones(1), 0
            for i, (arm, x) in enumerate(zip(arms, states, strict=True)):
                row = np.kron(row, arm.transitions[x, int(i in chosen)])
                total += arm.rewards[x, int(i in chosen)]
            rows.append(row)
            earned.append(total / n_arms)
        chain.append(np.mean(rows, axis=0))
        rewards.append(np.mean(earned))
    return np.linalg.matrix_power(np.array(chain), 4096)[0] @ rewards
