"""The cell of a sweep that finds what a priority policy does as N → ∞."""

import json
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import xarray as xr

from lipjax.bandit import Bandit
from lipjax.batch.plan import Snapshot, Work, key_of
from lipjax.engines import initial_states, losses
from lipjax.estimates import basins
from lipjax.meanfield.asymptotics.law import GapLaw, law_of
from lipjax.meanfield.attractors.verdict import (
    STARTS,
    AttractorReport,
    check_attractor,
    field_of,
    verdict_memory,
)
from lipjax.meanfield.dynamics import convergence, kernel
from lipjax.policies import Policy, fingerprints
from lipjax.solve import Relaxation, relax
from lipjax.solve.priority_orders import order_of
from lipjax.sweeps.gap.measurement import Values
from lipjax.sweeps.records import model_label

FIXED_SEED = 0  # of a row's verdict, so that a sweep's seed changes no engine and no forecast
_NO_GAP = 1e-9  # of the reward
_ROUNDING = 1e-12  # of the bound
_SAME_LIMIT = 1e-4  # of the gap or the subsidy: two nudges of the start lead to limits this close
_MANY_STATES = 64  # past this the verdict would take longer than the gaps, so it tries fewer starts


@lru_cache(maxsize=8)
def verdict_of(bandit: Bandit, policy: Policy, seed: int) -> AttractorReport:
    """At the bandit's own budget. The cells of all N ask, for their engines and forecasts."""
    count = STARTS if bandit.n_states <= _MANY_STATES else STARTS // 20
    return check_attractor(bandit, policy, seed=seed, starts=count)


@lru_cache(maxsize=8)
def verdict_and_law(bandit: Bandit, policy: Policy, seed: int) -> tuple[AttractorReport, GapLaw]:
    report = verdict_of(bandit, policy, seed)
    return report, law_of(report)


@dataclass(frozen=True, eq=False)
class LimitCell:
    """A priority policy's verdict, its law, and its reward as N → ∞ from a sweep's start."""

    bandit: Bandit
    policy: Policy
    start: str
    seed: int
    simulates: bool = True  # to find which of several attractors the noise favours

    @property
    def label(self) -> str:
        return (
            f"{model_label(self.bandit.name, self.bandit.budget)}, {self.policy.name}, mean field"
        )

    @cached_property
    def key(self) -> str:
        rule: tuple[object, ...]
        if self.bandit.has_costs:
            tables = kernel.divisible(self.policy, relax(self.bandit))
            rule = self.policy.name, fingerprints.of_tables(tables)
        else:
            order = order_of(self.policy, relax(self.bandit), "the mean-field map")
            rule = self.policy.name, order.levels.tolist(), order.n_eligible
        return key_of("limit", self.bandit.digest, rule, self.start, self.seed, self.simulates)

    def memory(self) -> int:
        return verdict_memory(self.bandit.n_states)

    def run(self, saved: Snapshot | None) -> Work:
        yield from ()
        report, law = verdict_and_law(self.bandit, self.policy, self.seed)
        relaxation = relax(self.bandit)
        found = basins.find(self.policy, relaxation) if report.verdict == "fails" else None
        gaps = [report.bound - attractor.reward for attractor in report.attractors]
        gaps += [] if found is None else found.gaps.tolist()
        least, most = _cleaned(report, min(gaps)), _cleaned(report, max(gaps))
        reward, favoured, notes = report.attractors[0].reward, np.nan, []
        if len(gaps) > 1:
            if found is not None and found.unequal and self.simulates:
                winner = basins.deepest(self.policy, relaxation, found)
                favoured = np.nan if winner is None else float(found.gaps[winner])
            from_start = self._gap_from_start(relaxation)
            reward = report.bound - (favoured if from_start is None else from_start)
            notes.append(
                self._note(report.bound - most, report.bound - least, from_start, favoured)
            )
        if abs(reward) < _ROUNDING * abs(report.bound):
            reward = 0.0
        values: Values = {
            "verdict": report.verdict,
            "mean_field_reward": reward,
            "mean_field_gap": _cleaned(report, report.bound - reward),
            "least_attractor_gap": least,
            "most_attractor_gap": most,
            "favoured_gap": favoured,
        }
        return xr.Dataset(values | law_values(law), attrs={"notes": json.dumps(notes)})

    def _gap_from_start(self, relaxation: Relaxation) -> float | None:
        """The limit among several attractors. None if the least noise can change which it is."""
        field = field_of(relaxation, self.policy)
        mu = field.normalised(initial_states.law(relaxation, self.start)[field.kept])
        ends = convergence.limits_from(field, mu)
        gaps = [convergence.gap_along(field, relaxation, orbit) for orbit in ends]
        if np.ptp(gaps) > _SAME_LIMIT * max(*gaps, losses.price_scale(relaxation)):
            return None
        return float(np.mean(gaps))

    def _note(self, worst: float, best: float, from_start: float | None, favoured: float) -> str:
        if from_start is not None:
            limit = f"The limit given is that from {self.start!r}"
        elif np.isnan(favoured):
            limit = f"Noise decides which of them {self.start!r} leads to"
        else:
            limit = "The limit given is that of the one into which most runs passed as N grew"
        return (
            f"{self.policy.name}: the mean field has several attractors, with rewards from "
            f"{worst:.6g} to {best:.6g}, so the start matters. {limit}"
        )


def law_values(law: GapLaw) -> Values:
    """The law's fields of a result, with NaN for what does not apply."""
    values: Values = {"law": law.law}
    for name in "rate", "prefactor", "onset", "holds_from", "constant":
        number = getattr(law, name)
        values[f"law_{name}"] = np.nan if number is None else number
    if law.unspent is not None:
        values["law_unspent"] = law.unspent
    return values


def _cleaned(report: AttractorReport, gap: float) -> float:
    """0 for a gap that is only rounding."""
    return 0.0 if report.reaches_bound or gap < _NO_GAP * abs(report.bound - gap) else gap
