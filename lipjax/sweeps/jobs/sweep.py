"""The job `sweep`: a cell for each policy and N, and one for each priority policy's limit."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from lipjax.bandit import MAX_ARMS, Bandit
from lipjax.batch.execution import Folder, execute_one
from lipjax.batch.plan import About, Cell, Job, Plan, Refused
from lipjax.checks import check_distinct
from lipjax.engines.registry import FORECAST
from lipjax.errors import LipjaxError, checked_integer
from lipjax.estimates.fits import fit
from lipjax.estimates.intervals import GapEstimate, log10_of
from lipjax.policies import Policy, named
from lipjax.solve.relaxation import check_bandit
from lipjax.sweeps.gap import forecasting
from lipjax.sweeps.gap.episodic import EpisodeCell, with_time
from lipjax.sweeps.gap.forecasting import ForecastCell
from lipjax.sweeps.gap.long_run import GapCell
from lipjax.sweeps.gap.mean_field_limit import LimitCell
from lipjax.sweeps.gap.options import Options
from lipjax.sweeps.records import about, bandit_label, criterion_of, model_files, relaxation_notes

if TYPE_CHECKING:
    from distributed import Client

N_ARMS = (10, 100, 1000, 10_000)
Policies = str | Policy | Iterable[str | Policy]

ROW: dict[str, str | float] = {  # each with its value for a cell that is missing
    "n_active": 0,
    "engine": "",
    "bound": np.nan,
    **dict.fromkeys(GapEstimate._fields, np.nan),
    **dict.fromkeys(("steps", "burn_in", "seeds"), 0),
    "stopped": "missing",
    "warning": "",
    "log10_gap": np.nan,
    "log10_gap_se": np.nan,
    "gap_unspent": np.nan,
    **forecasting.withheld(""),
}
_LIMIT: dict[str, str | float] = {
    "verdict": "",
    "mean_field_reward": np.nan,
    "mean_field_gap": np.nan,
    "law": "",
    **dict.fromkeys(("law_rate", "law_prefactor", "law_onset"), np.nan),
    **dict.fromkeys(("law_holds_from", "law_constant", "law_unspent"), np.nan),
    **dict.fromkeys(("least_attractor_gap", "most_attractor_gap", "favoured_gap"), np.nan),
}
WITH_COSTS = "gap_unspent", "law_unspent"  # only results of such models have them
# The fields that each release added. Older cells make the result that they always made, without.
_ADDED_FIELDS = (
    ("warning", "log10_gap", "log10_gap_se", "law", "law_rate", "law_prefactor", "law_onset"),
    (
        *("forecast", "log10_forecast", "forecast_reason", "law_holds_from", "law_constant"),
        *("least_attractor_gap", "most_attractor_gap", "favoured_gap"),
    ),
)


def _combine(record: About, cells: Sequence[xr.Dataset | None]) -> xr.Dataset:
    """The cells are the policies × N, then the limits of the policies named in `limits`."""
    settings = json.loads(str(record["settings"]))
    policies, n_arms = settings["policies"], np.array(settings["n_arms"])
    count = len(policies) * len(n_arms)
    limits = dict(zip(settings["limits"], cells[count:], strict=True))

    def column(own: Sequence[xr.Dataset | None], name: str, missing: str | float) -> np.ndarray:
        """A cell holds only the fields that its engine and its release knew."""
        return np.array(
            [missing if cell is None or name not in cell else cell[name].item() for cell in own]
        )

    rows = {
        name: column(cells[:count], name, x).reshape(len(policies), -1) for name, x in ROW.items()
    }
    plain = log10_of(rows["gap"], rows["gap_se"])
    for name, values in zip(("log10_gap", "log10_gap_se"), plain, strict=True):
        rows[name] = np.where(np.isnan(rows[name]), values, rows[name])  # few engines keep logs
    own = [limits.get(policy) for policy in policies]
    by_policy = {name: column(own, name, missing) for name, missing in _LIMIT.items()}
    trusted = rows["warning"] == ""
    gaps, uppers = (np.where(trusted, rows[name], np.nan) for name in ("gap", "gap_upper"))
    series = zip(gaps, rows["gap_se"], uppers, strict=True)
    laws, rates = zip(*(fit(n_arms, *one) for one in series), strict=True)
    by_policy |= {"fit": np.array(laws), "fit_rate": np.array(rates)}
    variables: dict[str, object] = {name: (("policy", "n_arms"), x) for name, x in rows.items()}
    variables |= {name: ("policy", values) for name, values in by_policy.items()}
    result = forecasting.labelled(xr.Dataset(variables, {"policy": policies, "n_arms": n_arms}))
    stored = {name for cell in cells if cell is not None for name in cell}
    for added in _ADDED_FIELDS:
        if stored.isdisjoint(added):
            result = result.drop_vars(added)
    result = result.drop_vars(set(WITH_COSTS) - stored)
    if not (criterion := criterion_of(record)).long_run:
        return with_time(result, cells, criterion.weights())
    return result


def _table(result: xr.Dataset) -> pd.DataFrame:
    cells = result.drop_dims("time", errors="ignore")
    frame = cells.to_dataframe(["policy", "n_arms"]).reset_index()
    frame = frame.assign(**criterion_of(result.attrs).given)
    return frame[frame.stopped != "missing"].reset_index(drop=True)


JOB = Job(_combine, _table)


class Grid(NamedTuple):
    """The policies and the numbers of arms that were asked for, checked."""

    policies: list[Policy | None]  # None is `optimal`
    names: list[str]
    n_arms: list[int]

    @classmethod
    def of(cls, policies: Policies, n_arms: float | Iterable[float]) -> "Grid":
        given = [policies] if isinstance(policies, str | Policy) else list(policies)
        rules = [None if isinstance(p, str) and p == named.OPTIMAL else named.get(p) for p in given]
        names = [rule.name if rule else named.OPTIMAL for rule in rules]
        check_distinct(names, "the policy name")
        listed = list(n_arms) if np.iterable(n_arms) and not isinstance(n_arms, str) else [n_arms]  # type: ignore[list-item]
        sizes = list(
            dict.fromkeys(checked_integer("the number of arms N", n, 2, MAX_ARMS) for n in listed)
        )
        if not rules or not sizes:
            raise LipjaxError("a sweep needs at least one policy and one N")
        return cls(rules, names, sizes)


def _planned(
    bandit: Bandit,
    policy: Policy | None,
    n_arms: int,
    sizes: list[int],
    options: Options,
    mean_field: bool,
) -> GapCell | EpisodeCell | ForecastCell:
    if not bandit.criterion.long_run:
        return EpisodeCell.plan(bandit, policy, n_arms, options)
    if options.engine == FORECAST:
        return ForecastCell.plan(bandit, policy, n_arms, sizes)
    cell = GapCell.plan(bandit, policy, n_arms, options)
    return replace(cell, forecast_sizes=tuple(sizes)) if mean_field else cell


def plan_sweep(
    bandit: Bandit,
    policies: Policies,
    n_arms: float | Iterable[float],
    options: Options,
    mean_field: bool = True,
) -> Plan:
    """Cells that cannot exist are planned as `Refused`."""
    rules, names, sizes = Grid.of(policies, n_arms)
    cells: list[Cell] = []
    limits: list[LimitCell] = []
    for rule, name in zip(rules, names, strict=True):
        for n in sizes:
            try:
                cell = _planned(bandit, rule, n, sizes, options, mean_field)
                cells.append(replace(cell, model_notes=relaxation_notes(cell.problem.bandit)))
            except LipjaxError as error:
                label = f"{bandit_label(bandit)}, {name}, N = {n:,}"
                cells.append(Refused(label, str(error)))
        feasible = any(isinstance(cell, GapCell | ForecastCell) for cell in cells[-len(sizes) :])
        if mean_field and feasible and rule and rule.order is not None:
            simulates = options.engine != FORECAST
            limits.append(LimitCell(bandit, rule, options.start, options.seed, simulates))
    grid = {"policies": names, "n_arms": sizes, "limits": [cell.policy.name for cell in limits]}
    record = about("sweep", bandit, options.seed, grid | asdict(options))
    return Plan(JOB, record, [*cells, *limits], model_files([bandit]))


def sweep(
    bandit: Bandit,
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
    """Each policy's long-run reward and its gap to the bound, over [policy, n_arms].

    `seeds` independent replicates each count `steps` steps after `burn_in`; by default both suit
    the model. With `rtol`, a cell goes on until the gap's standard error is within that share of
    the gap, or for `max_steps`. A gap below resolution is NaN, and `gap_upper` bounds it.
    `start` is "stationary", "uniform" or a state's label. `mean_field` adds each priority policy's
    verdict and limit, and its `forecast`: an approximation of the gap, or NaN with the
    `forecast_reason`. The engine "forecast" simulates nothing, and gives that as the gap. With
    `out`, cells are stored in that folder and the same call resumes. `client` is a Dask `Client`.

    Under a horizon or a discount the figures are weighted means over the steps. Replicates are
    then whole episodes, at first `seeds` of them, from the model's own start unless `start` names
    another. The result gains `loss` over `time`, and says if the relaxed plan is `degenerate`.
    """
    options = Options(engine, steps, burn_in, seeds, seed, rtol, max_steps, start)
    plan = plan_sweep(check_bandit(bandit), policies, n_arms, options, mean_field)
    return execute_one(plan, out, client, progress)
