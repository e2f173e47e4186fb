"""The forecast of the gap: beside a measured row, or as the row itself on the engine `forecast`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import xarray as xr

from lipjax.bandit import Bandit, require_two_actions
from lipjax.batch.plan import Snapshot, Work, key_of
from lipjax.engines.registry import FORECAST
from lipjax.errors import LipjaxError
from lipjax.meanfield.asymptotics.forecast.curve import NO_COSTS, Forecast
from lipjax.meanfield.attractors.verdict import verdict_memory
from lipjax.policies import Policy, Problem, fingerprints, named
from lipjax.solve.priority_orders import order_of
from lipjax.sweeps.gap import measurement
from lipjax.sweeps.gap.mean_field_limit import FIXED_SEED, verdict_and_law
from lipjax.sweeps.gap.measurement import Values
from lipjax.sweeps.records import model_label, problem_of

NO_ORDER = "only a priority policy has one"
NO_LONG_RUN = "only the long-run average reward has one"
NO_MEAN_FIELD = "the mean field was left out"


def withheld(reason: str) -> Values:
    return {"forecast": np.nan, "log10_forecast": np.nan, "forecast_reason": reason}


def fields(curve: Forecast) -> list[Values]:
    """For the row of each N."""
    columns = curve.gap.tolist(), curve.log10_gap.tolist(), curve.reason.tolist()
    return [
        {"forecast": gap, "log10_forecast": log10_gap, "forecast_reason": reason}
        for gap, log10_gap, reason in zip(*columns, strict=True)
    ]


def fields_at(bandit: Bandit, policy: Policy | None, n_arms: int, sizes: Sequence[int]) -> Values:
    """For one row of a sweep. `sizes` are all its N, or none if it leaves out the mean field."""
    if bandit.has_costs:
        return withheld(NO_COSTS)
    if policy is None or policy.order is None:
        return withheld(NO_ORDER)
    if not sizes:
        return withheld(NO_MEAN_FIELD)
    return dict(_by_size(bandit, policy, tuple(sizes))[n_arms])


@lru_cache(maxsize=8)
def _by_size(bandit: Bandit, policy: Policy, sizes: tuple[int, ...]) -> dict[int, Values]:
    """All N at once, as they share the search for saddle points with one another and the law."""
    try:
        curve = verdict_and_law(bandit, policy, FIXED_SEED)[1].at(sizes)
    except LipjaxError as error:  # the problem of N whole arms may still be one that can be solved
        return dict.fromkeys(sizes, withheld(str(error)))
    return dict(zip(sizes, fields(curve), strict=True))


def labelled(result: xr.Dataset) -> xr.Dataset:
    """The result, whose forecasts say what they are wherever the dataset is shown or stored."""
    for name in {"forecast", "log10_forecast"} & result.keys():
        result[name].attrs["description"] = "an approximation, computed without simulating"
    return result


def as_row(forecast: Values, n_active: int, bound: float) -> Values:
    """A row of the engine `forecast`. What it lacks, such as errors, is left to be NaN."""
    gap, reason = float(forecast["forecast"]), str(forecast["forecast_reason"])
    return forecast | {
        "n_active": n_active,
        "engine": FORECAST,
        "bound": bound,
        "reward": bound - gap,
        "gap": gap,
        "log10_gap": forecast["log10_forecast"],
        "stopped": FORECAST,
        "warning": f"withheld: {reason.partition(':')[0]}" if math.isnan(gap) else "",
    }


def needs_order(policy: Policy | None) -> LipjaxError:
    name = policy.name if policy else named.OPTIMAL
    return LipjaxError(
        f"the engine {FORECAST!r} needs a priority policy, and {name!r} is not one. Use the engine "
        f"'auto'"
    )


@dataclass(frozen=True, eq=False)
class ForecastCell:
    """One row of a sweep on the engine `forecast`."""

    bandit: Bandit
    policy: Policy
    n_arms: int
    sizes: tuple[int, ...]  # all N of the sweep
    model_notes: tuple[str, ...] = ()

    @classmethod
    def plan(
        cls, bandit: Bandit, policy: Policy | None, n_arms: int, sizes: Sequence[int]
    ) -> "ForecastCell":
        require_two_actions(bandit, "the forecast")
        if policy is None or policy.order is None:
            raise needs_order(policy)
        cell = cls(bandit, policy, n_arms, tuple(sizes))
        order_of(cell.policy, cell.problem.relaxation)
        return cell

    @cached_property
    def problem(self) -> Problem:
        return problem_of(self.bandit, self.n_arms)

    @property
    def label(self) -> str:
        model = model_label(self.bandit.name, self.bandit.budget)
        return f"{model}, {self.policy.name}, N = {self.n_arms:,}"

    @cached_property
    def key(self) -> str:
        rule = fingerprints.of(self.policy, self.problem)
        return key_of(FORECAST, self.bandit.digest, self.policy.name, rule, self.n_arms)

    def memory(self) -> int:
        return verdict_memory(self.bandit.n_states)

    def run(self, saved: Snapshot | None) -> Work:
        yield from ()
        forecast = fields_at(self.bandit, self.policy, self.n_arms, self.sizes)
        values = as_row(forecast, self.problem.n_active, self.problem.relaxation.bound)
        notes = measurement.stored_notes(self.model_notes, self.policy.name, self.n_arms, [])
        return xr.Dataset(values, attrs=notes)
