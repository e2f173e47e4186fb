import math
from functools import partial
from typing import TYPE_CHECKING, Annotated, Protocol

from typer import Option

from lipjax.cli import batch, flags, output

if TYPE_CHECKING:
    import xarray as xr

    from lipjax.bandit import Bandit

_SMALLEST_POWER = -290  # of ten: the error of a smaller gap may not fit a float64
N_ARMS = "10,100,1000,1e4"

# A survey takes these flags too.
Sizes = Annotated[str, Option(help="Numbers of arms.")]
Policies = Annotated[
    str, Option(help="Any of lip, whittle, myopic, random, ftva, id, lp-update, optimal.")
]
Engine = Annotated[str, Option(help="auto, arms, counts, exact or tilted.")]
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
MeanField = Annotated[bool, Option(help="Add each policy's verdict and limit.")]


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
    output.say(f"{output.heading(bandit)}. {unit} arm and step, ± one standard error.")
    output.say()
    header = ["policy", "N", "M", "engine", "bound", "reward", "gap"]
    header.append("seeds × steps" if bandit.criterion.long_run else "episodes × steps")
    lines = [_cells(row, rtol) for row in frame.itertuples()]
    if (frame.warning != "").any():
        header.append("warning")
        lines = [[*line, warning] for line, warning in zip(lines, frame.warning, strict=True)]
    output.table(header, lines)
    if not bandit.criterion.long_run:
        output.say()
        output.say(f"{summaries.degeneracy(result)}.")
    for name in frame.policy.unique():
        if sentences := summaries.summary(result.sel(policy=name)):
            output.say()
            for sentence in sentences:
                output.say(f"{name}: {sentence}.")


def without_blanks(record: dict[str, object]) -> dict[str, object]:
    """Text that does not apply is null."""
    return {key: None if value == "" else value for key, value in record.items()}


def _cells(row: "_Row", rtol: float | None) -> list[str]:
    why = {"rtol": " (rtol met)" if rtol else " (1% met)", "cap": " (cap)"}.get(row.stopped, "")
    work = f"{row.seeds} × {row.steps:,}{why}" if row.seeds else "-"
    reward = output.with_error(row.reward, row.reward_se)
    sizes = f"{row.n_arms:,}", f"{row.n_active:,}"
    return [row.policy, *sizes, row.engine, f"{row.bound:.8g}", reward, gap_text(row), work]


def gap_text(row: "_Row") -> str:
    if math.isnan(row.gap):
        if math.isnan(row.gap_upper):
            return "unknown"
        return f"{'' if row.warning else 'below resolution, '}< {row.gap_upper:.1e}"
    if not -math.inf < row.log10_gap < _SMALLEST_POWER:
        return output.with_error(row.gap, row.gap_se)
    exponent = math.floor(row.log10_gap)
    text = f"{10 ** (row.log10_gap - exponent):.2f}e{exponent}"
    error = row.log10_gap_se * math.log(10)
    return f"{text} ± {error:.1%}" if error > 0 else text
