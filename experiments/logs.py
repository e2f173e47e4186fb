"""How far `estimate` can be trusted: `python -m experiments.logs`."""

import warnings

import numpy as np
import pandas as pd

import lipjax as lj
from experiments.report import header, row
from lipjax.cohorts.estimation import estimate


def _moved(p, states, active, rng):
    """`p` is [arm, state, action, next]."""
    cumulative = p[np.arange(len(p)), states, active].cumsum(axis=1)
    return (rng.random((len(p), 1)) > cumulative[:, :-1]).sum(axis=1)


def simulated(arms, periods, rng, missing=0.1, noise=0.0):
    """A shuffled log with an id for each arm, which is active in 40% of the periods."""
    p, r = np.array([arm.transitions for arm in arms]), np.array([arm.rewards for arm in arms])
    ids, states, parts = np.arange(len(p)), rng.integers(p.shape[1], size=len(p)), []
    for time in range(periods):
        active = (rng.random(len(p)) < 0.4).astype(int)
        rewards = rng.normal(r[ids, states, active], noise)
        columns = {"id": ids, "time": time, "state": states, "action": active, "reward": rewards}
        parts.append(pd.DataFrame(columns)[rng.random(len(p)) >= missing])
        states = _moved(p, states, active, rng)
    return pd.concat(parts).sample(frac=1, random_state=rng).reset_index(drop=True)


def coverage(bandit, n_ids, periods, repeats=200, noise=0.0):
    """[state]: the share of logs whose 95% interval holds the true index."""
    truth, held = lj.relax(bandit).flat_index, []
    for seed in range(repeats):
        log = simulated(bandit.arms * n_ids, periods, np.random.default_rng(seed), noise=noise)
        model = estimate(log, bandit.budget)
        held.append(np.abs(lj.relax(model).flat_index - truth) <= 1.96 * model.lagrangian_se[0])
    return np.mean(held, axis=0)


def people(count, rng, alike=False):
    """Each is lapsed or engaged, and earns 1 while engaged. A call helps some far more."""
    returns, stays = rng.beta(2, 8, count), rng.beta(6, 3, count)
    helped = rng.beta(1, 1.5, (2, count))
    chances = np.array([[returns, returns], [stays, stays]])  # [state, action, person]
    chances[:, 1] += helped * (1 - chances[:, 1])
    if alike:
        chances[:] = chances.mean(axis=2, keepdims=True)
    p = np.moveaxis(np.stack([1 - chances, chances], axis=2), 3, 0)
    return lj.Arm.batch(p, np.tile([[0, 0], [1, 1]], (count, 1, 1)), names=range(count))


def raw_frequencies(log, count):
    """Each id's own frequencies, with just enough of the pooled ones to fill what it lacks."""
    steps = log.merge(log.assign(time=log.time - 1), on=["id", "time"], suffixes=("", "_next"))
    counts = np.zeros((count, 2, 2, 2))
    np.add.at(counts, (steps.id, steps.state, steps.action, steps.state_next), 1)
    counts += 1e-3 * counts.sum(axis=0) / counts.sum(axis=(0, 3))[..., None]
    p = counts / counts.sum(axis=3, keepdims=True)
    return lj.Arm.batch(p, np.tile([[0, 0], [1, 1]], (count, 1, 1)), names=range(count))


def earned(truth, model, steps=2000):
    """The true people's mean reward under the model's index, on common random numbers."""
    p, rng = np.array([arm.transitions for arm in truth]), np.random.default_rng(1)
    index = np.broadcast_to(lj.relax(model).index, (len(p), 2))
    ids, states, rewards = np.arange(len(p)), np.zeros(len(p), int), []
    for _ in range(steps):
        ranked = np.lexsort([rng.random(len(p)), -index[ids, states]])
        active = np.isin(ids, ranked[: model.n_active(len(p))]).astype(int)
        states = _moved(p, states, active, rng)
        rewards.append(states.mean())
    return np.mean(rewards[steps // 10 :])


def schedules(alike, seed=0, count=1000, budget=0.2):
    """What each way to estimate earns, from 20 observations of each person."""
    rng = np.random.default_rng(seed)
    truth = people(count, rng, alike)
    log = simulated(truth, 20, rng, missing=0)
    models = {
        "per arm": estimate(log, budget, per_arm=True),
        "raw frequencies": lj.Bandit(raw_frequencies(log, count), budget),
        "pooled": estimate(log, budget),
        "the truth": lj.Bandit(truth, budget),
    }
    return {name: earned(truth, model) for name, model in models.items()}


def known_models():
    """With the ids, the periods and the noise in the rewards of their logs."""
    queue = lj.Bandit(lj.models.queue_arm(0.2, 0.6, 4), 0.5, name="a queue")
    random = lj.Bandit(lj.models.random_arm(4, seed=3), 0.3, name="a random arm, noisy rewards")
    return [(lj.load("nonindexable"), 100, 50, 0), (random, 50, 40, 0.5), (queue, 200, 50, 0)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", lj.LipjaxWarning)
    header("model", "rows", "covered", "by state")
    for bandit, n_ids, periods, noise in known_models():
        shares = coverage(bandit, n_ids, periods, noise=noise)
        by_state = ", ".join(f"{share:.1%}" for share in shares)
        row(bandit.name, f"{0.9 * n_ids * periods:,.0f}", f"{shares.mean():.1%}", by_state)
    header("people", "per arm", "raw frequencies", "pooled", "the truth")
    for alike in False, True:
        row("alike" if alike else "differ", *(f"{x:.4f}" for x in schedules(alike).values()))
