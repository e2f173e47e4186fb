import math
from functools import partial
from typing import Annotated, Any

from typer import Option

from lipjax.cli import batch, flags, output

_STOPPED = {"rtol": " (rtol met)", "cap": " (cap)"}


def command(
    model: flags.Model,
    n: Annotated[str, Option(help="Numbers of arms.")] = "10,100,1000,1e4",
    policy: Annotated[
        str, Option(help="Any of lip, whittle, myopic, random, ftva, id, lp-update, optimal.")
    ] = "lip",
    budget: flags.Budget = None,
    at_most: flags.AtMost = None,
    engine: Annotated[str, Option(help="auto, arms, counts or exact.")] = "auto",
    steps: Annotated[int | None, flags.counted("Steps counted, after the burn-in.")] = None,
    burn_in: Annotated[int | None, flags.counted("Steps left out. Both suit the model.")] = None,
    seeds: Annotated[int, flags.counted("Independent replicates.")] = 32,
    seed: flags.Seed = 0,
    rtol: Annotated[
        float | None, Option(help="Run until the gap's standard error is this share of it.")
    ] = None,
    max_steps: Annotated[int | None, flags.counted("The cap on steps under --rtol.")] = None,
    start: Annotated[str, Option(help="stationary, uniform, or a state's label.")] = "stationary",
    mean_field: Annotated[bool, Option(help="Add each policy's verdict and limit.")] = True,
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
    bandit = flags.bandit(model, budget, at_most, order, encoding, parameters)

    from lipjax.sweeps.options import Options
    from lipjax.sweeps.sweeping import plan_sweep

    options = Options(engine, steps, burn_in, seeds, seed, rtol, max_steps, start)
    plan = plan_sweep(bandit, policies, sizes, options, mean_field)
    batch.run([plan], out, workers, scheduler, partial(_show, json, bandit))


def _show(json: bool, bandit: Any, found: dict[str, Any]) -> None:
    from lipjax.batch.plan import notes
    from lipjax.estimates.fits import Fit
    from lipjax.sweeps import results

    (result,) = found.values()
    by_policy = ["verdict", "mean_field_reward", "mean_field_gap", "fit", "fit_rate"]
    frame = results.table(result)
    rows = frame.drop(columns=by_policy).to_dict("records")
    limits = frame[["policy", *by_policy]].drop_duplicates("policy").to_dict("records")
    if json:
        policies = [limit | {"verdict": limit["verdict"] or None} for limit in limits]
        output.as_json({"rows": rows, "policies": policies, "warnings": notes(result)})
        return
    output.say(f"{output.heading(bandit)}. Per arm and step, ± one standard error.")
    output.say()
    header = "policy", "N", "M", "engine", "bound", "reward", "gap", "seeds × steps"
    output.table(header, map(_cells, rows))
    for limit in limits:
        name, fit = limit["policy"], Fit(limit["fit"], limit["fit_rate"])
        if limit["verdict"] or result.n_arms.size > 2:
            output.say()
        if limit["verdict"]:
            gap = limit["mean_field_gap"]
            short = "the bound" if gap == 0 else f"{gap:.4g} short of the bound"
            output.say(f"{name}: global attractor: {limit['verdict']}.")
            output.say(
                f"{name}: the mean-field reward is {limit['mean_field_reward']:.8g}, {short}."
            )
        if result.n_arms.size > 2:
            output.say(f"{name}: over the largest N measured, the gap {fit}.")


def _cells(row: dict[str, Any]) -> list[str]:
    gap = output.with_error(row["gap"], row["gap_se"])
    if math.isnan(row["gap"]):
        gap = f"below resolution, < {row['gap_upper']:.1e}"
    work = f"{row['seeds']} × {row['steps']:,}{_STOPPED.get(row['stopped'], '')}"
    sizes = f"{row['n_arms']:,}", f"{row['n_active']:,}"
    values = f"{row['bound']:.8g}", output.with_error(row["reward"], row["reward_se"]), gap
    return [row["policy"], *sizes, row["engine"], *values, work if row["seeds"] else "-"]
