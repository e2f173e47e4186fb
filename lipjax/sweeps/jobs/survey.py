"""The job `survey`: the verdict, the law and the gaps of many models, as one result.

A cell holds a run of neighbouring models, which are simulated together. A model's random streams
come from its own numbers, so it gives the same result in any company.
"""

import json
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from lipjax.bandit import Bandit, require_long_run, require_two_actions
from lipjax.batch.execution import Folder, execute_one
from lipjax.batch.plan import About, Duration, Job, Plan, Snapshot, Work, key_of
from lipjax.engines import registry
from lipjax.engines.interface import Solver
from lipjax.engines.kernels import counts, counts_dense
from lipjax.errors import LipjaxError, LipjaxWarning, listing
from lipjax.estimates.intervals import log10_of
from lipjax.meanfield.attractors.verdict import verdict_memory
from lipjax.policies import Policy, fingerprints, named
from lipjax.solve.relaxation import check_bandit
from lipjax.sweeps.gap import forecasting
from lipjax.sweeps.gap.long_run import GapCell
from lipjax.sweeps.gap.many_models import MeanFields
from lipjax.sweeps.gap.measurement import Values
from lipjax.sweeps.gap.options import Options
from lipjax.sweeps.gap.side_by_side import FAILURE, Measuring, SideBySide, Task, failure
from lipjax.sweeps.jobs.attractor import RandomArms, concatenated
from lipjax.sweeps.jobs.sweep import N_ARMS, ROW, WITH_COSTS, Grid, Policies
from lipjax.sweeps.records import (
    about,
    budget_values,
    model_files,
    model_label,
    problem_of,
    relaxation_notes,
)

if TYPE_CHECKING:
    from distributed import Client

_MOST_MODELS = 200  # in a cell
_MOST_STATES = 1000  # of all its models together, unless one has more
_QUICK = 1e8  # nanoseconds. With no compilation to pay for, a slower exact solve is not worth it
_ROW = ROW | {"stopped": "failed", "note": ""}
_LIMIT: Values = {"verdict": "", "law": ""}
_LIMIT |= dict.fromkeys(("spectral_radius", "law_rate", "law_prefactor", "law_onset"), np.nan)
_LIMIT |= dict.fromkeys(("law_constant", "law_unspent"), np.nan)


@dataclass(frozen=True, eq=False)
class SurveyCell:
    bandits: tuple[Bandit, ...]
    grid: Grid
    options: Options
    mean_field: bool

    @property
    def label(self) -> str:
        first, more = self.bandits[0], len(self.bandits) - 1
        others = f" and {more} more" if more else ""
        return f"{model_label(first.name, first.budget)}{others}, survey"

    @cached_property
    def key(self) -> str:
        models = [(bandit.name, bandit.digest) for bandit in self.bandits]
        rules = []
        for bandit, policy, n_arms in self._cases():
            if policy is not None and named.BUILT_IN.get(policy.name) is not policy:
                with suppress(LipjaxError):  # the row fails for the same reason, and says so
                    form = named.for_model(policy, bandit)
                    rules.append(fingerprints.of(form, problem_of(bandit, n_arms)))
        settings = self.grid.names, self.grid.n_arms, asdict(self.options), self.mean_field
        return key_of("survey", models, rules, settings)

    def _cases(self) -> Iterator[tuple[Bandit, Policy | None, int]]:
        """Those of one shape follow each other."""
        for policy in self.grid.policies:
            for n_arms in self.grid.n_arms:
                yield from ((bandit, policy, n_arms) for bandit in self.bandits)

    def _samples(self) -> Iterator[GapCell]:
        """The rows of the largest model, which stand for the others'."""
        if self.options.engine == registry.FORECAST:
            return
        largest = max(self.bandits, key=lambda bandit: bandit.n_states)
        for policy in self.grid.policies:
            for n_arms in self.grid.n_arms:
                with suppress(LipjaxError), warnings.catch_warnings(action="ignore"):
                    cell = _planned(largest, policy, n_arms, self.options)
                    cell.memory()
                    yield cell

    def memory(self) -> int:
        """A row that does not fit fails alone."""
        size = max(bandit.n_states for bandit in self.bandits)
        return max([verdict_memory(size), *(cell.memory() for cell in list(self._samples()))])

    def duration(self) -> Duration:
        each = [cell.duration() for cell in list(self._samples())] or [Duration(0.0, "")]
        count = len(self.bandits)
        cause = f"{count} models, with up to {max(each).cause} for each policy and N"
        return Duration(count * sum(own.seconds for own in each), cause)

    def run(self, saved: Snapshot | None) -> Work:
        mean_fields = [
            MeanFields(self.bandits, policy, self.options.seed) if policy and policy.order else None
            for policy in self.grid.policies
        ]
        limits: list[Task] = [
            partial(_limit, own if self.mean_field else None, place)
            for own in mean_fields
            for place in range(len(self.bandits))
        ]
        if self.options.engine == registry.FORECAST:
            found = yield from SideBySide(limits, saved).run()
            pairs = zip(self.grid.policies, mean_fields, strict=True)
            return self._dataset(
                [row for pair in pairs for row in self._forecast_rows(*pair)], found
            )
        rows: list[Task] = [partial(_gap, *case, self.options) for case in self._cases()]
        # Each limit follows a row, so that the host has work while the kernels run.
        places = np.argsort(
            [*range(len(rows)), *np.linspace(0, len(rows), len(limits))], kind="stable"
        )
        tasks = [*rows, *limits]
        mixed = yield from SideBySide([tasks[j] for j in places], saved).run()
        found = [mixed[j] for j in np.argsort(places)]
        beside = [fields for own in mean_fields for fields in self._forecasts_beside(own)]
        measured = [row | fields for row, fields in zip(found[: len(rows)], beside, strict=True)]
        return self._dataset(measured, found[len(rows) :])

    def _forecasts_beside(self, mean_fields: MeanFields | None) -> list[Values]:
        """For one policy's measured rows, in the order of `_cases`."""
        if mean_fields is None or not self.mean_field:
            reason = forecasting.NO_MEAN_FIELD if mean_fields else forecasting.NO_ORDER
            return [forecasting.withheld(reason)] * len(self.grid.n_arms) * len(self.bandits)
        return [
            forecasting.withheld(str(fields[FAILURE])) if FAILURE in fields else fields
            for by_model in zip(*mean_fields.forecasts(self.grid.n_arms), strict=True)
            for fields in by_model
        ]

    def _forecast_rows(self, policy: Policy | None, mean_fields: MeanFields | None) -> list[Values]:
        """One policy's rows on the engine `forecast`, in the order of `_cases`."""
        sizes, rows = self.grid.n_arms, list[Values]()
        if mean_fields is None:
            return [failure(forecasting.needs_order(policy))] * len(sizes) * len(self.bandits)
        curves = mean_fields.forecasts(sizes)
        for column, n_arms in enumerate(sizes):
            for curve, problem in zip(curves, mean_fields.bounds(n_arms), strict=True):
                row = curve[column] | problem
                if FAILURE not in row:
                    row = forecasting.as_row(row, int(row["n_active"]), float(row["bound"]))
                rows.append(row)
        return rows

    def _dataset(self, rows: list[Values], limits: list[Values]) -> xr.Dataset:
        shape = len(self.grid.policies), len(self.grid.n_arms), len(self.bandits)
        rows = [{"note": row[FAILURE]} if FAILURE in row else row for row in rows]
        result = xr.Dataset(coords={"policy": self.grid.names, "n_arms": self.grid.n_arms})
        for name, missing in _ROW.items():
            values = np.reshape([row.get(name, missing) for row in rows], shape)
            result[name] = ("case", "policy", "n_arms"), values.transpose(2, 0, 1)
        for name, missing in _LIMIT.items():
            values = np.reshape([limit.get(name, missing) for limit in limits], (shape[0], -1))
            result[name] = ("case", "policy"), values.T
        plain = log10_of(result.gap.values, result.gap_se.values)
        for name, values in zip(("log10_gap", "log10_gap_se"), plain, strict=True):
            result[name] = result[name].fillna(values)  # few engines keep logs
        if not any(bandit.has_costs for bandit in self.bandits):
            result = result.drop_vars(WITH_COSTS)
        return result.assign_coords(
            model=("case", [bandit.name for bandit in self.bandits]),
            budget=("case", budget_values(self.bandits)),
        )


def _planned(bandit: Bandit, policy: Policy | None, n_arms: int, options: Options) -> GapCell:
    """A sweep's cell, on the kernel that stacks if that can run it."""
    cell, auto = GapCell.plan(bandit, policy, n_arms, options), options.engine == registry.AUTO
    if policy is None or bandit.has_costs or not (auto or cell.engine is counts.engine):
        return cell
    if isinstance(cell.engine, Solver) and cell.engine.cost(policy, cell.problem) < _QUICK:
        return cell
    if not counts_dense.suits(policy, cell.problem):
        return cell
    return replace(
        cell, engine=counts_dense.engine, options=replace(options, engine=counts_dense.engine.name)
    )


def _gap(
    bandit: Bandit, policy: Policy | None, n_arms: int, options: Options, saved: Snapshot | None
) -> Measuring:
    with warnings.catch_warnings(action="ignore", category=LipjaxWarning):  # the row keeps them
        cell = _planned(bandit, policy, n_arms, options)
        cell = replace(cell, model_notes=relaxation_notes(cell.problem.bandit))
        cell.memory()
    row = yield from cell.measure(saved)
    return row.values | {"note": ". ".join([*cell.model_notes, *row.notes])}


def _limit(mean_fields: MeanFields | None, place: int, saved: Snapshot | None) -> Measuring:
    yield from ()
    return mean_fields.limit(place) if mean_fields else {}


def _combine(record: About, cells: Sequence[xr.Dataset | None]) -> xr.Dataset:
    result = concatenated(cells)
    frame, notes = _table(result), []
    failed = frame.stopped == _ROW["stopped"]
    for which, what in (failed, "failed"), (~failed & (frame.note != ""), "carry a warning"):
        if len(rows := frame[which]):
            first, models = next(rows.itertuples()), listing(rows.model.unique(), 5)
            notes.append(
                f"{len(rows):,} of {len(frame):,} rows {what}, of {models}. "
                f"Each has its reason in `note`. For {model_label(first.model, first.budget)}, "
                f"{first.policy}, N = {first.n_arms:,}: {first.note}"
            )
    return forecasting.labelled(result).assign_attrs(notes=json.dumps(notes))


def _table(result: xr.Dataset) -> pd.DataFrame:
    frame = result.to_dataframe(["case", "policy", "n_arms"]).reset_index()
    stored = [name for name in (*_ROW, *_LIMIT) if name in result]  # older results have fewer
    return frame[["model", "budget", "policy", "n_arms", *stored]]


JOB = Job(_combine, _table)


def _runs(bandits: list[Bandit]) -> Iterator[tuple[Bandit, ...]]:
    run: list[Bandit] = []
    states = 0
    for bandit in bandits:
        if run and (len(run) == _MOST_MODELS or states + bandit.n_states > _MOST_STATES):
            yield tuple(run)
            run, states = [], 0
        run.append(bandit)
        states += bandit.n_states
    yield tuple(run)


def plan_survey(
    bandits: Sequence[Bandit],
    random: Sequence[RandomArms],
    policies: Policies,
    n_arms: float | Iterable[float],
    options: Options,
    mean_field: bool = True,
) -> Plan:
    """Random arms are recorded by their parameters, and not as files."""
    grid = Grid.of(policies, n_arms)
    drawn = [own.replace(name=own.arms[0].name) for family in random for own in family]
    if not (models := [*map(check_bandit, bandits), *drawn]):
        raise LipjaxError("a survey needs at least one model")
    for model in models:
        require_long_run(model, "a survey")
        if options.engine == registry.FORECAST:
            require_two_actions(model, "the forecast")
    settings = {"policies": grid.names, "n_arms": grid.n_arms, **asdict(options)}
    settings["random"] = [repr(family) for family in random]
    names = {bandit.name for bandit in bandits} | {family.name for family in random}
    record = about("survey", None, options.seed, settings)
    record["model"] = names.pop() if len(names) == 1 else f"{len(models):,} cases"
    cells = [SurveyCell(run, grid, options, mean_field) for run in _runs(models)]
    return Plan(JOB, record, cells, model_files(bandits))


def survey(
    bandits: Bandit | Iterable[Bandit],
    policies: Policies = "lip",
    n_arms: float | Iterable[float] = N_ARMS,
    *,
    engine: str = "auto",
    steps: int | None = None,
    burn_in: int | None = None,
    seeds: int = Options.seeds,
    seed: int = 0,
    rtol: float | None = None,
    max_steps: int | None = None,
    start: str = "stationary",
    mean_field: bool = True,
    out: Folder | None = None,
    client: "Client | None" = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """`sweep` for many bandits, as one dataset over [case, policy, n_arms].

    Each case has its `model` and `budget`, and each priority policy its `verdict` and `law`. A row
    that cannot be had is NaN, with `stopped` "failed" and the reason in `note`.
    """
    if isinstance(bandits, Bandit | str) or not isinstance(bandits, Iterable):
        bandits = [check_bandit(bandits)]
    options = Options(engine, steps, burn_in, seeds, seed, rtol, max_steps, start)
    plan = plan_survey(list(bandits), [], policies, n_arms, options, mean_field)
    return execute_one(plan, out, client, progress)
