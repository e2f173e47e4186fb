"""Structured models with round numbers, whose indices tie and whose fixed points lie on borders.

Each family has a few fixed members that are hard, and a few drawn from a seed.
"""

from typing import NamedTuple

import numpy as np

import lipjax as lj
from lipjax.models import age_arm, belief_arm, machine_arm, queue_arm

BUDGETS = 0.1, 0.25, 0.5
POLICIES = "lip", "whittle"


class ZooModel(NamedTuple):
    family: str  # queue, age, repair, belief, cohort or periodic
    name: str
    arms: list[lj.Arm]  # in equal shares


class Case(NamedTuple):
    family: str
    name: str
    bandit: lj.Bandit
    policy: str

    @property
    def label(self):
        return f"{self.name} at {self.bandit.budget:g}, {self.policy}"


def models(seed=0):
    rng = np.random.default_rng(seed)
    families = {
        "queue": _queues,
        "age": _ages,
        "repair": _repairs,
        "belief": _beliefs,
        "cohort": _cohorts,
        "periodic": _rings,
    }
    return [
        ZooModel(family, name, arms)
        for family, members in families.items()
        for name, arms in dict(members(rng)).items()
    ]


def cases(seed=0):
    """Every model at each budget, under each policy. At the seed 0, all are indexable."""
    return [
        Case(family, name, lj.Bandit(arms, budget, name=name), policy)
        for family, name, arms in models(seed)
        for budget in BUDGETS
        for policy in POLICIES
    ]


def _built(builder, *arguments):
    name = builder.__name__.removesuffix("_arm")
    return f"{name}({', '.join(map(str, arguments))})", [builder(*arguments)]


def _tenths(rng, least, most):
    return int(rng.integers(least, most + 1)) / 10


def _queues(rng):
    yield _built(queue_arm, 0.3, 0.6, 100)
    for capacity in 3, 6, 12:
        yield _built(queue_arm, _tenths(rng, 1, 3), _tenths(rng, 4, 7), capacity)


def _ages(rng):
    yield _built(age_arm, 0.8, 4)
    yield "age(1, 20) at costs 1 and 3", [age_arm(1, 20), age_arm(1, 20, cost=3, name="dear")]
    for cap in 6, 12, 30:
        yield _built(age_arm, _tenths(rng, 5, 9), cap)


def _repairs(rng):
    for size in 3, 5, 8:
        yield _built(machine_arm, _tenths(rng, 1, 5), int(rng.integers(1, 6)), size)
    wear = [[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]]
    renewal = [[1, 0, 0]] * 3
    yield "breakdown", [lj.Arm.from_matrices(wear, renewal, [0, 0, -1], [-0.2, -0.2, -5])]


def _beliefs(rng):
    for chances in (0.7, 0.3), (0.8, 0.2), (0.6, 0.4):
        yield _built(belief_arm, chances)
    for _ in range(2):
        yield _built(belief_arm, (_tenths(rng, 1, 3), _tenths(rng, 6, 8)))


def _cohorts(rng):
    def chances():
        passive = _tenths(rng, 1, 3), _tenths(rng, 5, 7)
        return passive, (passive[0] + _tenths(rng, 1, 4), passive[1] + _tenths(rng, 1, 2))

    def seen(k):
        passive, active = ([[1 - p, p] for p in pair] for pair in chances())
        return lj.Arm.from_matrices(passive, active, [0, 1], [0, 1], name=f"type {k}")

    unseen = [belief_arm(*chances(), reward="always", name=f"type {k}") for k in range(20)]
    yield "20 types of patient, unseen", unseen
    for count in 2, 5:
        yield f"{count} types of patient, seen", [seen(k) for k in range(count)]


def _rings(rng):
    """Arms that go round four states while passive."""
    onwards, rewards = np.roll(np.eye(4), 1, axis=1), np.arange(4.0)
    for name, active in ("held", np.eye(4)), ("sent back", np.eye(4)[[0] * 4]):
        yield f"ring, {name}", [lj.Arm.from_matrices(onwards, active, rewards, rewards)]
