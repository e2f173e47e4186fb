"""How far `estimate` can be trusted: `python -m experiments.logs [programmes | errors]`."""

import sys
import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd

import lipjax as lj
from experiments import programmes
from experiments.report import header, row
from lipjax.cohorts import standard_errors
from lipjax.cohorts.estimation import estimate


def simulated(arms, periods, rng, missing=0.1, noise=0.0):
    """A shuffled log with an id for each arm, which is active in 40% of the periods."""
    p, r = np.array([arm.transitions for arm in arms]), np.array([arm.rewards for arm in arms])
    ids, states, parts = np.arange(len(p)), rng.integers(p.shape[1], size=len(p)), []
    for time in range(periods):
        active = (rng.random(len(p)) < 0.4).astype(int)
        rewards = rng.normal(r[ids, states, active], noise)
        columns = {"id": ids, "time": time, "state": states, "action": active, "reward": rewards}
        parts.append(pd.DataFrame(columns)[rng.random(len(p)) >= missing])
        states = programmes.moved(p, states, active, rng)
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
        states = programmes.moved(p, states, active, rng)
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


METHODS = {
    "pooled": {},
    "`--per-arm`": {"per_arm": True},
    "`--features`": {"features": programmes.FEATURES},
    "both": {"per_arm": True, "features": programmes.FEATURES},
}


class Trial(NamedTuple):
    """Gains are over random calls."""

    best: float  # the true model's gain
    gain: float
    promised: float
    error: float

    @property
    def kept(self):
        return self.gain / self.best

    @property
    def honest(self):
        return abs(self.promised - self.gain) <= max(0.25 * self.gain, 2 * self.error)


def _no_errors(bandit, *_):
    return standard_errors.IndexErrors(np.zeros(bandit.n_states), [])


# The index's standard errors would take half of the time, and play no part in a schedule.
@mock.patch.object(standard_errors, "of_index", _no_errors)
def trials(kind, seed, methods=METHODS, count=2000):
    """Each method's schedule, from one log of one programme."""
    rng = np.random.default_rng(seed)
    programme = kind(count, rng)
    log, size = programmes.log_of(programme, rng), programme.p.shape[1]
    today = np.bincount(log.state[-count:], minlength=size) * (np.arange(size) < 2)
    start = today / today.sum()
    random = programmes.earned(programme, np.zeros(size), start)
    best = programmes.earned(programme, programmes.true_index(programme, start), start) - random
    found = {}
    for name in methods:
        model = estimate(log, programmes.BUDGET, horizon=programme.horizon, **METHODS[name])
        index = model.solution.flat_index.round(7).reshape(-1, size)
        gain = programmes.earned(programme, index, start) - random
        reward, error, at_random = model.expected
        found[name] = Trial(best, gain, reward - at_random, error)
    return found


def report_programmes(runs=10):
    kinds = programmes.INFORMATIVE + programmes.USELESS
    found = {kind.__name__: [trials(kind, seed) for seed in range(runs)] for kind in kinds}
    header("programme", "the true model's gain", *METHODS, "most below pooled, points")
    for name, own in found.items():
        kept = np.array([[run[method].kept for method in METHODS] for run in own])
        shares = (
            f"{mean:.0%} ({low:.0%})" for mean, low in zip(kept.mean(0), kept.min(0), strict=True)
        )
        below = 100 * (kept[:, :1] - kept).max()
        row(name, f"{np.mean([run['pooled'].best for run in own]):.3f}", *shares, f"{below:.1f}")
    header("programme", *METHODS)
    for name, own in found.items():
        row(name, *(_promises([run[method] for run in own]) for method in METHODS))


def _promises(runs):
    _, gain, promised, error = np.mean(runs, axis=0)
    return f"{promised / gain:.2f} ± {error / gain:.2f}, {sum(run.honest for run in runs)}"


def report_errors():
    header("model", "rows", "covered", "by state")
    for bandit, n_ids, periods, noise in known_models():
        shares = coverage(bandit, n_ids, periods, noise=noise)
        by_state = ", ".join(f"{share:.1%}" for share in shares)
        row(bandit.name, f"{0.9 * n_ids * periods:,.0f}", f"{shares.mean():.1%}", by_state)


if __name__ == "__main__":
    warnings.simplefilter("ignore", lj.LipjaxWarning)
    reports = {"programmes": report_programmes, "errors": report_errors}
    for name in sys.argv[1:] or reports:
        reports[name]()
