"""LIP in numba, one seed to a thread on all cores: the peer that the engines are measured against.

Both simulators draw from the exact law, ties included, and count the visits to each row as lipjax
does. They have their own inlined generator and samplers, in place of calls to NumPy's. States are
renumbered by priority, identical rows are merged, and empty ones are skipped.
"""

import math

import numpy as np
from numba import njit, prange
from numba import uint64 as u64

from lipjax.engines import initial_states
from lipjax.sampling.alias import alias_table
from lipjax.sampling.flows import distinct_rows
from lipjax.solve.priority_orders import lagrangian

inline = njit(inline="always", error_model="numpy")
fast = njit(error_model="numpy")
LOG_FACTORIAL = np.array([math.lgamma(k + 1) for k in range(2**14)])


@inline
def mix(x):
    """SplitMix64's output for a counter. Without a chain of states, a loop of these vectorises."""
    x = x * u64(0x9E3779B97F4A7C15)
    x = (x ^ x >> u64(30)) * u64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> u64(27)) * u64(0x94D049BB133111EB)
    return x ^ x >> u64(31)


@inline
def uniform(counter):
    counter[0] += u64(1)
    return (np.int64(mix(counter[0]) >> u64(12)) + 0.5) * 2.0**-52


@inline
def log_factorial(k):
    if k < len(LOG_FACTORIAL):
        return LOG_FACTORIAL[k]
    return (k + 0.5) * math.log(k) - k + 0.9189385332046728 + 1 / (12.0 * k)


@fast
def binomial(counter, n, p, log_miss):
    """For p ≤ ½: inversion, or Hörmann's transformed rejection with its squeeze."""
    odds = p / (1 - p)
    if n * p < 10:
        u, mass, k = uniform(counter), math.exp(n * log_miss), 0
        while u > mass and k < n:
            u, k = u - mass, k + 1
            mass *= odds * (n - k + 1) / k
        return k
    spread = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    a, squeeze = -0.0873 + 0.0248 * b + 0.01 * p, 0.92 - 4.2 / b
    while True:
        u, v = uniform(counter) - 0.5, uniform(counter)
        edge = 0.5 - abs(u)
        k = math.floor((2 * a / edge + b) * u + n * p + 0.5)
        if edge >= 0.07 and v <= squeeze:
            return k
        if 0 <= k <= n:
            mode = int((n + 1) * p)
            ratio = log_factorial(mode) + log_factorial(n - mode) + (k - mode) * math.log(odds)
            ratio -= log_factorial(k) + log_factorial(n - k)
            if math.log(v * (2.83 + 5.1 / b) * spread / (a / edge**2 + b)) <= ratio:
                return k


@inline
def log_table(k, marked, drawn, neither):
    rest = log_factorial(marked - k) + log_factorial(drawn - k) + log_factorial(neither + k)
    return -log_factorial(k) - rest


@fast
def hypergeometric(counter, total, own, wanted):
    """Inversion, or Stadlober's ratio of uniforms."""
    marked, drawn = min(own, total - own), min(wanted, total - wanted)
    neither, mean, k = total - marked - drawn, marked * (drawn / total), 0
    if 0 < mean < 10:
        log = log_factorial(total - marked) + log_factorial(total - drawn)
        u, mass = uniform(counter), math.exp(log - log_factorial(total) - log_factorial(neither))
        while u > mass and k < min(marked, drawn):
            u, k = u - mass, k + 1
            mass *= (marked - k + 1.0) * (drawn - k + 1.0) / (k * (neither + k))
    elif mean > 0:
        variance = mean * (1 - marked / total) * (total - drawn) / (total - 1)
        width = 1.7155277699214135 * math.sqrt(variance + 0.5) + 0.8989161620588988
        top = log_table(int((marked + 1.0) * (drawn + 1.0) / (total + 2)), marked, drawn, neither)
        while True:
            u = uniform(counter)
            x = mean + 0.5 + width * (uniform(counter) - 0.5) / u
            if 0 <= x < min(marked, drawn) + 1:
                k = int(x)
                log = log_table(k, marked, drawn, neither) - top
                if u * (4 - u) - 3 <= log or (u * (u - log) < 1 and 2 * math.log(u) <= log):
                    break
    k = k if marked == own else drawn - k
    return k if drawn == wanted else own - k


@fast
def allocate(counter, counts, active, ends, budget):
    """Fill `active`, level by level."""
    first = 0
    active[:] = 0
    for last in ends:
        total = 0
        for x in range(first, last):
            total += counts[x]
        if total > budget:
            for x in range(first, last):
                if counts[x] and budget:
                    active[x] = hypergeometric(counter, total, counts[x], budget)
                    total, budget = total - counts[x], budget - active[x]
            break
        for x in range(first, last):
            active[x] = counts[x]
        first, budget = last, budget - total


@inline
def move(counter, leaving, counts, spans, targets, chances, least, log_miss):
    """Empty the rows of `leaving` into the states' `counts`."""
    for row in range(len(leaving)):
        left = leaving[row]
        if left:
            leaving[row] = 0
            for j in range(spans[row], spans[row + 1] - 1):
                k = binomial(counter, left, least[j], log_miss[j])
                k = k if chances[j] <= 0.5 else left - k
                counts[targets[j]] += k
                left -= k
                if not left:
                    break
            counts[targets[spans[row + 1] - 1]] += left


@njit(parallel=True, error_model="numpy")
def run_counts(all_counts, steps, budget, ends, merged, spans, targets, chances):
    seeds, size = all_counts.shape
    visits, least = np.zeros((seeds, 2 * size), np.int64), np.minimum(chances, 1 - chances)
    log_miss = np.log1p(-least)
    for seed in prange(seeds):
        counts, active = all_counts[seed].copy(), np.zeros(size, np.int64)
        own, leaving = np.zeros(2 * size, np.int64), np.zeros(2 * size, np.int64)
        counter = np.full(1, mix(u64(seed + 1)))
        for _ in range(steps):
            allocate(counter, counts, active, ends, budget)
            for x in range(size):
                if counts[x]:
                    own[2 * x] += counts[x] - active[x]
                    own[2 * x + 1] += active[x]
                    leaving[merged[2 * x]] += counts[x] - active[x]
                    leaving[merged[2 * x + 1]] += active[x]
                    counts[x] = 0
            move(counter, leaving, counts, spans, targets, chances, least, log_miss)
        visits[seed] = own
    return visits


@njit(parallel=True, error_model="numpy")
def run_arms(all_states, size, steps, budget, ends, spans, keep, targets, aliases):
    """Each arm draws 32 bits and an alias column. Arms in one state are interchangeable, so each
    state's active arms are its first ones."""
    seeds, n_arms = all_states.shape
    visits = np.zeros((seeds, 2 * size), np.int64)
    for seed in prange(seeds):
        states, counter = all_states[seed].copy(), np.full(1, mix(u64(seed + 1)))
        counts, active = np.zeros(size, np.int64), np.zeros(size, np.int64)
        words = np.empty((n_arms + 1) // 2, np.uint64)
        draws = words.view(np.uint32)
        for x in states:
            counts[x] += 1
        for _ in range(steps):
            allocate(counter, counts, active, ends, budget)
            for x in range(size):
                visits[seed, 2 * x] += counts[x] - active[x]
                visits[seed, 2 * x + 1] += active[x]
                counts[x] = 0
            first = counter[0]
            for j in range(len(words)):
                words[j] = mix(first + u64(j + 1))
            counter[0] += u64(len(words))
            for arm in range(n_arms):
                x = u64(states[arm])
                row = u64(2) * x + u64(active[x] > 0)
                active[x] -= 1
                scaled = u64(draws[arm]) * u64(spans[row + u64(1)] - spans[row])
                column = u64(spans[row]) + (scaled >> u64(32))
                own, other = targets[column], aliases[column]
                y = own if scaled & u64(0xFFFFFFFF) < keep[column] else other
                states[arm] = y
                counts[u64(y)] += 1
    return visits


class Peer:
    """Each method gives the mean reward per arm and step, [seed]."""

    def __init__(self, problem, seeds):
        bandit, levels = problem.bandit, lagrangian(problem.relaxation).levels
        self.problem, self.order = problem, np.argsort(levels, kind="stable")
        self.ends, self.streams = np.bincount(levels).cumsum(), np.arange(seeds)
        rows = (2 * self.order[:, None] + [0, 1]).ravel()
        self.kernel = kernel = bandit.kernel[rows][:, self.order].tocsr()
        kernel.sort_indices()
        self.rewards, self.merged = bandit.rewards.ravel()[rows], distinct_rows(kernel)
        self.law = initial_states.law(problem.relaxation, "stationary")
        chances, keep, aliases = [], [], []
        for row in map(slice, kernel.indptr[:-1], kernel.indptr[1:]):
            p = kernel.data[row]
            chances.append(np.minimum(p / p[::-1].cumsum()[::-1], 1))
            own, alias = alias_table(p[None])
            keep.append(np.uint64(own[0] * 2**32))
            aliases.append(kernel.indices[row][alias[0]])
        self.chances, self.keep, self.aliases = map(np.concatenate, (chances, keep, aliases))

    def counts(self, steps):
        problem, kernel = self.problem, self.kernel
        first = initial_states.draw_counts(problem.bandit, problem.n_arms, self.law, self.streams)
        model = self.ends, self.merged, kernel.indptr, kernel.indices, self.chances
        visits = run_counts(first[:, self.order].copy(), steps, problem.n_active, *model)
        return visits @ self.rewards / max(steps, 1) / problem.n_arms

    def arms(self, steps):
        problem, kernel = self.problem, self.kernel
        first = initial_states.draw_states(problem.bandit, problem.n_arms, self.law, self.streams)
        states = np.int32(np.argsort(self.order))[first]
        model = self.ends, kernel.indptr, self.keep, kernel.indices, self.aliases
        visits = run_arms(states, len(self.order), steps, problem.n_active, *model)
        return visits @ self.rewards / max(steps, 1) / problem.n_arms
