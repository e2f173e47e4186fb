"""The job `learn`: one cell runs a learner, and then tries what it learned."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from lipjax.bandit import Bandit, require_long_run, require_two_actions
from lipjax.batch.execution import Folder, execute_one
from lipjax.batch.plan import About, Duration, Job, Plan, Snapshot, Work, finish, key_of
from lipjax.engines import registry
from lipjax.errors import LipjaxError
from lipjax.estimates import run_lengths
from lipjax.learning import costs, driver
from lipjax.learning.function_arms import Start, Step
from lipjax.models.builtin import restart_parameters
from lipjax.policies import Policy, Problem, get, priority
from lipjax.solve import whittle_index
from lipjax.solve.relaxation import check_bandit
from lipjax.sweeps.gap.long_run import GapCell
from lipjax.sweeps.gap.options import Options
from lipjax.sweeps.jobs.learn.function_cell import FunctionCell
from lipjax.sweeps.jobs.learn.learning_run import (
    LearningRequest,
    LearningRun,
    Truth,
    divergence_note,
)
from lipjax.sweeps.records import about, model_files, model_label, problem_of, state_labels

if TYPE_CHECKING:
    from distributed import Client

OFF = 0.03  # of the larger of |λ*| and the rewards' spread
_WHITTLE_OFF = 3 * OFF  # of the larger of the mean |index| and the rewards' spread
_DIVERGED = 20  # times the sum of the rewards' range, the largest exact |index| and |λ*|
_TRIAL_SEEDS = 8


class Trial(NamedTuple):
    reward: float
    reward_se: float


@dataclass(frozen=True, eq=False)
class LearnCell:
    bandit: Bandit
    course: LearningRun

    @property
    def label(self) -> str:
        return f"{model_label(self.bandit.name, self.bandit.budget)}, {self.course.label}"

    @cached_property
    def key(self) -> str:
        return key_of("learn", self.bandit.digest, *self.course.identity())

    @property
    def _cost(self) -> costs.Cost:
        course = self.course
        sizes, counts = np.diff(self.bandit.offsets), self.bandit.type_counts(course.n_arms)
        return costs.of(course.algorithm, course.settings, sizes, counts, course.seeds)

    def memory(self) -> int:
        return self.course.memory(self._cost)

    def duration(self) -> Duration:
        return self.course.duration(self._cost, np.diff(self.bandit.offsets).max())

    def run(self, saved: Snapshot | None) -> Work:
        course, problem = self.course, problem_of(self.bandit, self.course.n_arms)
        relaxation, exact = problem.relaxation, self._exact_index(problem)
        streams = course.streams(self.bandit.digest)
        training = driver.Training(course.algorithm, course.settings, problem, streams)
        truth = Truth(exact, relaxation.flat_occupation.sum(axis=1))
        traces, index = yield from course.train(training, truth, saved)
        subsidy = traces.subsidy[:, -1]
        status = self._status(problem, exact, subsidy, index)
        trials, lip = self._trials(problem, index)
        variables = {
            "subsidy": ("seed", subsidy),
            "index": (("seed", "state"), index),
            "reward": ("seed", [trial.reward for trial in trials]),
            "reward_se": ("seed", [trial.reward_se for trial in trials]),
            "status": ("seed", status),
            "exact_subsidy": relaxation.subsidy,
            "exact_subsidy_range": ("end", list(relaxation.subsidy_range)),
            "exact_index": ("state", exact),
            "bound": relaxation.bound,
            "lip_reward": lip.reward,
            "n_active": problem.n_active,
        }
        for name, trace in traces._asdict().items():
            variables[f"{name}_trace"] = ("seed", "time"), trace
        coords = {"seed": np.arange(course.seeds), "time": course.times}
        notes = self._notes(status, subsidy, relaxation.subsidy)
        return xr.Dataset(
            variables, {**coords, **state_labels(self.bandit)}, {"notes": json.dumps(notes)}
        )

    def _exact_index(self, problem: Problem) -> np.ndarray:
        if self.course.algorithm != "whittle":
            return problem.relaxation.flat_index
        parts = []
        for arm, whittle in zip(self.bandit.arms, whittle_index(self.bandit), strict=True):
            parts.append(np.full(arm.n_states, np.nan) if whittle.index is None else whittle.index)
        return np.concatenate(parts)

    def _status(
        self, problem: Problem, exact: np.ndarray, subsidy: np.ndarray, index: np.ndarray
    ) -> np.ndarray:
        """[seed]. A comparison with NaN is false, so a seed that holds one is not `bounded`."""
        relaxation, rewards = problem.relaxation, self.bandit.rewards
        spread = np.sqrt((relaxation.flat_occupation * (rewards - relaxation.bound) ** 2).sum())
        scale = np.ptp(rewards) + np.abs(relaxation.flat_index).max() + abs(relaxation.subsidy)
        if (
            self.course.algorithm == "whittle"
        ):  # it has no subsidy, so its index is judged, if one exists
            weights = relaxation.flat_occupation.sum(axis=1)
            bounded = np.abs(index) @ weights <= _DIVERGED * scale
            if not np.isfinite(exact).all():
                return np.where(bounded, "finished", "diverged")
            allowed = _WHITTLE_OFF * max(np.abs(exact) @ weights, spread)
            near = np.abs(index - exact) @ weights <= allowed
        else:
            miss = np.abs(subsidy - np.clip(subsidy, *relaxation.subsidy_range))
            bounded = np.maximum(np.abs(index).max(axis=1), miss) <= _DIVERGED * scale
            near = miss <= OFF * max(abs(relaxation.subsidy), spread)
        return np.where(bounded, np.where(near, "converged", "off"), "diverged")

    def _notes(self, status: np.ndarray, subsidy: np.ndarray, exact: float) -> list[str]:
        notes = divergence_note(status)
        if (off := subsidy[status == "off"]).size:
            if self.course.algorithm == "whittle":
                goal = "the Whittle index"
            else:
                goal = f"λ* = {exact:.4g}, between {off.min():.4g} and {off.max():.4g}"
            notes.append(f"{off.size} of {len(status)} seeds settled away from {goal}")
        return [f"{self.course.algorithm}: {note}" for note in notes]

    def _trials(self, problem: Problem, index: np.ndarray) -> tuple[list[Trial], Trial]:
        """Top M on each seed's index, and exact LIP, from μ* and on common random streams.

        The index of a state that was never visited is arbitrary, and may make it a trap. Starting
        there would say nothing of what was learned.
        """
        lip = get("lip")._replace(name="trial")
        engine = registry.simulator(lip, problem)
        usual = run_lengths.defaults(lip, problem, engine, "stationary", 4 * _TRIAL_SEEDS)
        options = Options("auto", usual.steps, usual.burn_in, _TRIAL_SEEDS, self.course.seed)

        def trial(policy: Policy) -> Trial:
            cell = GapCell.plan(self.bandit, policy, problem.n_arms, options)
            row = finish(replace(cell, seeks_attractors=False).run(None))
            return Trial(row.reward.item(), row.reward_se.item())

        by_order: dict[bytes, Trial] = {}
        trials = [Trial(np.nan, np.nan)] * len(index)
        for seed in np.flatnonzero(np.isfinite(index).all(axis=1)):
            order = np.unique(index[seed], return_inverse=True)[1].tobytes()
            if order not in by_order:
                by_order[order] = trial(priority(index[seed], name="trial"))
            trials[seed] = by_order[order]
        return trials, trial(lip)


def _combine(record: About, cells: Sequence[xr.Dataset | None]) -> xr.Dataset:
    return next(cell for cell in cells if cell is not None).copy()


def _table(result: xr.Dataset) -> pd.DataFrame:
    names = ["subsidy", "exact_subsidy", "reward", "reward_se", "lip_reward", "status"]
    return result[[name for name in names if name in result]].to_dataframe().reset_index()


JOB = Job(_combine, _table)


def plan_learning(
    bandit: Bandit,
    algorithm: str = "hard",
    n_arms: int = 100,
    steps: int | None = None,
    seeds: int | None = None,
    seed: int = 0,
    preset: str = "default",
    **changes: object,
) -> Plan:
    require_long_run(bandit, "learning")
    require_two_actions(bandit, "learning")
    request = LearningRequest(algorithm, n_arms, steps, seeds, seed, preset, changes)
    course = LearningRun.of(request, np.diff(bandit.offsets).max())
    problem_of(bandit, course.n_arms)
    if bandit.at_most:
        raise LipjaxError("the learners need a budget of exactly M, not at most M")
    if algorithm == "restart":
        restart_parameters(bandit)
    record = _about(bandit, course, preset)
    return Plan(JOB, record, [LearnCell(bandit, course)], model_files([bandit]))


def plan_on_function(
    function: Step,
    budget: float | None,
    n_states: int | None,
    start: Start | None,
    request: LearningRequest,
) -> Plan:
    cell = FunctionCell.plan(function, budget, n_states, start, request)
    record = _about(None, cell.course, request.preset)
    record |= {"model": cell.name, "model_digest": cell.arm.digest, "budget": cell.budget}
    return Plan(JOB, record, [cell])


def _about(bandit: Bandit | None, course: LearningRun, preset: str) -> About:
    record = about("learn", bandit, course.seed, course.describe() | {"preset": preset})
    return record | {"algorithm": course.algorithm, "n_arms": course.n_arms}


def learn(
    bandit: Bandit | Step,
    algorithm: str = "hard",
    n_arms: int = 100,
    *,
    steps: int | None = None,
    seeds: int | None = None,
    seed: int = 0,
    preset: str = "default",
    budget: float | None = None,
    n_states: int | None = None,
    start: Start | None = None,
    out: Folder | None = None,
    client: "Client | None" = None,
    progress: bool | None = None,
    **settings: object,
) -> xr.Dataset:
    """Learn the index from transitions and rewards alone, once for each seed.

    `algorithm` is "relaxed", "hard", "dqn", "restart", "whittle" or "model". `settings` are the
    fields of `lipjax.learning.Settings`, such as `tables="arm"` or `epsilon=0.1`, and override the
    `preset`. The result holds each seed's `subsidy`, `index` and `status`, the `reward` of top-M
    on that index in a fresh run, and traces over `time`. `out` and `client` are as for `sweep`.

    In place of a `Bandit`, give one arm as a JAX function, (key, state, action) → (next state,
    reward), with its `budget`. States are the numbers below `n_states`, or for "dqn" they may be
    vectors of features. `start` is a state, or a function from a key to one, and is uniform over
    numbered states by default. The result then holds no exact values.
    """
    if callable(bandit):
        request = LearningRequest(algorithm, n_arms, steps, seeds, seed, preset, settings)
        plan = plan_on_function(bandit, budget, n_states, start, request)
    else:
        check_bandit(bandit)
        if budget is not None or n_states is not None or start is not None:
            raise LipjaxError(
                "`budget`, `n_states` and `start` describe an arm given as a function. A Bandit "
                "has its own: see `bandit.replace(budget=...)`"
            )
        plan = plan_learning(bandit, algorithm, n_arms, steps, seeds, seed, preset, **settings)
    return execute_one(plan, out, client, progress)
