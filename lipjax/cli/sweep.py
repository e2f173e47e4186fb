import math
from functools import partial
from typing import TYPE_CHECKING, Annotated, Protocol

from typer import Option

from lipjax.cli import batch, flags, output

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from lipjax.bandit import Bandit

_SMALLEST_POWER = -290  # of ten: the error of a smaller gap may not fit a float64
APPROXIMATE = "The forecast (≈) is an approximation, computed without simulating."
N_ARMS = "10,100,1000,1e4"

# A survey takes these flags too.
Sizes = Annotated[str, Option(help="Numbers of arms.")]
Policies = Annotated[
    str,
    Option(help="Any of lip, whittle, myopic, random, ftva, id, lp-update, lookahead, optimal."),
]
Engine = Annotated[
    str, Option(help="auto, arms, counts, exact, tilted, or forecast, which only approximates.")
]
Steps = Annotated[int | None, flags.counted("Steps counted, after the burn-in.")]
BurnIn = Annotated[int | None, flags.counted("Steps left out. Both suit the model.")]
Seeds = Annotated[int, flags.counted("Independent replicates.")]
Rtol = Annotated[
    float | None, Option(help="Run until the gap's standard error is this share of it.")
]
MaxSteps = Annotated[int | None, flags.counted("The cap on steps under --rtol.")]
Start = Annotated[
    str,
    Option(help="stationary (for episodes, the model's own start), uniform, or a state's label."),
]
MeanField = Annotated[bool, Option(help="Add each policy's verdict, limit and forecast.")]


class _Row(Protocol):
    """What is printed of a row of the result's table."""

    policy: str
    n_arms: int
    n_active: int
    engine: str
    bound: float
    reward: float
    reward_se: float
    gap: float
    gap_se: float
    gap_upper: float
    log10_gap: float
    log10_gap_se: float
    log10_forecast: float
    seeds: int
    steps: int
    stopped: str
    warning: str


def command(
    model: flags.Model,
    n: Sizes = N_ARMS,
    policy: Policies = "lip",
    budget: flags.Budget = None,
    at_most: flags.AtMost = None,
    horizon: flags.Horizon = None,
    discount: flags.Discount = None,
    engine: Engine = "auto",
    steps: Steps = None,
    burn_in: BurnIn = None,
    seeds: Seeds = 32,
    seed: flags.Seed = 0,
    rtol: Rtol = None,
    max_steps: MaxSteps = None,
    start: Start = "stationary",
    mean_field: MeanField = True,
    parameters: flags.Parameters = None,
    order: flags.Order = None,
    encoding: flags.Encoding = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    out: flags.Out = None,
    json: flags.Json = False,
) -> None:
    """Measure each policy's gap to the bound as the number of arms N grows."""
    sizes, policies = flags.items(n, "--n", flags.count), flags.items(policy, "--policy", str)
    bandit = flags.bandit(model, budget, at_most, order, encoding, parameters, horizon, discount)

    from lipjax.sweeps.gap.options import Options
    from lipjax.sweeps.jobs.sweep import plan_sweep

    options = Options(engine, steps, burn_in, seeds, seed, rtol, max_steps, start)
    plan = plan_sweep(bandit, policies, sizes, options, mean_field)
    batch.run([plan], out, workers, scheduler, partial(_show, json, bandit, rtol))


def _show(json: bool, bandit: "Bandit", rtol: float | None, found: "dict[str, xr.Dataset]") -> None:
    from lipjax.batch.plan import notes
    from lipjax.sweeps import results, summaries

    (result,) = found.values()
    by_policy = [name for name, values in result.items() if values.dims == ("policy",)]
    frame = results.table(result)
    if json:
        rows = frame.drop(columns=by_policy).to_dict("records")
        limits = frame[["policy", *by_policy]].drop_duplicates("policy").to_dict("records")
        rows, limits = ([without_blanks(own) for own in part] for part in (rows, limits))
        output.as_json({"rows": rows, "policies": limits, "warnings": notes(result)})
        return
    unit = "Per" if bandit.discount is None else "Weighted means per"
    output.say(f"{output.heading(bandit)}. {unit} arm and step{errors_text(frame)}.")
    if has_forecasts(frame):
        output.say(APPROXIMATE)
    has_unspent = "gap_unspent" in frame and frame.gap_unspent.notna().any()
    if has_unspent:
        output.say("`unspent` is the share of the gap that is budget left unspent.")
    output.say()
    rows = list(frame.itertuples())
    columns = {
        "policy": [row.policy for row in rows],
        "N": [f"{row.n_arms:,}" for row in rows],
        **({} if bandit.has_costs else {"M": [f"{row.n_active:,}" for row in rows]}),
        "engine": [row.engine for row in rows],
        "bound": [f"{row.bound:.8g}" for row in rows],
        "reward": [_reward_text(row) for row in rows],
        **gap_columns(frame),
    }
    if has_unspent:
        shares = frame.gap_unspent / frame.gap
        columns["unspent"] = ["-" if math.isnan(own) else f"{own:.0%}" for own in shares]
    if is_measured(frame):
        replicates = "seeds" if bandit.criterion.long_run else "episodes"
        columns[f"{replicates} × steps"] = [_work_text(row, rtol) for row in rows]
    if frame.warning.any():
        columns["warning"] = list(frame.warning)
    output.table(list(columns), zip(*columns.values(), strict=True))
    if "degenerate" in result:
        output.say()
        output.say(f"{summaries.degeneracy(result)}.")
    for name in frame.policy.unique():
        if sentences := summaries.summary(result.sel(policy=name)):
            output.say()
            for sentence in sentences:
                output.say(f"{name}: {sentence}.")
    if advice := summaries.advice(result):
        output.say()
        output.say(f"{advice}.")


def without_blanks(record: dict[str, object]) -> dict[str, object]:
    """Text that does not apply is null."""
    return {key: None if value == "" else value for key, value in record.items()}


def is_measured(frame: "pd.DataFrame") -> bool:
    return not (frame.engine == "forecast").any()


def has_forecasts(frame: "pd.DataFrame") -> bool:
    """Cells that an earlier release stored have no such column."""
    return "forecast" in frame and bool(frame.forecast.notna().any())


def errors_text(frame: "pd.DataFrame") -> str:
    return ", ± one standard error" if is_measured(frame) else ""


def gap_columns(frame: "pd.DataFrame") -> dict[str, list[str]]:
    """The gap, and the forecast unless that is the gap."""
    rows = list(frame.itertuples())
    columns = {"gap": [_gap_text(row) for row in rows]}
    if is_measured(frame) and has_forecasts(frame):
        columns["forecast"] = [_forecast_text(row) for row in rows]
    return columns


def _work_text(row: "_Row", rtol: float | None) -> str:
    why = {"rtol": " (rtol met)" if rtol else " (1% met)", "cap": " (cap)"}.get(row.stopped, "")
    return f"{row.seeds} × {row.steps:,}{why}" if row.seeds else "-"


def _reward_text(row: "_Row") -> str:
    if row.engine != "forecast" or math.isnan(row.reward):
        return output.with_error(row.reward, row.reward_se)
    to_the_gaps_digits = output.with_error(row.reward, max(row.gap / 10, abs(row.reward) * 1e-7))
    return f"≈ {to_the_gaps_digits.partition(' ±')[0]}"


def _forecast_text(row: "_Row") -> str:
    if math.isnan(row.log10_forecast):
        return "-"
    return "≈ 0" if row.log10_forecast == -math.inf else f"≈ {_from_log10(row.log10_forecast)}"


def _gap_text(row: "_Row") -> str:
    if row.stopped == "failed":
        return "failed"
    if row.engine == "forecast":
        return _forecast_text(row)
    if math.isnan(row.gap):
        if math.isnan(row.gap_upper):
            return "unknown"
        return f"{'' if row.warning else 'below resolution, '}< {row.gap_upper:.1e}"
    if not -math.inf < row.log10_gap < _SMALLEST_POWER:
        return output.with_error(row.gap, row.gap_se)
    text, error = _from_log10(row.log10_gap), row.log10_gap_se * math.log(10)
    return f"{text} ± {error:.1%}" if error > 0 else text


def _from_log10(log10_gap: float) -> str:
    """Three digits of a number that no float64 may hold."""
    mantissa, carried = f"{10 ** (log10_gap % 1):.2e}".split("e")
    return f"{mantissa}e{math.floor(log10_gap) + int(carried):+03d}"
