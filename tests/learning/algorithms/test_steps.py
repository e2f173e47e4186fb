"""One step of each learner, from a memory that is not fresh, against a plain loop."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest

import lipjax as lj
from lipjax.learning.algorithms import dqn, model_based
from lipjax.learning.driver import Training
from lipjax.learning.interface import Transition
from lipjax.learning.qtables import dense_tables
from lipjax.learning.settings import choose
from lipjax.models import restart_form
from lipjax.policies import Problem
from lipjax.sampling.philox import replicate_streams
from tests import plain

pytestmark = pytest.mark.usefixtures("x64")
N, STREAM, TIME = 12, np.uint64(7), 60
FLOAT32 = 2e-8  # a bonus of about 0.1 is rounded to float32
PLAIN = {"epsilon": 0, "subsidy_step": 0.01, "normalise_step": False, "normalise_targets": False}


def long(*values):
    return pytest.param(*values, marks=pytest.mark.long)


def rate(visits):
    return 1 / (2.0 + visits)


class Step:
    """A learner after `TIME` steps, its next transition, and its memory after that."""

    def __init__(self, algorithm, bandit, time=TIME, **changes):
        self.algorithm = algorithm
        self.settings, self.bandit = choose(algorithm, **PLAIN | changes), bandit
        run = Training(algorithm, self.settings, Problem.of(bandit, N), replicate_streams(0, "", 1))
        run.advance(time)
        self.learner, self.task, self.n_active = run.kernel.learner, run.task, bandit.n_active(N)
        self.before, states = jax.tree.map(lambda x: x[0], (run.state.memory, run.state.states))
        act, update = (jax.jit(partial(f, self.settings)) for f in self.learner[2:4])
        active = np.asarray(act(self.task, STREAM, time, self.before, states))
        rng, rows = np.random.default_rng(0), 2 * states + active
        moved = np.int32([rng.choice(len(p), p=p) for p in bandit.kernel.toarray()[rows]])
        self.seen = Transition(states, active, bandit.rewards.ravel()[rows], moved)
        self.after = update(self.task, STREAM, time, self.before, self.seen)
        self.types = bandit.type_of[states]
        self.owners = np.arange(N) if self.settings.tables == "arm" else self.types
        first = bandit.offsets[self.types]
        self.arms = list(
            zip(
                self.owners,
                states - first,
                active * 1,
                self.seen.rewards,
                moved - first,
                strict=True,
            )
        )

    def split(self, values):
        """[table][state, action, ...]."""
        if self.algorithm != "whittle" and dense_tables.suits(self.settings, self.task):
            values = dense_tables.end_to_end(self.task, values)
        edges = np.cumsum(self.task.known.sizes)[:-1]
        return np.split(np.array(values).reshape(-1, 2, *values.shape[1:]), edges)

    def rvi(self, subsidies):
        """Every table after the RVI update, given each one's subsidy."""
        old, clocks = self.split(self.before.tables.q), self.split(self.before.tables.clocks)
        new, errors = [q.copy() for q in old], {}
        bonus = self.settings.bonus * np.sqrt(self.after[-1].variance)
        for k, x, u, reward, y in self.arms:
            target = reward + (1 - u) * subsidies[k] + bonus / np.sqrt(1 + clocks[k][x, u])
            target += old[k][y].max(axis=0) - old[k].mean(axis=(0, 1))
            errors.setdefault((k, x, u), []).append(target - old[k][x, u])
        for (k, x, u), own in errors.items():
            size = min(1 - (1 - rate(clocks[k][x, u])) ** len(own), 0.5)
            new[k][x, u] += size * np.mean(own, axis=0)
        return new


@pytest.mark.parametrize(("tables", "size"), [("arm", 3), ("arm", 5), ("type", 3), ("type", 5)])
@pytest.mark.parametrize(("algorithm", "bonus"), [long("relaxed", 0), long("hard", 0), ("hard", 1)])
@pytest.mark.long
def test_tabular(algorithm, bonus, tables, size):
    bandit = lj.Bandit([lj.models.random_arm(2, 1), lj.models.random_arm(size, 2)], 0.4)
    step = Step(algorithm, bandit, tables=tables, q_step=rate, subsidy_step=0.013, bonus=bonus)
    old, subsidy = step.split(step.before.tables.q), step.before.dual.subsidy
    index = np.array([old[k][x, 1] - old[k][x, 0] for k, x, *_ in step.arms])
    assert index.all()
    if algorithm == "hard":
        assert sorted(index[step.seen.active]) == sorted(index)[-step.n_active :]
    else:
        assert (step.seen.active == (index > 0)).all()
    new = step.rvi([subsidy] * N)
    np.testing.assert_allclose(
        np.concatenate(step.split(step.after.tables.q)), np.concatenate(new), atol=bonus * FLOAT32
    )
    assert step.after.dual.subsidy == pytest.approx(
        subsidy + 0.013 * ((index > 0).sum() - step.n_active)
    )


@pytest.mark.parametrize(("tables", "bonus"), [long("arm", 0), long("type", 0), ("type", 1)])
def test_whittle(tables, bonus):
    step = Step(
        "whittle", plain.mixed(), tables=tables, q_step=rate, subsidy_step=rate, bonus=bonus
    )
    subsidies, sightings = np.array(step.before.subsidies), np.array(step.before.sightings)
    index = np.array([subsidies[k, x] for k, x, *_ in step.arms])
    assert sorted(index[step.seen.active]) == sorted(index)[-step.n_active :]
    new = step.rvi(subsidies)
    for k, x in {(k, x) for k, x, *_ in step.arms}:
        subsidies[k, x] += rate(sightings[k, x]) * (new[k][x, 1, x] - new[k][x, 0, x])
        sightings[k, x] += 1
    for own, seen in zip(subsidies, sightings > 0, strict=True):
        own[~seen] = own[seen].max()
    q = np.concatenate(new).reshape(-1, 3)
    np.testing.assert_allclose(step.after.tables.q, q, atol=bonus * FLOAT32)
    np.testing.assert_allclose(step.after.subsidies, subsidies, rtol=1e-6)
    np.testing.assert_array_equal(step.after.sightings, sightings)


def test_restart():
    step = Step("restart", lj.load("restart"), estimate_p=True, subsidy_step=0.1)
    probes, successes = np.array(step.before.probes), np.array(step.before.successes)
    p, w, subsidy = successes / probes, [0.9, 0.2, 0.95, 0.2], step.before.dual.subsidy
    for k, x, u, _, y in step.arms:
        assert u == (restart_form.index(p[k], w[k], subsidy, x + 1) >= 0)
        probes[k], successes[k] = probes[k] + u, successes[k] + (y == 0)
    np.testing.assert_array_equal([step.after.probes, step.after.successes], [probes, successes])
    excess = step.seen.active.sum() - step.n_active
    assert step.after.dual.subsidy == pytest.approx(subsidy + 0.1 * excess)


def test_model():
    step = Step("model", plain.mixed(), time=int(model_based.SOLVES[20]) - 1, epsilon=0.5)
    counts, sums = np.array(step.before.counts), np.array(step.before.rewards)
    for k, x, u, reward, y in step.arms:
        counts[k, x, u, y] += 1
        sums[k, x, u] += reward
    np.testing.assert_array_equal(step.after.counts, counts)
    arms = []
    for k, size in enumerate([2, 3]):
        own = counts[k, :size, :, :size]
        visits = own.sum(axis=2)
        p = (own + model_based.PRIOR / size) / (visits + model_based.PRIOR)[..., None]
        arms.append(lj.Arm(p, sums[k, :size] / visits))
    expected = lj.relax(lj.Bandit(arms, step.n_active / N, shares=[4, 8]))
    assert step.after.subsidy == pytest.approx(expected.subsidy, abs=1e-9)
    np.testing.assert_allclose(step.after.learned, expected.flat_index, atol=1e-9)


@pytest.mark.long
def test_dqn():
    changes = {"hidden": (5,), "buffer_size": 400, "target_every": 61, "learning_rate": 0.01}
    step = Step("dqn", plain.mixed(), **changes)
    memory, inputs = step.before, np.asarray(step.task.known, float)

    def layers(weights):
        dense = weights["params"]
        return [
            np.asarray(dense[d][p], float)
            for d in ("Dense_0", "Dense_1")
            for p in ("kernel", "bias")
        ]

    def forward(weights, x):
        w0, b0, w1, b1 = layers(weights)
        hidden = np.maximum(inputs[x] @ w0 + b0, 0)
        return hidden, hidden @ w1 + b1

    q = forward(memory.weights, step.seen.states)[1]
    assert (step.seen.active == (q[:, 1] > q[:, 0])).all()
    assert (np.roll(step.after.buffer.moved, -TIME * N)[:N] == step.seen.moved).all()
    excess = step.seen.active.sum() - step.n_active
    assert step.after.dual.subsidy == pytest.approx(memory.dual.subsidy + 0.01 * excess)
    q = forward(step.after.weights, slice(None))[1]
    target = np.concatenate([own.max(axis=1) - own.mean() for own in (q[:2], q[2:])])
    np.testing.assert_allclose(step.after.target, target, atol=1e-5)
    visits = np.array(memory.visits)
    np.add.at(visits, (step.seen.states, 1 * step.seen.active), 1)
    np.testing.assert_array_equal(step.after.visits, visits)
    weighing = replace(step.settings, normalise_targets=True)
    after = jax.jit(partial(dqn.update, weighing))(step.task, STREAM, TIME, memory, step.seen)
    q = forward(after.weights, slice(None))[1]
    means = [np.average(q[own], weights=visits[own]) for own in ([0, 1], [2, 3, 4])]
    np.testing.assert_allclose(after.target, q.max(axis=1) - np.repeat(means, [2, 3]), atol=1e-5)

    chosen, gradients = np.arange(0, 400, 13), [0, 0, 0, 0]
    for j in chosen:
        x, u, reward, y = (column[j] for column in memory.buffer)
        hidden, q = forward(memory.weights, x)
        bonus = 1 / np.sqrt(1 + memory.visits[x, int(u)])
        error = q[int(u)] - (reward + (not u) * memory.subsidies[j] + bonus + memory.target[y])
        outer = 2 * error * np.eye(2)[int(u)] / len(chosen)
        inner = layers(memory.weights)[2] @ outer * (hidden > 0)
        parts = np.outer(inputs[x], inner), inner, np.outer(hidden, outer), outer
        gradients = [total + part for total, part in zip(gradients, parts, strict=True)]
    trained, adam = dqn.train(step.settings, step.task, TIME, memory, chosen), memory.optimiser
    states = map(layers, (memory.weights, trained.weights, adam.mu, adam.nu))
    for old, new, mean, square, gradient in zip(*states, gradients, strict=True):
        mean = (0.9 * mean + 0.1 * gradient) / (1 - 0.9 ** (TIME + 1))
        square = (0.999 * square + 0.001 * gradient**2) / (1 - 0.999 ** (TIME + 1))
        np.testing.assert_allclose(new, old - 0.01 * mean / (np.sqrt(square) + 1e-8), atol=1e-5)
