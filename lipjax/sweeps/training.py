"""The job `learn`: one cell runs a learner, and then tries what it learned."""

import json
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from lipjax.bandit import Bandit
from lipjax.batch.execution import Folder, execute_one
from lipjax.batch.plan import About, Forecast, Job, Pause, Plan, Snapshot, Work, finish, key_of
from lipjax.engines import arms, registry
from lipjax.engines.driver import MAX_STEPS
from lipjax.errors import LipjaxError, whole
from lipjax.estimates import lengths
from lipjax.learning import costs, driver
from lipjax.learning import settings as presets
from lipjax.models.builtin import restart_parameters
from lipjax.policies import Policy, Problem, get, priority
from lipjax.sampling.philox import replicate_streams
from lipjax.solve import whittle_index
from lipjax.solve.relaxation import check_bandit
from lipjax.sweeps.gaps import GapCell
from lipjax.sweeps.options import Options
from lipjax.sweeps.records import about, model_files, model_label, problem_of, state_labels

if TYPE_CHECKING:
    from distributed import Client

TRACE_POINTS = 200
OFF = 0.03  # of the larger of |λ*| and the rewards' spread
_WHITTLE_OFF = 3 * OFF  # of the larger of the mean |index| and the rewards' spread
_DIVERGED = 20  # times the sum of the rewards' range, the largest exact |index| and |λ*|
_TRIAL_SEEDS = 8


def default_steps(algorithm: str, most_states: int, n_arms: int) -> int:
    """Fewer arms give fewer samples in a step, so they get more steps."""
    if algorithm == "dqn":
        return 40_000
    if algorithm == "whittle":
        affordable = 4e8 / n_arms / most_states
        return int(round(np.clip(affordable, 5000, max(2e6 / n_arms, 50_000)), -3))
    limits = (15_000, 60_000) if algorithm in ("model", "restart") else (50_000, 400_000)
    return int(np.clip(round(1e7 / n_arms, -3), *limits))


class Traces(NamedTuple):
    """What a run records at its `times`. Each trace is [seed, time]."""

    subsidy: np.ndarray
    reward: np.ndarray
    active_share: np.ndarray
    index_error: np.ndarray


class Trial(NamedTuple):
    reward: float
    reward_se: float


@dataclass(frozen=True, eq=False)
class LearnCell:
    bandit: Bandit
    algorithm: str
    settings: presets.Settings
    n_arms: int
    steps: int
    seeds: int
    seed: int

    @property
    def label(self) -> str:
        model = model_label(self.bandit.name, self.bandit.budget)
        return f"{model}, learning by {self.algorithm}, N = {self.n_arms:,}"

    @cached_property
    def request(self) -> dict[str, object]:
        own = {name: getattr(self, name) for name in ("algorithm", "n_arms", "steps", "seeds")}
        return own | presets.describe(self.settings)

    @cached_property
    def key(self) -> str:
        return key_of("learn", self.bandit.digest, self.request, self.seed)

    @property
    def _cost(self) -> costs.Cost:
        sizes, counts = np.diff(self.bandit.offsets), self.bandit.type_counts(self.n_arms)
        return costs.of(self.algorithm, self.settings, sizes, counts, self.seeds)

    def memory(self) -> int:
        what = f"learning by {self.algorithm!r} at N = {self.n_arms:,} with {self.seeds} seeds"
        return self._cost.check_fits(what, self.settings)

    def forecast(self) -> Forecast:
        cause = f"{self.steps:,} steps of {self.n_arms:,} arms for each of {self.seeds} seeds"
        if self.algorithm == "whittle":
            cause += f", with a table for each of {np.diff(self.bandit.offsets).max():,} states"
        if self.algorithm == "dqn" and self.settings.train_per_arm:
            cause += ", with a batch of training for each arm"
        return Forecast(self._cost.seconds(self.steps), cause)

    def run(self, saved: Snapshot | None) -> Work:
        problem = problem_of(self.bandit, self.n_arms)
        relaxation, exact = problem.relaxation, self._exact_index(problem)
        times = np.unique(np.linspace(0, self.steps, TRACE_POINTS + 1).round().astype(int))[1:]
        traces, index = yield from self._train(problem, exact, times, saved)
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
        coords = {"seed": np.arange(self.seeds), "time": times, **state_labels(self.bandit)}
        notes = self._notes(status, subsidy, relaxation.subsidy)
        return xr.Dataset(variables, coords, {"notes": json.dumps(notes)})

    def _train(
        self, problem: Problem, exact: np.ndarray, times: np.ndarray, saved: Snapshot | None
    ) -> Generator[Pause, None, tuple[Traces, np.ndarray]]:
        """The traces, and the last index [seed, flat state]."""
        name = f"{self.bandit.digest}/learn {self.algorithm}/{self.n_arms}"
        streams = replicate_streams(self.seed, name, self.seeds)
        training = driver.Training(self.algorithm, self.settings, problem, streams)
        weights = problem.relaxation.flat_occupation.sum(axis=1)
        traces = np.full((len(Traces._fields), self.seeds, len(times)), np.nan)
        index = np.zeros((self.seeds, self.bandit.n_states))
        if saved:
            traces[:], index[:] = saved[:2]
            training.restore(saved[2:])
        for point in np.flatnonzero(times > training.time):
            stretch = training.advance(int(times[point]) - training.time)
            index[:] = stretch.indices
            with np.errstate(all="ignore"):  # a run that diverges is reported by its status
                error = (np.abs(index - exact) * weights).sum(axis=1)
            traces[..., point] = stretch.subsidy, stretch.reward, stretch.active_share, error
            yield Pause(training.time / self.steps, lambda: [traces, index, *training.snapshot()])
        return Traces(*traces), index

    def _exact_index(self, problem: Problem) -> np.ndarray:
        if self.algorithm != "whittle":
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
        if self.algorithm == "whittle":  # it has no subsidy, so its index is judged, if one exists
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
        notes = []
        if count := np.count_nonzero(status == "diverged"):
            notes.append(f"{count} of {self.seeds} seeds diverged. Use smaller step sizes")
        if (off := subsidy[status == "off"]).size:
            if self.algorithm == "whittle":
                goal = "the Whittle index"
            else:
                goal = f"λ* = {exact:.4g}, between {off.min():.4g} and {off.max():.4g}"
            notes.append(f"{off.size} of {self.seeds} seeds settled away from {goal}")
        return [f"{self.algorithm}: {note}" for note in notes]

    def _trials(self, problem: Problem, index: np.ndarray) -> tuple[list[Trial], Trial]:
        """Top M on each seed's index, and exact LIP, on common random streams."""
        lip = get("lip")._replace(name="trial")
        engine = registry.simulator(lip, problem)
        usual = lengths.defaults(lip, problem, engine, "stationary", 4 * _TRIAL_SEEDS)
        options = Options("auto", usual.steps, usual.burn_in, _TRIAL_SEEDS, self.seed)

        def trial(policy: Policy) -> Trial:
            row = finish(GapCell.plan(self.bandit, policy, self.n_arms, options).run(None))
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
    return result[names].to_dataframe().reset_index()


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
    n_arms = whole("the number of arms N", n_arms, 2, arms.MAX_ARMS)
    settings = presets.choose(algorithm, preset, n_arms, **changes)
    problem_of(bandit, n_arms)
    if bandit.at_most:
        raise LipjaxError("the learners need a budget of exactly M, not at most M")
    if algorithm == "restart":
        restart_parameters(bandit)
    if steps is None:
        steps = default_steps(algorithm, np.diff(bandit.offsets).max(), n_arms)
    if seeds is None:
        seeds = 4 if algorithm == "dqn" else 16
    counts = whole("steps", steps, 1, MAX_STEPS), whole("seeds", seeds, 1), whole("seed", seed, 0)
    cell = LearnCell(bandit, algorithm, settings, n_arms, *counts)
    record = about("learn", bandit, cell.seed, cell.request | {"preset": preset})
    record |= {"algorithm": algorithm, "n_arms": n_arms}
    return Plan(JOB, record, [cell], model_files([bandit]))


def learn(
    bandit: Bandit,
    algorithm: str = "hard",
    n_arms: int = 100,
    *,
    steps: int | None = None,
    seeds: int | None = None,
    seed: int = 0,
    preset: str = "default",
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
    """
    plan = plan_learning(
        check_bandit(bandit), algorithm, n_arms, steps, seeds, seed, preset, **settings
    )
    return execute_one(plan, out, client, progress)
