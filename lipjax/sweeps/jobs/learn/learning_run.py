"""What every run of `learn` has, whether its arm is a `Bandit` or a function."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lipjax.batch.plan import Duration, Pause, Snapshot
from lipjax.engines.kernels import arms
from lipjax.engines.runtime.driver import MAX_STEPS
from lipjax.errors import checked_integer
from lipjax.learning import costs, driver
from lipjax.learning import settings as presets
from lipjax.sampling.philox import replicate_streams

TRACE_POINTS = 200


class LearningRequest(NamedTuple):
    """The arguments of `learn`, not yet checked."""

    algorithm: str
    n_arms: int
    steps: int | None
    seeds: int | None
    seed: int
    preset: str
    changes: dict[str, object]


class Traces(NamedTuple):
    """What a run records at its `times`. Each trace is [seed, time]."""

    subsidy: np.ndarray
    reward: np.ndarray
    active_share: np.ndarray
    index_error: np.ndarray


class Truth(NamedTuple):
    """What an index is measured against. Each is [flat state]."""

    indices: np.ndarray
    weights: np.ndarray


def default_steps(algorithm: str, most_states: int, n_arms: int) -> int:
    """Fewer arms give fewer samples in a step, so they get more steps."""
    if algorithm == "dqn":
        return 40_000
    if algorithm == "whittle":
        affordable = 4e8 / n_arms / most_states
        return int(round(np.clip(affordable, 5000, max(2e6 / n_arms, 50_000)), -3))
    limits = (15_000, 60_000) if algorithm in ("model", "restart") else (50_000, 400_000)
    return int(np.clip(round(1e7 / n_arms, -3), *limits))


@dataclass(frozen=True)
class LearningRun:
    algorithm: str
    settings: presets.Settings
    n_arms: int
    steps: int
    seeds: int
    seed: int

    @classmethod
    def of(cls, request: LearningRequest, most_states: int) -> "LearningRun":
        algorithm, steps, seeds = request.algorithm, request.steps, request.seeds
        n_arms = checked_integer("the number of arms N", request.n_arms, 2, arms.MAX_ARMS)
        settings = presets.choose(algorithm, request.preset, n_arms, **request.changes)
        if steps is None:
            steps = default_steps(algorithm, most_states, n_arms)
        if seeds is None:
            seeds = 4 if algorithm == "dqn" else 16
        steps, seeds = (
            checked_integer("steps", steps, 1, MAX_STEPS),
            checked_integer("seeds", seeds, 1),
        )
        return cls(
            algorithm, settings, n_arms, steps, seeds, checked_integer("seed", request.seed, 0)
        )

    @property
    def label(self) -> str:
        return f"learning by {self.algorithm}, N = {self.n_arms:,}"

    @property
    def times(self) -> np.ndarray:
        """The stretches between them have at most two lengths, and so two compilations."""
        return np.unique(np.linspace(0, self.steps, TRACE_POINTS + 1).round().astype(int))[1:]

    def describe(self) -> dict[str, object]:
        own = {name: getattr(self, name) for name in ("algorithm", "n_arms", "steps", "seeds")}
        return own | presets.describe(self.settings)

    def identity(self) -> list[object]:
        """All that decides its result, apart from the arms."""
        return [self.describe(), self.seed, *presets.own_code(self.settings)]

    def streams(self, digest: str) -> np.ndarray:
        name = f"{digest}/learn {self.algorithm}/{self.n_arms}"
        return replicate_streams(self.seed, name, self.seeds)

    def memory(self, cost: costs.Cost) -> int:
        what = f"learning by {self.algorithm!r} at N = {self.n_arms:,} with {self.seeds} seeds"
        return cost.check_fits(what, self.settings)

    def duration(self, cost: costs.Cost, most_states: int) -> Duration:
        cause = f"{self.steps:,} steps of {self.n_arms:,} arms for each of {self.seeds} seeds"
        if self.algorithm == "whittle":
            cause += f", with a table for each of {most_states:,} states"
        if self.algorithm == "dqn" and self.settings.train_per_arm:
            cause += ", with a batch of training for each arm"
        return Duration(cost.seconds(self.steps), cause)

    def train(
        self, run: driver.TrainingRun, truth: Truth | None, saved: Snapshot | None
    ) -> Generator[Pause, None, tuple[Traces, np.ndarray]]:
        """The traces, and the last index [seed, flat state]."""
        times = self.times
        traces = np.full((len(Traces._fields), self.seeds, len(times)), np.nan)
        index = np.zeros((self.seeds, len(run.task.type_of)))
        error = np.full(self.seeds, np.nan)
        if saved:
            traces[:], index[:] = saved[:2]
            run.restore(saved[2:])
        for point in np.flatnonzero(times > run.time):
            stretch = run.advance(int(times[point]) - run.time)
            index[:] = stretch.indices
            if truth is not None:
                with np.errstate(all="ignore"):  # a run that diverges is reported by its status
                    error = (np.abs(index - truth.indices) * truth.weights).sum(axis=1)
            traces[..., point] = stretch.subsidy, stretch.reward, stretch.active_share, error
            yield Pause(run.time / self.steps, lambda: [traces, index, *run.snapshot()])
        return Traces(*traces), index


def divergence_note(status: np.ndarray) -> list[str]:
    if count := np.count_nonzero(status == "diverged"):
        return [f"{count} of {len(status)} seeds diverged. Use smaller step sizes"]
    return []
