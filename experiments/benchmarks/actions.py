"""LIP with costs against its peers: `python -m experiments.benchmarks.actions [MODEL]`.

MODEL is a file with several budgets. By default it is 20 random types of five states, with three
actions and three budgets.
"""

import math
import sys
from functools import partial

import numpy as np
from numba import njit, prange
from numba import uint64 as u64

import lipjax as lj
from experiments.benchmarks.compiled import fast, inline, mix, move
from experiments.report import header, row, seconds
from lipjax.engines import initial_states, losses
from lipjax.engines.kernels import counts
from lipjax.engines.runtime.driver import SimulationRun
from lipjax.policies import Problem, get
from lipjax.policies.allocation import ladder
from lipjax.sampling.flows import distinct_rows
from lipjax.solve import allocation

SEEDS, STEPS = 32, 20_000
SHIFTS = ladder.SHIFTS


@inline
def fitting(share, capacity, ahead, per_cost, dear, able):
    room = (share if dear else capacity - share) - ahead
    return min(max(math.floor(room * per_cost), 0), able)


@fast
def exchange(arms, capacity, rungs, ahead, varying, totals):
    """The dear ladder's share of the budget. Only states that a shift can touch are valued."""
    states, steps, costs, per_cost, gains, dear, stride = rungs
    on_dear, on_cheap, plain = 0.0, 0.0, 0.0
    for j in range(len(states)):
        x, step = states[j], steps[j]
        if arms[x]:
            ahead[x, step] = on_dear if dear[x, step] else on_cheap
            if dear[x, step]:
                left = capacity - on_dear - on_cheap
                if left > 0:
                    plain += costs[x, step] * min(math.floor(left * per_cost[x, step]), arms[x])
                on_dear += costs[x, step] * arms[x]
            else:
                on_cheap += costs[x, step] * arms[x]
    plain, reach, count = min(plain + 2e-14 * capacity, capacity), max(SHIFTS) * stride, 0
    for x in range(len(arms)):
        if arms[x]:
            for step in range(costs.shape[1]):
                room = (plain if dear[x, step] else capacity - plain) - ahead[x, step]
                if costs[x, step] and -reach < room < reach + costs[x, step] * arms[x]:
                    varying[count], count = x, count + 1
                    break
    totals[:] = 0
    for x in varying[:count]:
        for k, shift in enumerate(SHIFTS):
            able, share = arms[x], plain + shift * stride
            for step in range(costs.shape[1]):
                able = fitting(
                    share, capacity, ahead[x, step], per_cost[x, step], dear[x, step], able
                )
                totals[k] += able * gains[x, step]
    best, most = plain, totals[0]
    for k, shift in enumerate(SHIFTS):
        if totals[k] > most * (1 + 1e-11) and 0 <= plain + shift * stride <= capacity:
            best, most = plain + shift * stride, totals[k]
    return best


@njit(parallel=True, error_model="numpy")
def run_ladder(all_counts, n_steps, capacity, actions, rungs, merged, spans, targets, chances):
    """One seed to a thread. Empty states are skipped, and identical rows are merged."""
    (seeds, size), n_actions = all_counts.shape, actions.shape[1]
    visits, least = np.zeros((seeds, len(merged)), np.int64), np.minimum(chances, 1 - chances)
    log_miss = np.log1p(-least)
    for seed in prange(seeds):
        one_seed(
            all_counts[seed].copy(),
            np.full(1, mix(u64(seed + 1))),
            visits[seed],
            n_steps,
            capacity,
            actions,
            rungs,
            (merged, spans, targets, chances, least, log_miss),
        )
    return visits.reshape(seeds, size * n_actions)


@fast
def one_seed(arms, counter, visits, n_steps, capacity, actions, rungs, moves):
    merged, spans, targets, chances, least, log_miss = moves
    per_cost, dear, n_actions = rungs[3], rungs[5], actions.shape[1]
    leaving, ahead = np.zeros(len(merged), np.int64), np.zeros(dear.shape)
    varying, totals = np.zeros(len(arms), np.int64), np.zeros(len(SHIFTS))
    for _ in range(n_steps):
        share = exchange(arms, capacity, rungs, ahead, varying, totals)
        for x in range(len(arms)):
            able, arms[x], step = arms[x], 0, 0
            while able:
                going = 0
                if step < n_actions - 1:
                    own = ahead[x, step], per_cost[x, step], dear[x, step]
                    going = fitting(share, capacity, own[0], own[1], own[2], able)
                visits[n_actions * x + actions[x, step]] += able - going
                leaving[merged[n_actions * x + actions[x, step]]] += able - going
                able, step = going, step + 1
        move(counter, leaving, arms, spans, targets, chances, least, log_miss)


def compiled(problem):
    """From a number of steps to the visits [seed, row]. Tied states go in a fixed order."""
    bandit, kernel = problem.bandit, problem.bandit.kernel
    own = ladder.build(allocation.lagrangian(problem.relaxation))
    steps, states = np.divmod(own.order[own.costs.ravel()[own.order] > 0], bandit.n_states)
    rungs = states, steps, *(part.T.copy() for part in own[1:5]), float(own.stride)
    each = np.split(kernel.data, kernel.indptr[1:-1])
    chances = np.concatenate([np.minimum(p / p[::-1].cumsum()[::-1], 1) for p in each])
    model = own.actions.T.copy(), rungs, distinct_rows(kernel), kernel.indptr, kernel.indices
    law = initial_states.law(problem.relaxation, "stationary")
    first = initial_states.draw_counts(bandit, problem.n_arms, law, np.arange(SEEDS))
    capacity = bandit.capacity(problem.n_arms)[0]
    return lambda n_steps: run_ladder(first, n_steps, capacity, *model, chances)


def engine(problem):
    streams = np.arange(SEEDS, dtype=np.uint64)
    run = SimulationRun(get("lip", problem.bandit), problem, counts.engine, streams)
    return lambda n_steps: run.advance(n_steps).visits


def timed(problem, simulate, n_steps):
    """Microseconds for one step of one seed, on all cores together, and the gap."""
    gap = losses.reward_and_loss(problem, simulate(n_steps), n_steps)[:, 1].mean()
    return 1e6 * seconds(partial(simulate, n_steps)) / n_steps / SEEDS, float(gap)


def one_budget(sizes=(100, 1600, 10**6)):
    header("`gears`, N", "lipjax, µs", "its gap", "numba, µs", "its gap", "speed", "target")
    for n_arms in sizes:
        problem = Problem.of(lj.models.gears(), n_arms)
        own, theirs = (timed(problem, make(problem), STEPS) for make in (engine, compiled))
        row(f"{n_arms:,}", *own, *theirs, theirs[0] / own[0], 1)


def random_model():
    rng = np.random.default_rng(0)
    arms = [
        lj.Arm(
            rng.dirichlet(np.ones(5), (5, 3)),
            rng.random((5, 3)) * [0, 1, 1],
            costs=rng.random((3, 5, 3)) * [0, 1, 1],
        )
        for _ in range(20)
    ]
    return lj.Bandit(arms, [0.2, 0.2, 0.2])


def highs(problem):
    """Microseconds for HiGHS to solve a step's programme, which is already set up."""
    menu, relaxation = allocation.lagrangian(problem.relaxation), problem.relaxation
    law, total = initial_states.law(relaxation, "stationary"), 0.0
    for arms in initial_states.draw_counts(problem.bandit, problem.n_arms, law, np.arange(SEEDS)):
        solver = allocation.StepProgramme.of(menu, arms, problem.bandit.capacity(problem.n_arms))
        total += seconds(lambda own=solver.highs: (own.clearSolver(), own.run()))
    return 1e6 * total / SEEDS


def several_budgets(bandit, sizes=(100, 1000)):
    title = f"{len(bandit.budgets)} budgets, N"
    header(title, "a whole step, µs", "its gap", "one HiGHS solve, µs", "speed", "target")
    for n_arms in sizes:
        problem = Problem.of(bandit, n_arms)
        own, theirs = timed(problem, engine(problem), STEPS // 40), highs(problem)
        row(f"{n_arms:,}", *own, theirs, theirs / own[0], 10)


if __name__ == "__main__":
    one_budget()
    several_budgets(lj.load(sys.argv[1]) if sys.argv[1:] else random_model())
