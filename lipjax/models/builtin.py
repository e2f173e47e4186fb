"""The built-in models. Each is a function of its parameters that returns a `Bandit`."""

import math
from collections.abc import Sequence

import numpy as np

from lipjax.bandit import Arm, Bandit
from lipjax.errors import LipjaxError, checked_integer
from lipjax.models import restart_form
from lipjax.models.builders import MAX_STATES, ageing, number, probability

# The default cap of `restart` leaves room for runs of failed probes that are this unlikely.
_RARE = 1e-14
_LEAST_FAILURE = 1e-3  # a probe's chance of failing is taken to be at least this


def nonindexable(budget: float = 0.3) -> Bandit:
    """Three states and no Whittle index (Avrachenkov, Borkar and Shah, after Gast et al.)."""
    arm = Arm.from_matrices(
        [[0.005, 0.793, 0.202], [0.027, 0.558, 0.415], [0.736, 0.249, 0.015]],
        [[0.718, 0.254, 0.028], [0.347, 0.097, 0.556], [0.015, 0.956, 0.029]],
        [0, 0, 0],
        [0.699, 0.362, 0.715],
        name="nonindexable",
    )
    return Bandit(arm, budget, name="nonindexable")


def cycle(budget: float = 0.4) -> Bandit:
    """Three states whose mean field ends in a cycle (Gast, Gaujal and Yan, arXiv:2012.09064)."""
    passive = [
        [0.02232142, 0.10229283, 0.87538575],
        [0.03426605, 0.17175704, 0.79397691],
        [0.52324756, 0.45523298, 0.02151947],
    ]
    active = [
        [0.14874601, 0.30435809, 0.54689589],
        [0.56845754, 0.41117331, 0.02036915],
        [0.2526557, 0.27310439, 0.4742399],
    ]
    rewards = [0.37401552, 0.11740814, 0.07866135]
    arm = Arm.from_matrices(passive, active, [0, 0, 0], rewards, name="cycle")
    return Bandit(arm, budget, name="cycle")


def conveyor(
    budget: float = 0.5,
    forward: float = 0.1,
    back: Sequence[float] = (1, 1, 0.48, 0.47, 0.46, 0.45, 0.44, 0.43),
) -> Bandit:
    """A belt of states that traps index policies (Hong, Xie, Chen and Wang, arXiv:2306.00196).

    The right action, active on the first half of the belt and passive on the second, moves the
    arm on with probability `forward`. The wrong one moves it back with probability `back[state]`.
    Each lap earns 1.
    """
    size = checked_integer("conveyor: the length of `back`", np.size(back), 2, MAX_STATES)
    forward = probability("conveyor: forward", forward)
    transitions, rewards = np.zeros((size, 2, size)), np.zeros((size, 2))
    for x in range(size):
        right = int(x < size / 2)
        for u, target, p in (right, (x + 1) % size, forward), (1 - right, max(x - 1, 0), back[x]):
            transitions[x, u, target] += p
            transitions[x, u, x] += 1 - p
    rewards[-1, 0] = forward
    return Bandit(Arm(transitions, rewards, name="conveyor"), budget, name="conveyor")


def restart(
    budget: float = 0.16,
    p: Sequence[float] = (0.95, 0.95, 0.7, 0.7),
    w: Sequence[float] = (0.9, 0.2, 0.95, 0.2),
    shares: Sequence[float] | None = None,
    cap: int | None = None,
) -> Bandit:
    """Age of information: sources that age until a probe succeeds.

    Type k costs w[k] for each unit of age, and its probes succeed with probability p[k]. The last
    state stands for all ages from `cap` on, and is charged their mean cost. That leaves the bound
    and both indices exactly those of the unbounded model, at every age. The default cap lies far
    beyond the ages that LIP reaches at this budget.
    """
    success, weight = np.atleast_1d(p).astype(float), np.atleast_1d(w).astype(float)
    if success.shape != weight.shape or not ((success > 0) & (success <= 1) & (weight > 0)).all():
        raise LipjaxError("restart: p and w need one entry a type, with 0 < p ≤ 1 and w > 0")
    if cap is None:
        small = restart(budget, p, w, shares, cap=2)
        oldest = restart_form.solve(success, weight, small.shares, small.budget).threshold.max()
        failures = math.log(_RARE) / math.log(max(1 - success.min(), _LEAST_FAILURE))
        cap = max(60, math.ceil(2 * oldest + failures))
    cap = checked_integer(
        "restart: the cap on ages, which grows as the budget falls,", cap, 2, MAX_STATES
    )
    arms = [_source(float(p), float(w), cap) for p, w in zip(success, weight, strict=True)]
    return Bandit(
        arms, budget, shares=None if shares is None else np.atleast_1d(shares), name="restart"
    )


def _source(p: float, w: float, cap: int) -> Arm:
    x = np.arange(cap)
    ages = np.repeat(x[:, None] + 1.0, 2, axis=1)
    ages[-1] += [1 / p, (1 - p) / p]
    return Arm(
        ageing(p, cap),
        -w * ages,
        name=f"p={p:g} w={w:g}",
        states=[*range(1, cap), f"{cap}+"],
        features=x[:, None] + 1,
        capped=True,
    )


def restart_parameters(bandit: Bandit) -> tuple[np.ndarray, np.ndarray]:
    """The p and w of each type, for a bandit whose arms are those of `restart`."""
    found = []
    for arm in bandit.arms:
        p, w = float(arm.transitions[0, 1, 0]), float(-arm.rewards[0, 0])
        twin = _source(p, w, arm.n_states) if arm.n_states > 1 and p > 0 and w > 0 else None
        if not (
            twin
            and np.allclose(arm.transitions, twin.transitions)
            and np.allclose(arm.rewards[:-1] / w, twin.rewards[:-1] / w)
        ):
            raise LipjaxError(f"arm {arm.name!r} is not a source of the restart model")
        found.append((p, w))
    success, weight = np.array(found).T
    return success, weight


def deadline(
    budget: float = 0.4,
    cost: float | Sequence[float] = 0.8,
    penalty: float = 0.2,
    max_time: int = 12,
    max_work: int = 9,
) -> Bandit:
    """Jobs with B units of work and T steps to their deadline (Yu, Xu and Tong).

    A unit of work earns 1 − cost, and b units left at the deadline cost penalty·b². The next job
    is uniform over the empty slot and all T ≥ 1, B ≥ 1. State (T, B) has the number
    (max_work + 1)·T + B. Several costs give several types in equal shares.
    """
    time, work = _jobs(max_time, max_work)
    size = len(time)
    arrival = ((time > 0) & (work > 0)) | (np.arange(size) == 0)
    left = np.maximum(work[:, None] - [0, 1], 0)
    transitions = np.zeros((size, 2, size))
    transitions[time <= 1] = arrival / arrival.sum()
    x = np.flatnonzero(time > 1)[:, None]
    transitions[x, [0, 1], (time[x] - 1) * (max_work + 1) + left[x[:, 0]]] = 1
    worked = np.where(time[:, None] > 0, work[:, None] - left, 0)
    fine = np.where(time[:, None] == 1, number("deadline: penalty", penalty) * left**2, 0)
    labels = [f"T{t}B{b}" for t, b in zip(time, work, strict=True)]
    features = np.column_stack([time, work])
    arms = [
        Arm(transitions, (1 - c) * worked - fine, name=f"c={c:g}", states=labels, features=features)
        for c in np.atleast_1d(cost)
    ]
    return Bandit(arms, budget, name="deadline")


def deadline_mixed(
    budget: float = 0.4,
    cost: Sequence[float] = (0.1, 0.3, 0.6, 0.8),
    penalty: float = 0.2,
    max_time: int = 12,
    max_work: int = 9,
) -> Bandit:
    """The deadline model with four costs of work, in equal shares."""
    return deadline(budget, cost, penalty, max_time, max_work).replace(name="deadline-mixed")


def deadline_whittle(
    cost: float = 0.8, penalty: float = 0.2, max_time: int = 12, max_work: int = 9
) -> np.ndarray:
    """[state]: the deadline model's Whittle index in closed form."""
    time, work = _jobs(max_time, max_work)
    late = work - time
    saved = np.where(late >= 0, penalty * ((late + 1) ** 2 - late**2), 0)
    return np.where((work > 0) & (time > 0), 1 - cost + saved, 0)


def _jobs(max_time: int, max_work: int) -> tuple[np.ndarray, np.ndarray]:
    times = checked_integer("deadline: max_time", max_time, 1, 100) + 1
    works = checked_integer("deadline: max_work", max_work, 1, 50) + 1
    return np.divmod(np.arange(times * works), works)


def random_arm(n_states: int, seed: int = 0, concentration: float = 1.0) -> Arm:
    """An arm with Dirichlet rows and rewards uniform on [0, 1).

    A `concentration` of 1 makes rows uniform on the simplex, and smaller ones make them sparser.
    """
    size = checked_integer("n_states", n_states, 1, MAX_STATES)
    if not concentration > 0:
        raise LipjaxError(f"concentration must be positive, not {concentration!r}")
    rng = np.random.Generator(np.random.Philox(checked_integer("seed", seed, 0)))
    transitions = rng.dirichlet(np.full(size, concentration), (size, 2))
    return Arm(transitions, rng.random((size, 2)), name=f"random-{seed}")
