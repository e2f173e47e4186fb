"""What any engine found for one policy at one N, and the row that is made of it."""

import json
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lipjax.estimates import diagnostics
from lipjax.estimates.diagnostics import Diagnostic
from lipjax.estimates.intervals import GapEstimate
from lipjax.policies import Problem
from lipjax.solve.relaxation import cap_note

Values = dict[str, str | float]


class GapRow(NamedTuple):
    values: Values
    notes: list[str]  # the warnings in full


class Measurement(NamedTuple):
    estimate: GapEstimate
    law: np.ndarray  # [flat state]: the long-run share of arms
    diagnostics: tuple[Diagnostic, ...] = ()
    steps: int = 0
    burn_in: int = 0
    seeds: int = 0
    stopped: str = "exact"
    log10_gap: float = math.nan  # from an engine that keeps logarithms
    log10_gap_se: float = math.nan
    unspent: float = math.nan  # the part of the gap that is budget left unspent

    @property
    def notes(self) -> list[str]:
        return [own.note for own in self.diagnostics]

    @property
    def warning(self) -> str:
        """In a few words, why the estimate cannot be taken at its word."""
        return "; ".join(dict.fromkeys(own.brief for own in self.diagnostics if own.brief))

    def noting(self, *found: Diagnostic | None) -> "Measurement":
        """With those diagnostics that apply, and no upper bound if one of them allows none."""
        added, estimate = [own for own in found if own], self.estimate
        if any(own.unbounded for own in added):
            estimate = estimate._replace(gap_upper=math.nan)
        return self._replace(estimate=estimate, diagnostics=(*self.diagnostics, *added))

    def row(self, problem: Problem, engine: str) -> GapRow:
        values: Values = {"n_active": problem.n_active, "engine": engine}
        values |= {"bound": problem.relaxation.bound, **self.estimate._asdict()}
        for name in "steps", "burn_in", "seeds", "stopped", "warning", "log10_gap", "log10_gap_se":
            values[name] = getattr(self, name)
        if problem.bandit.has_costs:
            values["n_active"] = math.nan
            values["gap_unspent"] = math.nan if math.isnan(self.estimate.gap) else self.unspent
        return GapRow(values, [*self.notes, *cap_note(problem.bandit, self.law, "the run")])


def exact(
    problem: Problem, reward: float, gap: float, law: np.ndarray, unspent: float = math.nan
) -> Measurement:
    """For averages that were solved for."""
    estimate = GapEstimate(reward, 0.0, gap, 0.0, gap)
    found = Measurement(estimate, law, unspent=unspent)
    return found.noting(diagnostics.inconsistent_exactly(problem, estimate))


def stored_notes(
    model_notes: Iterable[str], policy: str, n_arms: int, row_notes: Iterable[str]
) -> dict[str, str]:
    """The attributes of a cell. Each note on its row says which row that is."""
    placed = [f"{policy} at N = {n_arms:,}: {note}" for note in row_notes]
    return {"notes": json.dumps([*model_notes, *placed])}
