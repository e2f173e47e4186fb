"""The cell of a sweep that finds what a priority policy does as N → ∞."""

import json
from dataclasses import dataclass
from functools import cached_property

import xarray as xr

from lipjax.bandit import Bandit
from lipjax.batch.plan import Snapshot, Work, key_of
from lipjax.engines import starts
from lipjax.meanfield import settling
from lipjax.meanfield.verdict import STARTS, check_attractor, field_of
from lipjax.policies import Policy
from lipjax.solve import relax
from lipjax.solve.orders import order_of
from lipjax.sweeps.records import model_label
from lipjax.sweeps.verdicts import verdict_memory


@dataclass(frozen=True, eq=False)
class LimitCell:
    """A priority policy's verdict, and its reward as N → ∞ from a sweep's start."""

    bandit: Bandit
    policy: Policy
    start: str
    seed: int

    @property
    def label(self) -> str:
        return (
            f"{model_label(self.bandit.name, self.bandit.budget)}, {self.policy.name}, mean field"
        )

    @cached_property
    def key(self) -> str:
        order = order_of(self.policy, relax(self.bandit), "the mean-field map")
        rule = self.policy.name, order.levels.tolist(), order.n_eligible
        return key_of("limit", self.bandit.digest, rule, self.start, self.seed)

    def memory(self) -> int:
        return verdict_memory(self.bandit.n_states)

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
