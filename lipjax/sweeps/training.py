"""The job `learn`: one cell runs a learner, and then tries what it learned."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from lipjax.bandit import Bandit
from lipjax.batch.execution import Folder, execute_one
from lipjax.batch.plan import About, Job, Pause, Plan, Snapshot, Work, finish, key_of
from lipjax.engines import arms, registry
from lipjax.engines.driver import MAX_STEPS
from lipjax.errors import LipjaxError, whole
from lipjax.estimates import lengths
from lipjax.learning import driver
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
TRACES = ("subsidy", "reward", "active_share", "index_error")
OFF = 0.03  # of the larger of |λ*| and the rewards' spread
_TRIAL_SEEDS = 8


def default_steps(algorithm: str, bandit: Bandit, n_arms: int) -> int:
    """Fewer arms give fewer samples in a step, so they get more steps."""
    if algorithm == "dqn":
        return 40_000
    if algorithm == "whittle":
        affordable = 4e8 / n_arms / np.diff(bandit.offsets).max()
        return int(round(np.clip(affordable, 5000, max(2e6 / n_arms, 50_000)), -3))
    limits = (15_000, 60_000) if algorithm in ("model", "restart") else (50_000, 400_000)
    return int(np.clip(round(1e7 / n_arms, -3), *limits))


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

    def memory(self) -> int:
        return driver.check_fits(
            self.algorithm, self.settings, self.bandit, self.n_arms, self.seeds
        )

    def run(self, saved: Snapshot | None) -> Work:
        problem = problem_of(self.bandit, self.n_arms)
        name = f"{self.bandit.digest}/learn {self.algorithm}/{self.n_arms}"
        streams = replicate_streams(self.seed, name, self.seeds)
        training = driver.Training(self.algorithm, self.settings, problem, streams)
        exact, weights = self._exact_index(problem), problem.relaxation.flat_occupation.sum(axis=1)
        times = np.unique(np.linspace(0, self.steps, TRACE_POINTS + 1).round().astype(int))[1:]
        traces = np.full((len(TRACES), self.seeds, len(times)), np.nan)
        index = np.zeros((self.seeds, self.bandit.n_states))
        if saved:
            traces[:], index[:] = saved[:2]
            training.restore(saved[2:])
        for point in np.flatnonzero(times > training.time):
            subsidy, index[:], reward, share = training.advance(int(times[point]) - training.time)
            with np.errstate(all="ignore"):  # a run that diverges is reported below
                error = (np.abs(index - exact) * weights).sum(axis=1)
            traces[:, :, point] = subsidy, reward, share, error
            yield Pause(training.time / self.steps, lambda: [traces, index, *training.snapshot()])
        status = self._status(problem, traces[0, :, -1], index)
        rewards, lip_reward = self._trials(problem, index)
        relaxation = problem.relaxation
        variables = {
            "subsidy": ("seed", traces[0, :, -1]),
            "index": (("seed", "state"), index),
            "reward": ("seed", rewards[:, 0]),
            "reward_se": ("seed", rewards[:, 1]),
            "status": ("seed", status),
            "exact_subsidy": relaxation.subsidy,
            "exact_subsidy_range": ("end", list(relaxation.subsidy_range)),
            "exact_index": ("state", exact),
            "bound": relaxation.bound,
            "lip_reward": lip_reward,
            "n_active": problem.n_active,
        }
        variables |= {
            f"{n}_trace": (("seed", "time"), t) for n, t in zip(TRACES, traces, strict=True)
        }
        coords = {"seed": np.arange(self.seeds), "time": times, **state_labels(self.bandit)}
        notes = self._notes(status, traces[0, :, -1], relaxation.subsidy)
        return xr.Dataset(variables, coords, {"notes": json.dumps(notes)})

    def _exact_index(self, problem: Problem) -> np.ndarray:
        if self.algorithm != "whittle":
            return problem.relaxation.flat_index
        pairs = zip(self.bandit.arms, whittle_index(self.bandit), strict=True)
        return np.concatenate(
            [np.full(a.n_states, np.nan) if w.index is None else w.index for a, w in pairs]
        )

    def _status(self, problem: Problem, subsidy: np.ndarray, index: np.ndarray) -> np.ndarray:
        relaxation, rewards = problem.relaxation, self.bandit.rewards
        spread = np.sqrt((relaxation.flat_occupation * (rewards - relaxation.bound) ** 2).sum())
        limit = 20 * (
            np.ptp(rewards) + np.abs(relaxation.flat_index).max() + abs(relaxation.subsidy)
        )
        if self.algorithm == "whittle":  # it has no subsidy, so its index is judged, if one exists
            exact, weights = self._exact_index(problem), relaxation.flat_occupation.sum(axis=1)
            near = np.abs(index - exact) @ weights <= 3 * OFF * max(np.abs(exact) @ weights, spread)
            judged = np.where(near, "converged", "off") if np.isfinite(exact).all() else "finished"
            return np.where(np.abs(index) @ weights <= limit, judged, "diverged")
        diverged = ~(np.abs(index).max(axis=1) <= limit)
        miss = np.abs(subsidy - np.clip(subsidy, *relaxation.subsidy_range))
        near = miss <= OFF * max(abs(relaxation.subsidy), spread)
        return np.where(diverged | ~(miss <= limit), "diverged", np.where(near, "converged", "off"))

    def _notes(self, status: np.ndarray, subsidy: np.ndarray, exact: float) -> list[str]:
        notes = []
        if count := np.count_nonzero(status == "diverged"):
            notes.append(f"{count} of {self.seeds} seeds diverged. Use smaller step sizes")
        if (off := subsidy[status == "off"]).size:
            goal = f"λ* = {exact:.4g}, between {off.min():.4g} and {off.max():.4g}"
            goal = "the Whittle index" if self.algorithm == "whittle" else goal
            notes.append(f"{off.size} of {self.seeds} seeds settled away from {goal}")
        return [f"{self.algorithm}: {note}" for note in notes]

    def _trials(self, problem: Problem, index: np.ndarray) -> tuple[np.ndarray, float]:
        """Each seed's top-M reward with its error, and exact LIP's, on common random streams."""
        lip = get("lip")._replace(name="trial")
        engine = registry.simulator(lip, problem)
        usual = lengths.defaults(lip, problem, engine, "stationary", 4 * _TRIAL_SEEDS)
        options = Options("auto", usual.steps, usual.burn_in, _TRIAL_SEEDS, self.seed)

        def trial(policy: Policy) -> tuple[float, float]:
            row = finish(GapCell.plan(self.bandit, policy, self.n_arms, options).run(None))
            return row.reward.item(), row.reward_se.item()

        by_order: dict[bytes, tuple[float, float]] = {}
        rewards = np.full((len(index), 2), np.nan)
        for seed in np.flatnonzero(np.isfinite(index).all(axis=1)):
            order = np.unique(index[seed], return_inverse=True)[1].tobytes()
            if order not in by_order:
                by_order[order] = trial(priority(index[seed], name="trial"))
            rewards[seed] = by_order[order]
        return rewards, trial(lip)[0]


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
    steps = default_steps(algorithm, bandit, n_arms) if steps is None else steps
    seeds = (4 if algorithm == "dqn" else 16) if seeds is None else seeds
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
