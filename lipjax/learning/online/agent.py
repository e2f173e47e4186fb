"""`Agent`: a learner that the user's own loop drives, one step at a time."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from lipjax.checks.labelled import in_order
from lipjax.errors import LipjaxError, checked_integer, listing, unknown, within
from lipjax.learning import costs, driver
from lipjax.learning.interface import LearnedIndex, Outline, Task, Transition, active_of
from lipjax.learning.online import agent_file, arm_ids, input_checks
from lipjax.learning.settings import ALGORITHMS, Schedule, Settings, choose
from lipjax.sampling import fusion, philox

if TYPE_CHECKING:
    import pandas as pd

    from lipjax.formats.logs.observations import Source

KEEP_THE_BUDGET = ("hard", "model", "whittle")
_MOST_ARMS, _MOST_STATES = 2**30, 2**29  # so that arms and rows are numbered in int32


class _Moment(NamedTuple):
    """All that changes. It is replaced in one assignment, so an error cannot leave half a step."""

    time: np.int64
    memory: object


def _choose(
    kernel: driver.LearnerKernel, task: Task, origin: Array, now: _Moment, states: Array
) -> Array:
    time = jnp.asarray(now.time)
    return kernel.act(task, driver.stream_at(origin, time), time, now.memory, states)


def _learn(
    kernel: driver.LearnerKernel, task: Task, origin: Array, now: _Moment, step: Transition
) -> object:
    time = jnp.asarray(now.time)
    return kernel.update(task, driver.stream_at(origin, time), time, now.memory, step)


_act = fusion.jit(_choose, static_argnums=0)
_update = fusion.jit(_learn, static_argnums=0)
_init = fusion.jit(driver.LearnerKernel.init, static_argnums=0)
_estimate = fusion.jit(driver.LearnerKernel.estimate, static_argnums=0)


class Agent:
    """Learns which M = ⌈budget·N⌉ of N arms to activate, from what it is told of them.

    States are the numbers from 0 to `n_states` − 1. `types` [arm] numbers the arms' types from 0,
    and then `n_states` may be a list with one number for each type. `algorithm` is "model", "hard"
    or "whittle", and `preset` and `settings` are as for `learn`. With a `log`, in any form that
    `estimate` takes, it starts from what that shows.

    Series are matched by their ids, and plain arrays are in the order of the `states` beside them.
    """

    def __init__(
        self,
        n_states: int | Sequence[int],
        n_arms: int,
        budget: float,
        algorithm: str = "model",
        *,
        types: ArrayLike | None = None,
        seed: int = 0,
        log: "Source | None" = None,
        preset: str = "default",
        **settings: object,
    ) -> None:
        outline = _outline(n_states, n_arms, budget, types)
        chosen = choose(_checked(algorithm), preset, len(outline.types), **settings)
        self._begin(algorithm, chosen, outline, checked_integer("seed", seed, 0))
        self._ids: pd.Index | None = arm_ids.labels_of(types, len(outline.types))
        if log is not None:
            from lipjax.learning.online import warm_start  # it loads pandas

            seen = warm_start.experience(log, outline)
            with jax.enable_x64(), self._cost.placed():
                memory = warm_start.BY_ALGORITHM[algorithm](chosen, self._task, seen)
            self._now = _Moment(np.int64(seen.counts.sum() // len(outline.types)), memory)

    def _begin(self, algorithm: str, settings: Settings, outline: Outline, seed: int) -> None:
        self._algorithm, self._outline, self._seed = algorithm, outline, seed
        counts = np.bincount(outline.types, minlength=len(outline.sizes))
        self._cost = costs.of(algorithm, settings, outline.sizes, counts, seeds=1)
        self._cost.check_fits(f"an agent that learns by {algorithm!r}", settings)
        self._kernel = driver.LearnerKernel(driver.get(algorithm), settings)
        self._origin = philox.replicate_streams(seed, "agent", 1)[0]
        self._numbering = input_checks.Numbering.of(outline)
        with jax.enable_x64(), self._cost.placed():
            self._task = self._kernel.learner.task(settings, outline)
            self._now = _Moment(np.int64(0), _init(self._kernel, self._task, self._origin))

    def act(self, states: ArrayLike) -> np.ndarray:
        """bool [arm], in the order of `states`: exactly M arms to activate.

        Until `observe`, asking again gives the same.
        """
        alignment = self._aligned({"states": states})
        flat = self._numbering.flat(alignment.ordered("states", states), "states")
        with jax.enable_x64(), self._cost.placed():
            active = np.array(_act(self._kernel, self._task, self._origin, self._now, flat))
        self._ids = alignment.ids
        if "states" in alignment.places:
            return active[alignment.places["states"].argsort()]
        return active

    def observe(
        self, states: ArrayLike, active: ArrayLike, rewards: ArrayLike, next_states: ArrayLike
    ) -> None:
        """Learn from one step of all arms. Each argument is [arm].

        `active` is what was really done, which may differ from what `act` asked for, but not
        exceed the budget. A bad observation raises an error and changes nothing.
        """
        outline, now = self._outline, self._now
        given = {"states": states, "active": active, "rewards": rewards, "next_states": next_states}
        alignment = self._aligned(given)
        own = {name: alignment.ordered(name, values) for name, values in given.items()}
        step = (
            self._numbering.flat(own["states"], "states"),
            input_checks.actions(own["active"], len(outline.types), outline.n_active),
            input_checks.rewards(own["rewards"], len(outline.types)),
            self._numbering.flat(own["next_states"], "next_states"),
        )
        with jax.enable_x64(), self._cost.placed():
            memory = _update(self._kernel, self._task, self._origin, now, Transition._make(step))
        self._now, self._ids = _Moment(now.time + 1, memory), alignment.ids

    def _aligned(self, arguments: dict[str, ArrayLike]) -> arm_ids.Alignment:
        alike = len(self._outline.sizes) == 1 and self._kernel.settings.tables == "type"
        return arm_ids.align(arguments, len(self._outline.types), self._ids, alike)

    def _estimated(self) -> LearnedIndex:
        with jax.enable_x64(), self._cost.placed():
            return _estimate(self._kernel, self._task, self._now.memory)

    @property
    def index(self) -> np.ndarray:
        """[flat state]: the index learned so far, for the first type's states, then the next's."""
        return np.array(self._estimated().indices)

    @property
    def subsidy(self) -> float:
        """λ so far. It is NaN for "whittle", which has no one subsidy."""
        return float(self._estimated().subsidy)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file, whole or not at all, from which `load` continues."""
        contents = agent_file.AgentContents(
            algorithm=self._algorithm,
            settings=self._kernel.settings,
            outline=self._outline,
            seed=self._seed,
            time=int(self._now.time),
            memory=agent_file.by_name(self._now.memory),
            ids=None if self._ids is None else arm_ids.as_texts(self._ids),
        )
        agent_file.write(Path(path), contents)

    @classmethod
    def load(cls, path: str | os.PathLike[str], **schedules: Schedule) -> "Agent":
        """The agent that was saved. A file holds no code, so any setting that was a function of
        your own has to be given again, as in `load(path, epsilon=my_schedule)`."""
        agent = object.__new__(cls)
        with within(path):
            found = agent_file.read(Path(path), schedules)
            agent._begin(_checked(found.algorithm), found.settings, found.outline, found.seed)
            memory = agent_file.shaped_like(agent._now.memory, found.memory)
        agent._now = _Moment(np.int64(found.time), memory)
        agent._ids = None if found.ids is None else arm_ids.from_texts(found.ids)
        return agent

    def __repr__(self) -> str:
        arms = f"{self._outline.n_active:,} of {len(self._outline.types):,} arms"
        return f"Agent({self._algorithm!r}, {arms}, after {self._now.time:,} steps)"


def _checked(algorithm: str) -> str:
    if algorithm in KEEP_THE_BUDGET:
        return algorithm
    if algorithm in ALGORITHMS:
        raise LipjaxError(
            f"{algorithm!r} keeps the budget only on average, and an agent activates exactly M "
            f"arms. Choose from: {listing(KEEP_THE_BUDGET)}"
        )
    raise unknown("algorithm", algorithm, KEEP_THE_BUDGET)


def _outline(
    n_states: int | Sequence[int], n_arms: int, budget: float, types: ArrayLike | None
) -> Outline:
    n_arms = checked_integer("the number of arms N", n_arms, 2, _MOST_ARMS)
    given = np.atleast_1d(np.asarray(n_states, object)).tolist()
    sizes = np.array([checked_integer("n_states", size, 1, _MOST_STATES) for size in given], int)
    by_type = np.ndim(n_states) > 0
    if by_type:
        sizes = in_order(n_states, sizes, [str(k) for k in range(len(sizes))], "n_states")
    if types is None:
        if len(sizes) != 1:
            raise LipjaxError(f"n_states lists {len(sizes)} types, so `types` must give each arm's")
        kinds = np.zeros(n_arms, np.int32)
    else:
        kinds = input_checks.numbers_below(
            types, "types", n_arms, len(sizes) if by_type else n_arms
        )
    if not by_type:
        sizes = sizes.repeat(kinds.max() + 1)
    return Outline(sizes, kinds, active_of(budget, n_arms))
