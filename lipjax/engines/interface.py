"""What an engine declares: its limits, its cost, its memory, and how it is run.

Costs are rough nanoseconds on one CPU core. They are constants, not measurements, so the same
request makes the same choices and gives the same numbers on every machine.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from lipjax.bandit import Bandit
from lipjax.policies import Policy, Problem

Model = Any  # an engine's pytree of arrays, which holds the policy's own
State = Any  # likewise, with the policy's memory
Visits = tuple[Array, ...]  # for each action, the arms [flat state, ...] that take it


class Footprint(NamedTuple):
    """The memory of a run, in bytes."""

    working: int  # of one replicate while it steps
    kept: int  # on the host between steps, for all replicates, copies included
    way_out: str = "Use fewer seeds or a smaller N"


def allocation_bytes(bandit: Bandit) -> int:
    """What one replicate needs to choose among actions with costs."""
    return bandit.has_costs * 64 * bandit.n_states * bandit.n_actions


class StepLayout(NamedTuple):
    """How the loop steps an engine. It holds no data, so cells can share a compilation.

    prepare(policy, problem) -> model                         on the host
    draw(bandit, n_arms, law, streams) -> starts              on the host, for all replicates
    init(policy, model, key, start) -> state
    step(policy, model, key, state) -> state, visits
    """

    prepare: Callable[[Policy, Problem], Model]
    draw: Callable[[Bandit, int, np.ndarray, np.ndarray], np.ndarray]
    init: Callable[[Policy, Model, Array, Array], State] | None  # None if the start is the state
    step: Callable[[Policy, Model, Array, State], tuple[State, Array | Visits]]
    replicates_last: bool = False  # `step` takes all replicates, on a trailing axis
    by_arm: bool = False  # `step` gives each arm's row in place of the visits
    straight: bool = False  # `step` hardly branches, so it loses nothing under `vmap`


class Simulator(NamedTuple):
    """An engine that steps independent replicates, in `runtime.loop`."""

    name: str
    check: Callable[[Policy, Problem], None]  # raises past its limits, whatever the machine
    step_cost: Callable[[Policy, Problem], float]  # of one replicate; infinite if it cannot run
    footprint: Callable[[Policy, Problem, int], Footprint]  # with so many seeds
    layout: Callable[[Policy, Problem], StepLayout]
    following: StepLayout | None = None  # for runs that record single arms


class Averages(NamedTuple):
    reward: float
    gap: float
    law: np.ndarray  # [flat state]: the long-run share of arms
    unspent: float  # the part of the gap that is budget left unspent


class Solver(NamedTuple):
    """An engine that computes the averages on the host. A policy of None is `optimal`."""

    name: str
    check: Callable[[Policy | None, Problem], None]
    cost: Callable[[Policy, Problem], float]  # of the whole answer; infinite if it cannot run
    memory: Callable[[Policy | None, Problem], int]  # bytes
    averages: Callable[[Policy | None, Problem, str], Averages]  # from a named start


class Sampler(NamedTuple):
    """An engine that draws rare paths and weighs them.

    It is aimed by the law of the gap, which a higher layer computes, so that layer also runs it.
    """

    name: str


Engine = Simulator | Solver | Sampler
