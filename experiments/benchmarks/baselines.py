"""NumPy versions of the kernels, batched over seeds: what the benchmarks measure against.

Each simulator of a policy returns the mean reward per arm at each step, [step, seed].
"""

import numpy as np
from scipy import sparse

from lipjax.engines import initial_states
from lipjax.policies import relaxed
from lipjax.solve.priority_orders import lagrangian


class Mover:
    """Inverse-CDF sampling in float32, over the non-zeros of each row only."""

    def __init__(self, bandit):
        kernel = bandit.kernel
        self.width = np.diff(kernel.indptr)
        self.dense = bandit.n_states <= 4
        if self.dense:
            self.columns = np.float32(kernel.toarray().cumsum(axis=1)[:, :-1].T.copy())
            return
        first, last = kernel.indptr[:-1], kernel.indptr[1:] - 1
        self.first = np.float32(kernel.data[first])
        self.targets = np.int32(np.column_stack([kernel.indices[first], kernel.indices[last]]))
        self.wide = self.width > 2
        self.cumulative, self.indices = kernel.data.cumsum(), kernel.indices

    def __call__(self, rng, rows):
        draws = rng.random(rows.shape, np.float32)
        if self.dense:
            moved = np.zeros(rows.shape, np.int8)
            for column in self.columns:
                moved += draws >= column.take(rows)
            return moved
        moved = self.targets.take(2 * rows + (draws >= self.first.take(rows)))
        if self.wide.any():
            wide = np.flatnonzero(self.wide.take(rows))
            found = self.cumulative.searchsorted(rows.take(wide) + draws.take(wide).astype(float))
            moved.put(wide, self.indices.take(found, mode="clip"))
        return moved


def _begin(problem, seeds):
    law, streams = initial_states.law(problem.relaxation, "stationary"), np.arange(seeds)
    states = initial_states.draw_states(problem.bandit, problem.n_arms, law, streams)
    rewards = np.float32(problem.bandit.rewards.ravel())
    return np.random.default_rng(0), Mover(problem.bandit), states, rewards


def lip_arms(problem, seeds, steps):
    """Top M by `argpartition` on the rank plus a uniform tie-break."""
    rng, move, states, rewards = _begin(problem, seeds)
    rank = np.float32(np.unique(-problem.relaxation.flat_index, return_inverse=True)[1])
    earned, offsets = np.empty((steps, seeds)), problem.n_arms * np.arange(seeds)[:, None]
    for step in range(steps):
        score = rank.take(states) + rng.random(states.shape, np.float32)
        top = score.argpartition(problem.n_active - 1, axis=1)[:, : problem.n_active]
        rows = np.multiply(states, 2, dtype=np.intp)
        rows.ravel()[top + offsets] += 1
        earned[step] = rewards.take(rows).mean(axis=1)
        states = move(rng, rows)
    return earned


def _scarce(problem, wanted):
    too_many = np.count_nonzero(wanted, axis=1, keepdims=True) > problem.n_active
    return too_many, np.where(too_many, problem.n_active, problem.n_arms - problem.n_active)


def id_arms(problem, seeds, steps):
    rng, move, states, rewards = _begin(problem, seeds)
    chance, earned = np.float32(relaxed.probabilities(problem.relaxation)), np.empty((steps, seeds))
    for step in range(steps):
        wanted = rng.random(states.shape, np.float32) < chance.take(states)
        too_many, room = _scarce(problem, wanted)
        asking = wanted == too_many
        active = (asking & (asking.cumsum(axis=1, dtype=np.int32) <= np.int32(room))) == too_many
        rows = (2 * states + active).astype(np.intp)
        earned[step] = rewards.take(rows).mean(axis=1)
        states = move(rng, rows)
    return earned


def ftva_arms(problem, seeds, steps):
    rng, move, states, rewards = _begin(problem, seeds)
    chance, earned = np.float32(relaxed.probabilities(problem.relaxation)), np.empty((steps, seeds))
    twins = states.copy()
    for step in range(steps):
        wanted = rng.random(states.shape, np.float32) < chance.take(twins)
        too_many, room = _scarce(problem, wanted)
        asking = wanted == too_many
        agreeing = asking & (states == twins)
        left = room - np.count_nonzero(agreeing, axis=1, keepdims=True)
        contested, room = agreeing ^ (asking & (left >= 0)), np.where(left >= 0, left, room)
        granted = contested & (contested.cumsum(axis=1, dtype=np.int32) <= np.int32(room))
        active = (granted | (agreeing & (left >= 0))) == too_many
        rows, twin_rows = (
            (2 * states + active).astype(np.intp),
            (2 * twins + wanted).astype(np.intp),
        )
        earned[step] = rewards.take(rows).mean(axis=1)
        states = move(rng, rows)
        twins = np.where(rows == twin_rows, states, move(rng, twin_rows))
    return earned


def lip_counts(problem, seeds, steps):
    """One batched `Generator.multinomial` call a step, over the non-zeros of distinct rows.
    A tie is split by one batched hypergeometric draw for each of its states."""
    bandit, rng = problem.bandit, np.random.default_rng(0)
    law = initial_states.law(problem.relaxation, "stationary")
    counts = initial_states.draw_counts(bandit, problem.n_arms, law, np.arange(seeds))
    levels = lagrangian(problem.relaxation).levels
    order = np.argsort(levels, kind="stable")
    rows, levels = np.concatenate([2 * order, 2 * order + 1]), levels[order]
    kernel, merged = np.unique(bandit.kernel.toarray()[rows][:, order], axis=0, return_inverse=True)
    merge = sparse.csr_array((np.ones_like(rows), (merged.ravel(), np.arange(len(rows)))))
    widths, parts = np.count_nonzero(kernel, axis=1), []
    for width in np.unique(widths):
        own = np.flatnonzero(widths == width)
        targets = np.argsort(-kernel[own], axis=1)[:, :width]
        entries = np.arange(targets.size)
        shape = len(order), targets.size
        collect = sparse.csr_array((np.ones_like(entries), (targets.ravel(), entries)), shape)
        parts.append((own, np.take_along_axis(kernel[own], targets, axis=1), collect))
    counts, rewards = counts[:, order], bandit.rewards.ravel()[rows] / problem.n_arms
    earned, tied = np.empty((steps, seeds)), levels[-1] + 1 < len(levels)
    for step in range(steps):
        active = np.clip(problem.n_active - (counts.cumsum(axis=1) - counts), 0, counts)
        if tied:
            _split_ties(rng, levels, counts, active)
        visits = np.hstack([counts - active, active])
        earned[step] = visits @ rewards
        leaving = (merge @ visits.T).T
        counts = sum(
            collect @ rng.multinomial(leaving[:, own], p).reshape(seeds, -1).T
            for own, p, collect in parts
        ).T
    return earned


def _split_ties(rng, levels, counts, active):
    for level in np.unique(levels[(active < counts).argmax(axis=1)]):
        members = np.flatnonzero(levels == level)
        rest, wanted = counts[:, members].sum(axis=1), active[:, members].sum(axis=1)
        for x in members:
            rest = rest - counts[:, x]
            active[:, x] = rng.hypergeometric(counts[:, x], rest, wanted)
            wanted = wanted - active[:, x]


def q_learning(problem, seeds, steps, hard):
    """Algorithm 1, or 2 if `hard`, with a table for each arm of one type. Returns each seed's λ."""
    rng, move, states, _ = _begin(problem, seeds)
    rewards, size = problem.bandit.rewards.ravel(), 2 * problem.bandit.n_states
    q, clocks = np.zeros(states.size * size), np.zeros(states.size * size, np.int32)
    base = size * np.arange(states.size).reshape(states.shape)
    offsets, subsidy, spread = np.zeros(states.shape), np.zeros((seeds, 1)), float(rewards.std())
    for step in range(steps):
        epsilon, here = (1 + step / 500) ** -0.9, base + 2 * states
        index, draws = q.take(here + 1) - q.take(here), rng.random(states.shape, np.float32)
        active = wanted = np.where(draws < epsilon, draws < epsilon / 2, index > 0)
        if hard:
            noise = rng.random(states.shape, np.float32)
            score = np.where(rng.random((seeds, 1)) < epsilon, noise, index + 1e-9 * noise)
            top = score.argpartition(-problem.n_active, axis=1)[:, -problem.n_active :]
            active = np.zeros(states.shape, bool)
            np.put_along_axis(active, top, True, axis=1)
        entry = here + active
        rows = entry - base
        states = move(rng, rows)
        there, old, visits = base + 2 * states, q.take(entry), clocks.take(entry)
        target = (
            rewards.take(rows) + subsidy * ~active + np.maximum(q.take(there), q.take(there + 1))
        )
        seen = visits.astype(np.float32)
        target += spread / np.sqrt(1 + seen)
        change = (1 + seen / 4) ** np.float32(-0.65) * (target - offsets - old)
        q[entry], clocks[entry] = old + change, visits + 1
        offsets += change / size
        excess = np.count_nonzero(wanted, axis=1, keepdims=True) - problem.n_active
        subsidy += 0.03 / (1 + step / 500) * excess / problem.n_arms
    return subsidy[:, 0]
