"""The cell of `learn` for an arm given as a function. With no model, all it reports is measured."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
import xarray as xr

from lipjax.batch.plan import Duration, Snapshot, Work, key_of
from lipjax.errors import LipjaxError
from lipjax.learning import costs, driver, function_arms, networks
from lipjax.learning.algorithms import fixed_index
from lipjax.learning.interface import Outline, active_of
from lipjax.sampling.philox import replicate_streams
from lipjax.sweeps.jobs.learn.learning_run import LearningRequest, LearningRun, divergence_note
from lipjax.sweeps.records import model_label

_BURN_IN, _BATCHES = 4, 20  # stretches of a trial
_TRIAL_SAMPLES = 100_000  # arm-steps in a stretch, within these numbers of steps:
_SHORTEST, _LONGEST = 100, 2000


@dataclass(frozen=True, eq=False)
class FunctionCell:
    arm: function_arms.FunctionArm
    name: str
    budget: float
    course: LearningRun

    @classmethod
    def plan(
        cls,
        function: function_arms.Step,
        budget: float | None,
        n_states: int | None,
        start: function_arms.Start | None,
        request: LearningRequest,
    ) -> "FunctionCell":
        if budget is None:
            raise LipjaxError("an arm given as a function needs `budget`, the share that is active")
        arm = function_arms.checked(function, n_states, start)
        course = LearningRun.of(request, arm.n_states or 1)
        active_of(budget, course.n_arms)
        if course.algorithm == "restart":
            raise LipjaxError("'restart' needs the built-in restart model, not a function")
        if arm.n_states is None and course.algorithm != "dqn":
            raise LipjaxError(
                f"{course.algorithm!r} keeps a table, so it needs `n_states`. For states that "
                f"are vectors of features, use 'dqn'"
            )
        name = getattr(function, "__name__", "function").strip("<>")
        return cls(arm, name, float(budget), course)

    @property
    def label(self) -> str:
        return f"{model_label(self.name, self.budget)}, {self.course.label}"

    @cached_property
    def key(self) -> str:
        return key_of("learn", self.arm.digest, self.budget, *self.course.identity())

    @property
    def n_active(self) -> int:
        return active_of(self.budget, self.course.n_arms)

    @property
    def _cost(self) -> costs.Cost:
        course, n_states = self.course, self.arm.n_states
        if n_states is None:
            n_features = self.arm.like.size
            return costs.on_features(course.settings, n_features, course.n_arms, course.seeds)
        sizes, counts = np.array([n_states]), np.array([course.n_arms])
        return costs.of(course.algorithm, course.settings, sizes, counts, course.seeds)

    def memory(self) -> int:
        return self.course.memory(self._cost)

    def duration(self) -> Duration:
        """It leaves out the function's own time, which is not known."""
        return self.course.duration(self._cost, self.arm.n_states or 1)

    def run(self, saved: Snapshot | None) -> Work:
        course, run = self.course, self._training()
        traces, index = yield from course.train(run, None, saved)
        subsidy = traces.subsidy[:, -1]
        variables: dict[str, object] = {"subsidy": ("seed", subsidy), "n_active": self.n_active}
        coords = {"seed": np.arange(course.seeds), "time": course.times}
        if self.arm.n_states is None:
            from lipjax.learning.algorithms import dqn_features  # it loads Flax

            memories = cast(dqn_features.FeatureDqnState, run.state.memory)
            layers = dqn_features.layers(course.settings, run.task.known, memories)
            learned, widths = networks.packed(layers)
            variables |= {"weights": (("seed", "weight"), learned), "widths": ("layer", widths)}
            run.switch(fixed_index.top_on(dqn_features.advantage), memories.weights)
        else:
            learned = index
            variables["index"] = ("seed", "state"), index
            coords["state"] = np.arange(self.arm.n_states)
            run.switch(fixed_index.top_on(fixed_index.by_state), index)
        sound = np.isfinite(learned).all(axis=1)
        if course.algorithm != "whittle":
            sound &= np.isfinite(subsidy)
        status = np.where(sound, "finished", "diverged")
        means = np.where(sound[:, None], self._trial(run), np.nan)
        variables |= {
            "reward": ("seed", means.mean(axis=1)),
            "reward_se": ("seed", means.std(axis=1, ddof=1) / np.sqrt(_BATCHES)),
            "status": ("seed", status),
        }
        for name in "subsidy", "reward", "active_share":
            variables[f"{name}_trace"] = ("seed", "time"), getattr(traces, name)
        notes = [f"{course.algorithm}: {note}" for note in divergence_note(status)]
        return xr.Dataset(variables, coords, {"notes": json.dumps(notes)})

    def _training(self) -> driver.TrainingRun:
        course, arm = self.course, self.arm
        # The streams do not depend on the function, so that variants of an arm share their luck.
        streams = course.streams("function")
        outline = Outline(
            sizes=np.array([arm.n_states or 0]),
            types=np.zeros(course.n_arms, np.int32),
            n_active=self.n_active,
            features=(None,),
            sample=function_arms.sample(arm, self.budget, replicate_streams(course.seed, "", 1)[0]),
        )
        learner = driver.get("dqn_features" if arm.n_states is None else course.algorithm)
        states = function_arms.draw_states(arm, course.n_arms, streams)
        kernel = driver.LearnerKernel(learner, course.settings)
        return driver.TrainingRun(kernel, outline, arm, self._cost, streams, states)

    def _trial(self, run: driver.TrainingRun) -> np.ndarray:
        """[seed, batch]: mean rewards over successive stretches."""
        steps = int(np.clip(_TRIAL_SAMPLES // self.course.n_arms, _SHORTEST, _LONGEST))
        means = [run.advance(steps).reward for _ in range(_BURN_IN + _BATCHES)]
        return np.column_stack(means[_BURN_IN:])
