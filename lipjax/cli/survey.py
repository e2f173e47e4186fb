import math
from functools import partial
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from lipjax.cli import batch, flags, output, sweep
from lipjax.errors import LipjaxError

if TYPE_CHECKING:
    import xarray as xr

RANDOM_BUDGET = 0.5
_MOST_ROWS = 60  # that are printed one by one


def command(
    models: Annotated[
        list[str] | None, Argument(metavar="MODEL", help="Built-in names or files.")
    ] = None,
    budgets: Annotated[str | None, Option(help="Try each model at these, such as 0.3,0.4.")] = None,
    random: Annotated[int | None, flags.counted("Add so many random arms, one a model.")] = None,
    states: Annotated[int, flags.counted("The states of each random arm.")] = 5,
    concentration: Annotated[
        float, Option(help="Of their rows: 1 is uniform, and less is sparser.")
    ] = 1.0,
    n: sweep.Sizes = sweep.N_ARMS,
    policy: sweep.Policies = "lip",
    budget: flags.Budget = None,
    at_most: flags.AtMost = None,
    engine: sweep.Engine = "auto",
    steps: sweep.Steps = None,
    burn_in: sweep.BurnIn = None,
    seeds: sweep.Seeds = 32,
    seed: flags.Seed = 0,
    rtol: sweep.Rtol = None,
    max_steps: sweep.MaxSteps = None,
    start: sweep.Start = "stationary",
    mean_field: sweep.MeanField = True,
    horizon: flags.NoHorizon = None,
    discount: flags.NoDiscount = None,
    parameters: flags.Parameters = None,
    order: flags.Order = None,
    encoding: flags.Encoding = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    out: flags.Out = None,
    json: flags.Json = False,
) -> None:
    """Sweep many models or budgets at once: one table of verdicts, laws and gaps."""
    if not models and random is None:
        raise LipjaxError("name at least one MODEL, or ask for random arms with --random COUNT")
    if budgets is not None and budget is not None:
        raise LipjaxError("give one --budget or a list of --budgets, not both")
    if random is not None and (horizon, discount) != (None, None):
        raise LipjaxError("a survey is for the long-run average reward only")
    sizes, policies = flags.items(n, "--n", flags.count), flags.items(policy, "--policy", str)
    shares = [budget] if budgets is None else [*flags.items(budgets, "--budgets", flags.share)]
    bandits = [
        flags.bandit(model, share, at_most, order, encoding, parameters, horizon, discount)
        for model in models or ()
        for share in shares
    ]

    from lipjax.sweeps.gap.options import Options
    from lipjax.sweeps.jobs.attractor import RandomArms
    from lipjax.sweeps.jobs.survey import plan_survey

    families = [
        RandomArms.of(
            random, states, concentration, RANDOM_BUDGET if share is None else share, bool(at_most)
        )
        for share in shares
        if random is not None
    ]
    options = Options(engine, steps, burn_in, seeds, seed, rtol, max_steps, start)
    plan = plan_survey(bandits, families, policies, sizes, options, mean_field)
    batch.run([plan], out, workers, scheduler, partial(_show, json))


def _show(json: bool, found: "dict[str, xr.Dataset]") -> None:
    from lipjax.batch.plan import notes
    from lipjax.sweeps import table
    from lipjax.sweeps.records import budget_text

    (result,) = found.values()
    frame = table(result)
    if json:
        rows = [sweep.without_blanks(row) for row in frame.to_dict("records")]
        output.as_json({"rows": rows, "warnings": notes(result)})
        return
    shown = frame.head(_MOST_ROWS)
    output.say(f"Gaps are per arm and step{sweep.errors_text(frame)}.")
    if sweep.has_forecasts(shown):
        output.say(sweep.APPROXIMATE)
    output.say()
    columns = {
        "model": list(shown.model),
        "budget": [budget_text(budget) for budget in shown.budget],
        "policy": list(shown.policy),
        "verdict": [verdict or "-" for verdict in shown.verdict],
        "law": [law or "-" for law in shown.law],
        "rate": ["-" if math.isnan(rate) else f"{rate:.4g}" for rate in shown.law_rate],
        "N": [f"{n_arms:,}" for n_arms in shown.n_arms],
        **sweep.gap_columns(shown),
    }
    if shown.warning.any():
        columns["warning"] = list(shown.warning)
    output.table(list(columns), zip(*columns.values(), strict=True), left=5)
    if len(frame) > _MOST_ROWS:
        output.say(f"… and {len(frame) - _MOST_ROWS:,} more rows. Use --json or --out for all.")
        output.say()
        cases = frame[frame.n_arms == frame.n_arms.iloc[0]].replace({"verdict": "", "law": ""}, "-")
        tally = cases.groupby(["policy", "verdict", "law"]).size().reset_index()
        output.table(["policy", "verdict", "law", "models"], tally.to_numpy(object), left=3)
