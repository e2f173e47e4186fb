"""The solvers against their peers: `python -m experiments.benchmarks.solvers`."""

import time
from collections import Counter
from functools import partial

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import lipjax as lj
from experiments.report import header, row, seconds
from lipjax.solve import memo

with np.errstate():  # importing it changes NumPy's error settings
    import markovianbandit


def peer(arms):
    for arm in arms:
        p, r = arm.transitions.copy(), arm.rewards.copy()
        markovianbandit.restless_bandit_from_P0P1_R0R1(
            p[:, 0], p[:, 1], r[:, 0], r[:, 1]
        ).whittle_indices()


def two_state_arms(count):
    rng = np.random.default_rng(0)
    transitions, rewards = rng.dirichlet([1, 1], (count, 2, 2)), rng.random((count, 2, 2))
    return lj.Arm.batch(transitions, rewards, names=range(count))


def highs(bandit):
    """Seconds for the faster of HiGHS's methods on the sparse LP, which is built beforehand."""
    count = len(bandit.arms)
    flow = (sparse.kron(sparse.eye_array(2 * count), [[1, 1]]) - bandit.kernel.T).tocsr()[::2]
    mass = sparse.kron(sparse.eye_array(count), np.ones((1, 4)))
    matrix = sparse.vstack([flow, mass, sparse.csr_array(np.tile([[0, 1]], 2 * count))])
    right, times = np.r_[np.zeros(count), np.ones(count), bandit.budget * count], []
    for method in "highs-ds", "highs-ipm":
        begin = time.perf_counter()
        found = linprog(-bandit.rewards.ravel(), A_eq=matrix, b_eq=right, method=method)
        times.append(time.perf_counter() - begin)
        assert abs(-found.fun / count - lj.relax(bandit).bound) < 1e-8
    return min(times)


def ours(solve, arms):
    """Seconds for a first solve: nothing is remembered from the run before."""

    def afresh():
        memo.forget()
        solve(lj.Bandit(arms, 0.4))

    return seconds(afresh)


def queue(size):
    """Arrivals at the rate 0.3, service at 0.6 if active, and a linear cost."""
    passive = np.diag(np.full(size - 1, 0.3), 1)
    active = passive + np.diag(np.full(size - 1, 0.6), -1)
    matrices = (moves + np.diag(1 - moves.sum(axis=1)) for moves in (passive, active))
    return lj.Arm.from_matrices(*matrices, -np.arange(size), -np.arange(size))


def higher_precision():
    header("queue, states", "`relax`, s", "at each further N, s", "`whittle_index`, s")
    for size in 100, 500:
        arms = [queue(size)]
        first, sizes = ours(lj.relax, arms), range(1001, 1011)
        begin = time.perf_counter()
        for n_arms in sizes:
            lj.relax(lj.Bandit(arms, 0.4).at_size(n_arms))
        further = (time.perf_counter() - begin) / len(sizes)
        row(size, first, further, ours(lj.whittle_index, arms))


def solvers():
    header("task", "lipjax, s", "peer", "peer, s", "peer ÷ lipjax", "target")
    medium, large = [lj.models.random_arm(100)], [lj.models.random_arm(1000)]
    for title, solve, arms, target in (
        ("`relax`, 1,000 states", lj.relax, large, "1/3"),
        ("`whittle_index`, 100 states", lj.whittle_index, medium, 1),
        ("`whittle_index`, 1,000 states", lj.whittle_index, large, 1),
        ("`whittle_index`, 10,000 two-state arms", lj.whittle_index, two_state_arms(10_000), 10),
    ):
        own, theirs = ours(solve, arms), seconds(partial(peer, arms))
        row(title, own, "markovianbandit-pkg", theirs, theirs / own, target)
    arms = two_state_arms(20_000)
    own, theirs = ours(lj.relax, arms), highs(lj.Bandit(arms, 0.4))
    row("`relax`, 20,000 two-state arms", own, "HiGHS", theirs, theirs / own, 10)


def verdicts():
    header("random arms", "count", "proved", "supported", "fails", "undecided", "verdicts a second")
    for title, sizes, concentration, count in (
        ("dense, 3 to 10 states", range(3, 11), 1, 2000),
        ("10 states, Dirichlet 0.2", [10], 0.2, 600),
    ):
        begin, found = time.perf_counter(), Counter()
        for seed in range(count):
            arm = lj.models.random_arm(sizes[seed % len(sizes)], seed, concentration)
            found[lj.check_attractor(lj.Bandit(arm, 0.1 + seed % 9 / 10)).verdict] += 1
        shares = (f"{found[v] / count:.1%}" for v in ("proved", "supported", "fails", "undecided"))
        row(title, count, *shares, count / (time.perf_counter() - begin))


if __name__ == "__main__":
    solvers()
    higher_precision()
    verdicts()
