"""Horizons and discounts against their peers: `python -m experiments.benchmarks.horizons`."""

from functools import partial

import numpy as np
import pandas as pd

import lipjax as lj
from experiments.report import header, row, seconds
from lipjax.solve import memo

with np.errstate():  # importing it changes NumPy's error settings
    import markovianbandit

N_ARMS, EPISODES = 38_400, 200_000
DISCOUNT = 0.99


def afresh(solve, *arguments, repeats=3):
    """Seconds for a first solve: nothing is remembered from the run before."""

    def call():
        memo.forget()
        solve(*arguments)

    return seconds(call, repeats)


def rested(arm):
    size = arm.n_states
    active = arm.transitions[:, 1], arm.rewards[:, 1]
    return lj.Arm.from_matrices(np.eye(size), active[0], np.zeros(size), active[1])


def peer_index(arm, is_rested):
    p, r = arm.transitions.copy(), arm.rewards.copy()
    model = markovianbandit.restless_bandit_from_P0P1_R0R1(p[:, 0], p[:, 1], r[:, 0], r[:, 1])
    return model.gittins_indices(DISCOUNT) if is_rested else model.whittle_indices(True, DISCOUNT)


def indices():
    header(f"index at {DISCOUNT}", "states", "lipjax, s", "peer, s", "peer ÷ lipjax", "difference")
    for is_rested in False, True:
        for size in 100, 1000:
            arm = rested(lj.models.random_arm(size)) if is_rested else lj.models.random_arm(size)
            own = afresh(lj.whittle_index, arm, DISCOUNT)
            theirs = seconds(partial(peer_index, arm, is_rested))
            off = np.abs(lj.whittle_index(arm, DISCOUNT).index - peer_index(arm, is_rested)).max()
            row("Gittins" if is_rested else "Whittle", size, own, theirs, theirs / own, float(off))


def relaxations():
    """Sparse rows make plans that are often degenerate, which are the slow ones."""
    header("`relax`", "dense rows, s", "sparse rows, s")
    for title, size, aim, sparse in (
        ("100 states, horizon 100", 100, {"horizon": 100}, (0, 0.005)),
        (f"10 states, discount {DISCOUNT}", 10, {"discount": DISCOUNT}, (2, 0.05)),
    ):
        arms = lj.models.random_arm(size), lj.models.random_arm(size, *sparse)
        row(title, *(afresh(lj.relax, lj.Bandit(arm, 0.4, **aim), repeats=1) for arm in arms))


def cohort(count=100_000):
    rng = np.random.default_rng(0)
    transitions = np.zeros((count, 3, 2, 3))
    transitions[:, 1:, :, 1:] = rng.dirichlet([1, 1], (count, 2, 2))
    transitions *= rng.uniform(0.9, 1, (count, 1, 1, 1))
    transitions[..., 0] = 1 - transitions.sum(axis=3)
    arms = lj.Arm.batch(transitions, [0, 0, 1], names=range(count), order="arm,state,action,next")
    today = pd.DataFrame({"id": range(count), "state": rng.integers(3, size=count)})
    header("`schedule` by the discounted Whittle index", "s")
    took = afresh(
        lambda: lj.schedule(lj.Bandit(arms, 0.01, discount=DISCOUNT), today, None, "whittle")
    )
    row(f"{count:,} distinct arms that may drop out", took)


def numpy_episodes(bandit, n_arms, episodes, batch=2000):
    """LIP on the Bernoulli bandit by counts, batched over episodes: each one's weighted loss.

    A step handles only the states that it can reach, and draws only for those that have a pull.
    """
    sized, n_active = bandit.at_size(n_arms), bandit.n_active(n_arms)
    relaxation, rng = lj.relax(sized), np.random.default_rng(0)
    chance, depth = sized.rewards[:, 1], bandit.horizon
    after_a_win = np.arange(len(chance)) + np.tril_indices(depth)[0] + 1
    gaps = np.zeros(episodes)
    for first in range(0, episodes, batch):
        gap = gaps[first : first + batch]
        counts = np.zeros((len(chance), len(gap)), np.int64)
        counts[0] = n_arms
        for step, weight in enumerate(relaxation.weights):
            size = (step + 1) * (step + 2) // 2
            index, planned = relaxation.step_index[step, :size], relaxation.plan[step, :size, 1]
            order, now = np.lexsort([-planned, -index]), counts[:size]
            tied, above = order[index[order] == 0], np.count_nonzero(index > 0)
            ahead = np.minimum(now[tied], np.floor(n_arms * planned[tied, None] + 1e-6).astype(int))
            queue = np.vstack([now[order[:above]], ahead, now[order[above:]]])
            queue[above + len(tied) : above + 2 * len(tied)] -= ahead
            served = np.clip(n_active - (queue.cumsum(axis=0) - queue), 0, queue)
            active = np.empty_like(now)
            active[order[:above]], active[order[above:]] = (
                served[:above],
                served[above + len(tied) :],
            )
            active[tied] += served[above : above + len(tied)]
            gap += weight * (np.maximum(index, 0) @ now - index @ active) / n_arms
            if step < depth - 1:
                pulled = np.flatnonzero(active.any(axis=1))
                wins = rng.binomial(active[pulled], chance[pulled, None])
                counts[pulled] -= active[pulled]
                counts[after_a_win[pulled]] += wins
                counts[after_a_win[pulled] + 1] += active[pulled] - wins
    return gaps


def bernoulli():
    bandit = lj.models.bernoulli()
    found = {}

    def sweep():
        result = lj.sweep(bandit, "lip", N_ARMS, seeds=EPISODES, max_steps=bandit.horizon)
        found["sweep"] = result.gap.item(), result.gap_se.item()

    def plain():
        gaps = numpy_episodes(bandit, N_ARMS, EPISODES)
        found["plain"] = float(gaps.mean()), float(gaps.std() / EPISODES**0.5)

    own, theirs = seconds(sweep, 2), seconds(plain, 2)
    title = f"`bernoulli`, N = {N_ARMS:,}, {EPISODES:,} episodes"
    header(title, "s", "gap", "its standard error", "speed", "target")
    row("batched NumPy", theirs, *found["plain"], 1, "")
    row("`sweep`", own, *found["sweep"], theirs / own, 3)


if __name__ == "__main__":
    indices()
    relaxations()
    cohort()
    bernoulli()
