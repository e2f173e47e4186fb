"""The field's standard arms, from a few numbers. Each function returns one `Arm`."""

import math
import numbers
from collections.abc import Callable, Sequence

import numpy as np

from lipjax import rows
from lipjax.bandit import Arm
from lipjax.checks import as_floats
from lipjax.errors import LipjaxError, checked_integer

# A price for each unit, one cost for each state, or a function of the state's number.
Cost = float | Sequence[float] | Callable[[int], float]

MAX_STATES = 5000
_FORGOTTEN = 1e-8  # by default, beliefs are followed until this share of an observation is left
_MOST_DEFAULT_DEPTH = 500
_ROUNDING = 1e-12  # by which two probabilities may pass a sum of 1


def queue_arm(
    arrival: float, service: float, capacity: int, *, cost: Cost = 1.0, name: str = "queue"
) -> Arm:
    """A queue of 0 to `capacity` jobs, which is served only while active.

    At most one thing happens in a step: a job arrives with probability `arrival`, or one leaves
    with probability `service`. Jobs that find the queue full are lost. `cost` is for holding them.
    """
    arrival = probability("queue_arm: arrival", arrival)
    service = probability("queue_arm: service", service)
    if arrival + service > 1 + _ROUNDING:
        raise LipjaxError(
            "queue_arm: one thing happens in a step, so arrival + service must be at most 1. "
            "Divide rates by their sum"
        )
    size = checked_integer("queue_arm: capacity", capacity, 1, MAX_STATES - 1) + 1
    transitions = birth_death(size, up=(arrival, arrival), down=(0, service))
    return Arm(transitions, _rewards("queue_arm", cost, np.arange(size)), name=name)


def machine_arm(
    wear: float, replacement: float, n_states: int, *, cost: Cost = 1.0, name: str = "machine"
) -> Arm:
    """A machine that is new in state 0, and is replaced when active.

    Left alone it pays the running `cost` of its state, and gets one state worse with probability
    `wear`. Replacing it pays `replacement` instead, and makes it new for the next step.
    """
    wear = probability("machine_arm: wear", wear)
    size = checked_integer("machine_arm: n_states", n_states, 2, MAX_STATES)
    transitions = birth_death(size, up=(wear, 0), down=(0, 0))
    transitions[:, 1] = np.arange(size) == 0
    rewards = _rewards("machine_arm", cost, np.arange(size))
    rewards[:, 1] = -number("machine_arm: replacement", replacement)
    return Arm(transitions, rewards, name=name)


def age_arm(success: float, cap: int, *, cost: Cost = 1.0, name: str = "age") -> Arm:
    """Age of information. The age grows by 1 at each step, unless acting succeeds and makes it 1.

    Each step pays the `cost` of the age. Ages stop at `cap`, and runs that reach it are reported.
    """
    success = probability("age_arm: success", success)
    ages = np.arange(1, checked_integer("age_arm: cap", cap, 2, MAX_STATES) + 1)
    return Arm(
        ageing(success, len(ages)),
        _rewards("age_arm", cost, ages),
        name=name,
        states=[*ages[:-1], f"{ages[-1]}+"],
        features=ages[:, None],
        capped=True,
    )


def belief_arm(
    passive: Sequence[float],
    active: Sequence[float] | None = None,
    *,
    reward: str = "active",
    depth: int | None = None,
    name: str = "belief",
) -> Arm:
    """The beliefs about an arm that is bad or good, and is seen only when acted on.

    `passive` is (p01, p11): the chances of being good next, from bad and from good. `active` is
    the same for a step in which it is acted on, if that differs. The arm earns its chance of being
    good, either only when "active", as a channel does, or "always", as a patient who adheres does.

    State "good 3" was seen good 3 steps ago. After `depth` steps the arm is "unknown", and has the
    stationary belief. `features` [state, 1] holds the beliefs.
    """
    p01, p11 = _chances("belief_arm: passive", passive)
    first = (p01, p11) if active is None else _chances("belief_arm: active", active)
    if reward not in ("active", "always"):
        raise LipjaxError(f"belief_arm: reward must be 'active' or 'always', not {reward!r}")
    memory = p11 - p01
    if abs(memory) == 1:
        raise LipjaxError("belief_arm: with these passive chances the belief never settles")
    if depth is None:
        depth = math.ceil(math.log(_FORGOTTEN) / math.log(max(abs(memory), _FORGOTTEN)))
        if depth > _MOST_DEFAULT_DEPTH:
            raise LipjaxError(
                f"belief_arm: these beliefs take {depth:,} steps to settle. Give a `depth`, well "
                f"above the time for which an arm goes unseen"
            )
    depth = checked_integer("belief_arm: depth", depth, 1, (MAX_STATES - 1) // 2)
    stationary = p01 / (1 - memory)
    fading = memory ** np.arange(depth)
    branches = [belief * fading + stationary * (1 - fading) for belief in first]
    beliefs = np.clip(np.concatenate([*branches, [stationary]]), 0, 1)

    x, unknown = np.arange(len(beliefs)), len(beliefs) - 1
    later = np.where((x % depth == depth - 1) | (x == unknown), unknown, x + 1)
    transitions = np.zeros((len(x), rows.N_ACTIONS, len(x)))
    transitions[x, 0, later] = 1
    transitions[x, 1, 0] = 1 - beliefs
    transitions[x, 1, depth] = beliefs
    rewards = np.column_stack([beliefs, beliefs])
    if reward == "active":
        rewards[:, 0] = 0
    labels = [f"{seen} {steps}" for seen in ("bad", "good") for steps in range(1, depth + 1)]
    states = [*labels, "unknown"]
    return Arm(transitions, rewards, name=name, states=states, features=beliefs[:, None])


def birth_death(size: int, up: Sequence[float], down: Sequence[float]) -> np.ndarray:
    """[state, action, next], from each action's chances of a step. A step off an end stays."""
    x = np.arange(size)
    transitions = np.zeros((size, rows.N_ACTIONS, size))
    for u in range(rows.N_ACTIONS):
        transitions[x, u, np.minimum(x + 1, size - 1)] += up[u]
        transitions[x, u, np.maximum(x - 1, 0)] += down[u]
        # Rounding must not open a path that the model lacks.
        if (staying := 1 - up[u] - down[u]) > _ROUNDING:
            transitions[x, u, x] += staying
    return transitions


def ageing(success: float, size: int) -> np.ndarray:
    """[state, action, next]: one state on, unless acting succeeds and leads back to the first."""
    x = np.arange(size)
    older = np.minimum(x + 1, size - 1)
    transitions = np.zeros((size, rows.N_ACTIONS, size))
    transitions[x, 0, older] = 1
    transitions[x, 1, older] = 1 - success
    transitions[x, 1, 0] = success
    return transitions


def number(what: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise LipjaxError(f"{what} must be one finite number, not {value!r}")
    return float(value)


def probability(what: str, value: object) -> float:
    chance = number(what, value)
    if not 0 <= chance <= 1:
        raise LipjaxError(f"{what} is a probability, from 0 to 1, not {value!r}")
    return chance


def _chances(what: str, given: Sequence[float]) -> tuple[float, float]:
    pair = as_floats(given, what)
    if pair.shape != (2,):
        raise LipjaxError(f"{what} must be the two probabilities (p01, p11)")
    p01, p11 = pair.tolist()
    return probability(f"{what} p01", p01), probability(f"{what} p11", p11)


def _rewards(builder: str, cost: Cost, levels: np.ndarray) -> np.ndarray:
    """[state, action]: minus the cost of each level."""
    what = f"{builder}: cost"
    try:
        costs = as_floats([cost(x) for x in levels.tolist()] if callable(cost) else cost, what)
    except OverflowError:
        raise LipjaxError(f"{what} grows past the largest number. Use fewer states") from None
    if costs.ndim == 0:
        costs = costs * levels
    if costs.shape != levels.shape:
        raise LipjaxError(
            f"{what} must be a number, a function that gives one, or a list of {len(levels)}"
        )
    return -np.column_stack([costs, costs])
