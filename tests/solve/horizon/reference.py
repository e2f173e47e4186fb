"""Independent answers under a horizon or a discount. Nothing here uses lipjax's solvers."""

import itertools
from functools import reduce

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import linprog

import lipjax as lj


def degenerate():
    arm = lj.Arm.from_matrices([[0.9, 0.1], [0.25, 0.75]], [[0.2, 0.8], [0.7, 0.3]], [0, 0], [1, 0])
    return lj.Bandit(arm, 0.5, horizon=2)


def small(seed, sizes=(2, 3), **settings):
    """Several types, with sparse rows, an absorbing state, and initial laws."""
    rng, arms = np.random.default_rng(seed), []
    for k, size in enumerate(sizes):
        transitions = rng.dirichlet(np.full(size, 0.4), (size, 2))
        if k == 1:
            transitions[0] = np.arange(size) == 0
        rewards, initial = rng.normal(size=(size, 2)), rng.dirichlet(np.ones(size))
        arms.append(
            lj.Arm(transitions, rewards, name=k, initial=initial, order="state,action,next")
        )
    return lj.Bandit(arms, 0.4, shares=1 + rng.random(len(sizes)), **settings)


def weights(bandit):
    own = (bandit.discount or 1.0) ** np.arange(bandit.horizon)
    return own / own.sum()


def programme(bandit):
    """The bound, by a dense linear programme."""
    steps = bandit.horizon
    moves = block_diag(*(arm.transitions.reshape(-1, arm.n_states) for arm in bandit.arms))
    size = moves.shape[1]
    flow = np.kron(np.eye(steps * size), [1, 1]) - np.kron(np.eye(steps, k=-1), moves.T)
    start = [share * arm.initial for share, arm in zip(bandit.shares, bandit.arms, strict=True)]
    entering = np.concatenate([*start, np.zeros((steps - 1) * size)])
    spent, budget = np.kron(np.eye(steps), [0, 1] * size), np.full(steps, bandit.budget)
    cost = -np.kron(weights(bandit), np.concatenate([arm.rewards.ravel() for arm in bandit.arms]))
    if bandit.at_most:
        return -linprog(cost, spent, budget, flow, entering).fun
    return -linprog(cost, A_eq=np.vstack([flow, spent]), b_eq=np.append(entering, budget)).fun


def over_all_arms(bandit, n_arms, choose=None):
    """The reward by a dynamic programme over every arm's state: the best, or that of
    `choose(step, flat states) -> active`."""
    sized, most = bandit.at_size(n_arms), bandit.n_active(n_arms)
    start = np.repeat(np.arange(bandit.n_states), sized.initial_counts(n_arms))
    arms = [bandit.arms[k] for k in bandit.type_of[start]]
    offsets = bandit.offsets[bandit.type_of[start]]
    states = list(itertools.product(*(range(arm.n_states) for arm in arms)))
    allowed = range(most + 1) if bandit.at_most else [most]
    actions = [u for u in itertools.product((0, 1), repeat=n_arms) if sum(u) in allowed]

    def own(u):
        pairs = list(zip(arms, u, strict=True))
        reward = reduce(np.add.outer, (arm.rewards[:, v] for arm, v in pairs)).ravel()
        return reward, reduce(np.kron, (arm.transitions[:, v] for arm, v in pairs))

    tables, value = [own(u) for u in actions], np.zeros(len(states))
    for step, weight in reversed(list(enumerate(weights(bandit)))):
        q = np.array([weight * reward / n_arms + moves @ value for reward, moves in tables])
        if choose is None:
            value = q.max(axis=0)
        else:
            chosen = [actions.index(tuple(choose(step, offsets + x))) for x in states]
            value = q[chosen, np.arange(len(states))]
    return value[states.index(tuple(start - offsets))]


def lip(relaxation, n_arms, n_active):
    """The rule of `lip`, one arm at a time."""

    def choose(step, states):
        index, planned = relaxation.step_index[step], relaxation.plan[step, :, 1]
        worth = index + relaxation.subsidies[step] > 1e-9
        queue = []
        for arm, x in enumerate(states):
            earlier = np.count_nonzero(states[:arm] == x)
            in_quota = index[x] == 0 and earlier < int(n_arms * planned[x] + 1e-6)
            if in_quota or worth[x] or not relaxation.bandit.at_most:
                queue.append((-index[x], not in_quota, -planned[x], x, arm))
        served = [entry[-1] for entry in sorted(queue)[:n_active]]
        return [int(arm in served) for arm in range(n_arms)]

    return choose
