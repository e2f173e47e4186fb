"""The job `attractor`: the verdict for many models or budgets."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from lipjax.bandit import Bandit, Criterion, require_long_run
from lipjax.batch.plan import About, Cell, Job, Plan, Snapshot, Work, key_of
from lipjax.errors import LipjaxError, checked_integer
from lipjax.meanfield.attractors.verdict import (
    AttractorReport,
    check_attractor,
    summary,
    verdict_memory,
)
from lipjax.models import random_arm
from lipjax.policies import Policy
from lipjax.sweeps.records import about, budget_text, budget_values, model_files, model_label

_CHUNK = 100  # random arms in a cell


@dataclass(frozen=True)
class RandomArms:
    """The bandits of one `random_arm` each, for a range of seeds."""

    n_states: int
    concentration: float
    seeds: range
    budget: float
    at_most: bool
    # Only a sweep takes one, and it records each bandit. The others record this family's `repr`.
    criterion: Criterion = field(default_factory=Criterion, repr=False)

    @classmethod
    def of(
        cls,
        count: int,
        n_states: int,
        concentration: float,
        budget: float,
        at_most: bool,
        seed: int = 0,
    ) -> "RandomArms":
        """Checked, by building the first."""
        first = Bandit(random_arm(n_states, seed, concentration), budget, at_most=at_most)
        seeds = range(
            int(seed), int(seed) + checked_integer("the count of random arms", count, 1, 10**7)
        )
        return cls(first.n_states, float(concentration), seeds, first.budget, first.at_most)

    @property
    def name(self) -> str:
        return f"random, {self.n_states} states, concentration {self.concentration:g}"

    def __iter__(self) -> Iterator[Bandit]:
        for seed in self.seeds:
            arm = random_arm(self.n_states, seed, self.concentration)
            bandit = Bandit(arm, self.budget, at_most=self.at_most, name=self.name)
            yield bandit.replace(**self.criterion.given)


@dataclass(frozen=True, eq=False)
class VerdictCell:
    models: Bandit | RandomArms
    policy: Policy  # a built-in one
    seed: int

    @property
    def label(self) -> str:
        models = self.models
        which = f", from seed {models.seeds[0]}" if isinstance(models, RandomArms) else ""
        return f"{model_label(models.name, models.budget)}{which}, {self.policy.name}, attractor"

    @cached_property
    def key(self) -> str:
        models = self.models.digest if isinstance(self.models, Bandit) else self.models
        return key_of("survey", models, self.models.name, self.policy.name, self.seed)

    def memory(self) -> int:
        return verdict_memory(self.models.n_states)

    def run(self, saved: Snapshot | None) -> Work:
        yield from ()
        if isinstance(self.models, Bandit):
            return cases([check_attractor(self.models, self.policy, seed=self.seed)])
        return cases([self._report(bandit) for bandit in self.models])

    def _report(self, bandit: Bandit) -> AttractorReport:
        """One random arm that cannot be solved is undecided, and costs the others nothing."""
        try:
            return check_attractor(bandit, self.policy, seed=self.seed)
        except LipjaxError as error:
            unknown = np.nan, None, None, np.nan, False, ()
            return AttractorReport(bandit, self.policy, "undecided", str(error), *unknown)


def cases(reports: list[AttractorReport]) -> xr.Dataset:
    """Reports as the rows of a result."""
    rows = [
        {"model": r.bandit.name, "arm": r.bandit.arms[0].name, "budget": budget}
        | {"policy": r.policy.name, **summary(r)}
        for r, budget in zip(reports, budget_values([r.bandit for r in reports]), strict=True)
    ]
    return xr.Dataset({key: ("case", np.array([row[key] for row in rows])) for key in rows[0]})


def concatenated(cells: Sequence[xr.Dataset | None]) -> xr.Dataset:
    """Over `case`. If any has several budgets, which are text, then all budgets are."""
    found = [cell.copy() for cell in cells if cell is not None]
    if any(cell.budget.dtype.kind != "f" for cell in found):
        for cell in found:
            cell["budget"] = "case", [budget_text(own) for own in cell.budget.values]
    return xr.concat(found, "case")


def _combine(record: About, cells: Sequence[xr.Dataset | None]) -> xr.Dataset:
    return concatenated(cells)


def _table(result: xr.Dataset) -> pd.DataFrame:
    return result.to_dataframe().reset_index(drop="case" in result.dims)


JOB = Job(_combine, _table)


def plan_verdicts(models: Sequence[Bandit | RandomArms], policies: list[Policy], seed: int) -> Plan:
    parts: list[Bandit | RandomArms] = []
    for model in models:
        require_long_run(model if isinstance(model, Bandit) else next(iter(model)), "the attractor")
        if isinstance(model, Bandit):
            parts.append(model)
            continue
        for first in range(0, len(model.seeds), _CHUNK):
            parts.append(replace(model, seeds=model.seeds[first : first + _CHUNK]))
    names = sorted({model.name for model in models})
    record = about("attractor", None, seed, {"policies": [policy.name for policy in policies]})
    cells: list[Cell] = [VerdictCell(part, policy, seed) for part in parts for policy in policies]
    bandits = [model for model in models if isinstance(model, Bandit)]
    record["model"] = names[0] if len(names) == 1 else "survey"
    return Plan(JOB, record, cells, model_files(bandits))
