"""The cell of a sweep that finds what a priority policy does as N → ∞."""

import json
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import xarray as xr

from lipjax.bandit import Bandit
from lipjax.batch.plan import Snapshot, Work, key_of
from lipjax.engines import initial_states
from lipjax.estimates import basins
from lipjax.meanfield.asymptotics.law import GapLaw, law_of
from lipjax.meanfield.attractors.verdict import (
    STARTS,
    AttractorReport,
    check_attractor,
    field_of,
    verdict_memory,
)
from lipjax.meanfield.dynamics import convergence
from lipjax.policies import Policy
from lipjax.solve import relax
from lipjax.solve.priority_orders import order_of
from lipjax.sweeps.records import model_label

_NO_GAP = 1e-9  # of the reward
_ROUNDING = 1e-14  # of the bound
_SAME_LIMIT = 1e-4  # of the gap or the subsidy: two nudges of the start lead to limits this close
_MANY_STATES = 64  # past this the verdict would take longer than the gaps, so it tries fewer starts


@lru_cache(maxsize=8)
def verdict_and_law(bandit: Bandit, policy: Policy, seed: int) -> tuple[AttractorReport, GapLaw]:
    """At the bandit's own budget. The cells of all N ask, to choose their engines."""
    count = STARTS if bandit.n_states <= _MANY_STATES else STARTS // 20
    report = check_attractor(bandit, policy, seed=seed, starts=count)
    return report, law_of(report)


@dataclass(frozen=True, eq=False)
class LimitCell:
    """A priority policy's verdict, its law, and its reward as N → ∞ from a sweep's start."""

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
        report, law = verdict_and_law(self.bandit, self.policy, self.seed)
        rewards, notes = [attractor.reward for attractor in report.attractors], []
        reward = rewards[0]
        if len(rewards) > 1:
            gap, remark = self._gap_from_start()
            reward = report.bound - gap
            notes.append(
                f"{self.policy.name}: the mean field has several attractors, with rewards from "
                f"{min(rewards):.6g} to {max(rewards):.6g}, so the start matters{remark}"
            )
        if abs(reward) < _ROUNDING * abs(report.bound):
            reward = 0.0
        gap = report.bound - reward
        if report.reaches_bound or abs(gap) < _NO_GAP * abs(reward):
            gap = 0.0
        values = {"verdict": report.verdict, "mean_field_reward": reward, "mean_field_gap": gap}
        values["law"] = law.law
        for name in "rate", "prefactor", "onset":
            value = getattr(law, name)
            values[f"law_{name}"] = np.nan if value is None else value
        return xr.Dataset(values, attrs={"notes": json.dumps(notes)})

    def _gap_from_start(self) -> tuple[float, str]:
        """The limit among several attractors, and the end of a sentence on how it was found."""
        relaxation = relax(self.bandit)
        field = field_of(relaxation, self.policy)
        mu = field.normalised(initial_states.law(relaxation, self.start)[field.kept])
        ends = convergence.limits_from(field, mu)
        gaps = [convergence.gap_along(field, relaxation, orbit) for orbit in ends]
        if np.ptp(gaps) <= _SAME_LIMIT * max(*gaps, abs(relaxation.subsidy)):
            return float(np.mean(gaps)), f". The limit given is that from {self.start!r}"
        found = basins.find(self.policy, relaxation)
        winner = None if found is None else basins.deepest(self.policy, relaxation, found)
        if found is None or winner is None:
            return np.nan, f". Noise decides which of them {self.start!r} leads to"
        remark = ". The limit given is that of the one into which most runs passed as N grew"
        return float(found.gaps[winner]), remark
