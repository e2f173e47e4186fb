"""The cells that decide the attractor hypothesis: for a sweep's policies, and for surveys."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from lipjax.bandit import Bandit
from lipjax.engines import starts
from lipjax.errors import LipjaxError
from lipjax.meanfield import settling
from lipjax.meanfield.verdict import STARTS, AttractorReport, check_attractor, field_of, summary
from lipjax.models import random_arm
from lipjax.policies import Policy
from lipjax.solve import relax
from lipjax.solve.orders import order_of
from lipjax.sweeps.plan import Cell, Plan, Snapshot, Work, about, key_of, model_label

_CHUNK = 100  # random arms in a cell


def _memory(size: int) -> int:
    return 8 * size * (3 * min(size, 1200) + 8 * max(min(STARTS, STARTS * 250 // size), 8))


@dataclass(frozen=True, eq=False)
class LimitCell:
    """A priority policy's verdict, and its reward as N → ∞ from a sweep's start."""

    bandit: Bandit
    policy: Policy
    start: str
    seed: int

    @property
    def label(self) -> str:
        return f"{model_label(self.bandit)}, {self.policy.name}, mean field"

    @cached_property
    def key(self) -> str:
        order = order_of(self.policy, relax(self.bandit), "the mean-field map")
        rule = self.policy.name, order.levels.tolist(), order.n_eligible
        return key_of("limit", self.bandit.digest, rule, self.start, self.seed)

    def memory(self) -> int:
        return _memory(self.bandit.n_states)

    def run(self, saved: Snapshot | None) -> Work:
        yield from ()
        count = STARTS if self.bandit.n_states <= 64 else STARTS // 5  # the sweep is the main job
        report = check_attractor(self.bandit, self.policy, seed=self.seed, starts=count)
        rewards, notes = [attractor.reward for attractor in report.attractors], []
        reward = rewards[0]
        if len(rewards) > 1:
            relaxation = relax(self.bandit)
            field = field_of(relaxation, self.policy)
            mu = field.normalised(starts.law(relaxation, self.start)[field.kept])
            reward = settling.long_run_reward(field, mu)
            notes.append(
                f"{self.policy.name}: the mean field has several attractors, with rewards from "
                f"{min(rewards):.6g} to {max(rewards):.6g}, so the start matters. A run from μ* "
                f"(the start 'stationary') can hide the failure: try 'uniform' or a state"
            )
        gap = report.bound - reward
        values = {
            "verdict": report.verdict,
            "mean_field_reward": reward,
            "mean_field_gap": 0.0 if report.reaches_bound or abs(gap) < 1e-9 * abs(reward) else gap,
        }
        return xr.Dataset(values, attrs={"notes": json.dumps(notes)})


@dataclass(frozen=True)
class RandomArms:
    """The bandits of one `random_arm` each, for a range of seeds."""

    n_states: int
    concentration: float
    seeds: range
    budget: float
    at_most: bool

    @property
    def name(self) -> str:
        return f"random, {self.n_states} states, concentration {self.concentration:g}"

    def __iter__(self) -> Iterator[Bandit]:
        for seed in self.seeds:
            arm = random_arm(self.n_states, seed, self.concentration)
            yield Bandit(arm, self.budget, at_most=self.at_most, name=self.name)


@dataclass(frozen=True, eq=False)
class SurveyCell:
    models: Bandit | RandomArms
    policy: Policy  # a built-in one
    seed: int

    @property
    def label(self) -> str:
        models = self.models
        which = f", from seed {models.seeds[0]}" if isinstance(models, RandomArms) else ""
        return f"{model_label(models)}{which}, {self.policy.name}, attractor"

    @cached_property
    def key(self) -> str:
        models = self.models.digest if isinstance(self.models, Bandit) else self.models
        return key_of("survey", models, self.models.name, self.policy.name, self.seed)

    def memory(self) -> int:
        return _memory(self.models.n_states)

    def run(self, saved: Snapshot | None) -> Work:
        yield from ()
        if isinstance(self.models, Bandit):
            return cases([check_attractor(self.models, self.policy, seed=self.seed)])
        return cases([self._report(bandit) for bandit in self.models])

    def _report(self, bandit: Bandit) -> AttractorReport:
        """One random arm that cannot be solved is undecided, and costs the survey nothing else."""
        try:
            return check_attractor(bandit, self.policy, seed=self.seed)
        except LipjaxError as error:
            unknown = np.nan, None, None, np.nan, False, ()
            return AttractorReport(bandit, self.policy, "undecided", str(error), *unknown)


def cases(reports: list[AttractorReport]) -> xr.Dataset:
    """Reports as the rows of a survey."""
    rows = [
        {"model": r.bandit.name, "arm": r.bandit.arms[0].name, "budget": r.bandit.budget}
        | {"policy": r.policy.name, **summary(r)}
        for r in reports
    ]
    return xr.Dataset({key: ("case", np.array([row[key] for row in rows])) for key in rows[0]})


def plan_survey(models: list[Bandit | RandomArms], policies: list[Policy], seed: int) -> Plan:
    parts: list[Bandit | RandomArms] = []
    for model in models:
        if isinstance(model, Bandit):
            parts.append(model)
            continue
        for first in range(0, len(model.seeds), _CHUNK):
            parts.append(replace(model, seeds=model.seeds[first : first + _CHUNK]))
    names = sorted({model.name for model in models})
    record = about("attractor", None, seed, {"policies": [policy.name for policy in policies]})
    cells: list[Cell] = [SurveyCell(part, policy, seed) for part in parts for policy in policies]
    bandits = [model for model in models if isinstance(model, Bandit)]
    return Plan(record | {"model": names[0] if len(names) == 1 else "survey"}, cells, bandits)
