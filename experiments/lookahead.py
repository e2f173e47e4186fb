"""`lookahead` against LIP, four other policies and the optimum: `python -m experiments.lookahead`.

Every gap is kept in the folder `--out`, so a run resumes. Remove a policy's files to measure it
again. The arms move in a plain NumPy loop, which spares a compilation for each model and N.
"""

import argparse
import hashlib
import json
import warnings
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import lipjax as lj
from experiments import zoo
from lipjax.engines import losses
from lipjax.models import age_arm, machine_arm, queue_arm, random_arm
from lipjax.policies import Problem, fluid_model
from lipjax.policies.lp_planner import Planner
from lipjax.solve.priority_orders import order_of

RIVALS = "lip", "whittle", "id", "ftva", "lp-update"
AGAINST_ALL, AGAINST_LIP, AGAINST_OPTIMAL = (100, 1000), (10, 100, 1000, 10**6), (10,)
BURN_IN, BATCH, FEWEST_BATCHES, MOST_BATCHES = 100, 50, 8, 8
PRECISION = {"lip": 0.02, "lookahead": 0.04}  # at which a run stops early: 0.1 for the others
SEEDS = {  # this many divided by the number of states, and the most
    "lookahead": (600, 16),
    "lp-update": (60, 4),
    **dict.fromkeys(["lip", "whittle"], (2000, 32)),
    **dict.fromkeys(["id", "ftva"], (400, 4)),
}
NO_GAP = 1e-12


def bandits():
    """The named examples, the structured zoo at its budgets in turn, and random arms."""
    found = {f"nonindexable at {b}": lj.load("nonindexable", b) for b in (0.3, 0.4, 0.5)}
    for name in "cycle", "conveyor", "restart", "deadline", "deadline-mixed":
        found[name] = lj.load(name)
    found["queue(0.2, 0.7, 3) at 0.3"] = lj.Bandit(queue_arm(0.2, 0.7, 3), 0.3)
    found["age(0.7, 30) at 0.2"] = lj.Bandit(age_arm(0.7, 30), 0.2)
    found["machine(0.3, 4, 10) at 0.07"] = lj.Bandit(machine_arm(0.3, 4, 10), 0.07)
    for k, model in enumerate(zoo.models()):
        budget = zoo.BUDGETS[k % len(zoo.BUDGETS)]
        found[f"{model.name} at {budget}"] = lj.Bandit(model.arms, budget)
    for seed in range(18):
        size = (3, 4, 10)[seed % 3]
        found[f"sparse {size}, seed {seed}"] = lj.Bandit(random_arm(size, seed, 0.1), 0.4)
    for seed in range(18, 21):
        found[f"at most, seed {seed}"] = lj.Bandit(random_arm(3, seed, 0.3), 0.4, at_most=True)
        pair = [random_arm(2, seed, 0.3), random_arm(2, seed + 10, 0.3)]
        found[f"two types, seed {seed}"] = lj.Bandit(pair, 0.4)
    return found


def by_order(policy, problem, rng):
    order = order_of(policy, problem.relaxation)
    levels, members = order.levels, np.eye(order.n_eligible + 1)[order.levels]

    def allocate(counts):
        through = (counts @ members)[:, :-1].cumsum(axis=1)
        split = (through <= problem.n_active).sum(axis=1, keepdims=True)
        active = np.where(levels < split, counts, 0)
        tied = np.where((levels == split) & (split < order.n_eligible), counts, 0)
        left = problem.n_active - active.sum(axis=1)
        drawn = np.minimum(tied, left[:, None])
        for seed in np.flatnonzero(np.count_nonzero(tied, axis=1) > 1):
            drawn[seed] = rng.multivariate_hypergeometric(tied[seed], left[seed])
        return active + drawn

    return allocate


@cache
def compiled(function, batched):
    return jax.jit(jax.vmap(function, (None, *[0] * batched)) if batched else function)


def flows_of_counts(policy, problem, counts, rng):
    """Each step's flows [seed, row]."""
    if policy.order is not None:
        allocate = by_order(policy, problem, rng)
    elif policy.stacked:
        rule = partial(compiled(policy.allocate, 0), policy.prepare(problem), jax.random.key(0))
        allocate = lambda counts: np.asarray(rule(counts.T)).T  # noqa: E731
    else:
        planner = Planner(problem, 10)
        allocate = lambda counts: np.array([planner.allocate(c.tobytes()) for c in counts])  # noqa: E731
    kernel = problem.bandit.kernel
    widths = np.diff(kernel.indptr)
    groups = [np.flatnonzero(widths == width) for width in np.unique(widths)]
    entries = [kernel.indptr[own, None] + np.arange(widths[own[0]]) for own in groups]
    while True:
        active = allocate(counts)
        flows = np.stack([counts - active, active], axis=2).reshape(len(counts), -1)
        yield flows
        counts = np.zeros_like(counts)
        for own, at in zip(groups, entries, strict=True):
            moved = rng.multinomial(flows[:, own], kernel.data[at])
            np.add.at(counts, (slice(None), kernel.indices[at]), moved)


def flows_of_arms(policy, problem, counts, rng):
    """The same, for a policy that tells arms apart."""
    kernel, params = problem.bandit.kernel, policy.prepare(problem)
    states = np.array([np.repeat(np.arange(len(own), dtype="i4"), own) for own in counts])
    for first, last in zip(problem.bandit.offsets[:-1], problem.bandit.offsets[1:], strict=True):
        own = (first <= states[0]) & (states[0] < last)
        states[:, own] = rng.permuted(states[:, own], axis=1)

    def keys():
        return jax.random.wrap_key_data(rng.integers(2**32, size=(len(counts), 2), dtype="u4"))

    memory, running = compiled(policy.init, 2)(params, keys(), states), kernel.data.cumsum()
    while True:
        memory, active = compiled(policy.step, 3)(params, keys(), memory, states)
        rows = 2 * states + np.asarray(active)
        yield np.array([np.bincount(own, minlength=kernel.shape[0]) for own in rows])
        at = running.searchsorted(rows + rng.random(rows.shape))  # each row adds up to 1
        moved = kernel.indices[at.clip(kernel.indptr[rows], kernel.indptr[rows + 1] - 1)]
        moved = moved.astype("i4")
        memory = compiled(policy.observe, 5)(params, keys(), memory, states, active, moved)
        states = moved


@cache
def start(bandit, n_arms):
    """A law and a burn-in. It is μ*, unless LIP leaves that, which may take longer than a run:
    then it is where LIP ends. `conveyor` starts in its trap."""
    if bandit.name == "conveyor":
        return np.eye(bandit.n_states)[3], 4 * BURN_IN
    problem = Problem.of(bandit, n_arms)
    orbits = fluid_model.orbits(fluid_model.FluidModel.of(problem), problem.bandit)
    law = problem.relaxation.flat_occupation.sum(axis=1)
    if orbits.loss[0] > 1e-9:
        law = orbits.end[: bandit.n_states, 0]
    return law.clip(1e-300), BURN_IN


def simulate(name, bandit, n_arms):
    """The gap and its error, by batch means."""
    problem, policy = Problem.of(bandit, n_arms), lj.policies.get(name)
    work, most = SEEDS[name]
    seeds, rng = int(np.clip(work // bandit.n_states, 1, most)), np.random.default_rng(0)
    law, burn_in = start(bandit, n_arms)
    parts = zip(bandit.type_counts(n_arms), bandit.by_type(law), strict=True)
    counts = np.hstack([rng.multinomial(size, own / own.sum(), seeds) for size, own in parts])
    run = flows_of_arms if policy.allocate is None else flows_of_counts
    flows, means = run(policy, problem, counts, rng), []
    for _ in range(burn_in):
        next(flows)
    for _ in range(MOST_BATCHES):
        visits = sum(next(flows) for _ in range(BATCH))
        means += list(losses.reward_and_loss(problem, visits, BATCH)[:, 1])
        gap, error = np.mean(means), np.std(means) / np.sqrt(max(len(means) - 1, 1))
        if len(means) >= max(FEWEST_BATCHES, 2 * seeds) and error <= PRECISION.get(name, 0.1) * gap:
            break
    return gap, error


def solve(name, bandit, n_arms):
    return lj.sweep(bandit, name, [n_arms], engine="exact", mean_field=False).gap.item(), 0.0


def measured(folder, method, name, bandit, n_arms):
    """NaN where the policy or the optimum does not exist, or is out of reach."""
    label = hashlib.sha256(f"{bandit.digest}/{n_arms}".encode()).hexdigest()[:16]
    path = folder / f"{name}-{method.__name__}-{label}.json"
    if not path.exists():
        try:
            found = method(name, bandit, n_arms)
        except lj.LipjaxError:
            if name not in ("whittle", "optimal"):
                raise
            found = np.nan, np.nan
        path.write_text(json.dumps(found))
    return json.loads(path.read_text())


def comparisons(folder):
    """A row for each model, N and standard: LIP, the best rival, or the optimum."""
    for model, bandit in bandits().items():
        sampled = partial(measured, folder, simulate, bandit=bandit)
        exact = partial(measured, folder, solve, bandit=bandit)
        for n in AGAINST_OPTIMAL:
            if not np.isnan((best := exact("optimal", n_arms=n))[0]):
                ours = exact("lookahead", n_arms=n)
                yield model, n, "optimal", "optimal", *ours, *best
                yield model, n, "lip, exactly", "lip", *ours, *exact("lip", n_arms=n)
        for n in AGAINST_LIP:
            yield model, n, "lip", "lip", *sampled("lookahead", n_arms=n), *sampled("lip", n_arms=n)
        for n in AGAINST_ALL:
            if sampled("lookahead", n_arms=n)[0] < NO_GAP:
                yield model, n, "the best rival", "any", 0.0, 0.0, 0.0, 0.0
                continue
            rivals = {name: sampled(name, n_arms=n) for name in RIVALS}
            best = min(rivals, key=lambda name: np.nan_to_num(rivals[name][0], nan=np.inf))
            yield model, n, "the best rival", best, *sampled("lookahead", n_arms=n), *rivals[best]


def report(table):
    table["ratio"] = (table.gap + NO_GAP) / (table.theirs + NO_GAP)
    limits = {"optimal": 1.1, "lip, exactly": 1.03, "lip": 1.03, "the best rival": 1.25}
    for standard, limit in limits.items():
        own = table[table.standard == standard]
        excess = own.gap - limit * own.theirs - NO_GAP
        over = excess > 2 * np.hypot(own.error, limit * own.their_error)
        rough = (own.error > 0.1 * own.gap) | (own.their_error > 0.1 * own.theirs)
        print(
            f"\nAgainst {standard}: {len(own)} cases. {(own.gap + own.theirs < NO_GAP).sum()} have "
            f"no gap, and {rough.sum()} an error over 10%. The ratio of the gaps is under 0.8 in "
            f"{(own.ratio < 0.8).sum()}, over {limit} in {(excess > 0).sum()}, and over it by two "
            f"errors in {over.sum()}"
        )
        if over.any():
            print(own[over].drop(columns="standard").to_string(index=False))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/lookahead"))
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")  # of caps and ties, which these models are meant to have
    jax.config.update("jax_enable_x64", True)
    columns = ["model", "n_arms", "standard", "rival", "gap", "error", "theirs", "their_error"]
    table = pd.DataFrame(comparisons(out), columns=columns)
    report(table)
    table.to_csv(out / "gaps.csv", index=False)
