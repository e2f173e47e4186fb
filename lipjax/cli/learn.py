import math
from functools import partial
from typing import TYPE_CHECKING, Annotated

from typer import Option

from lipjax.cli import batch, flags, output

if TYPE_CHECKING:
    import xarray as xr

    from lipjax.bandit import Bandit


def command(
    model: flags.Model,
    algorithm: Annotated[
        str, Option(help="relaxed, hard, dqn, restart, whittle or model.")
    ] = "hard",
    n: Annotated[int, flags.counted("The number of arms.")] = 100,
    budget: flags.Budget = None,
    steps: Annotated[int | None, flags.counted("By default, to suit the algorithm and N.")] = None,
    seeds: Annotated[int | None, flags.counted("Independent runs: 16, or 4 for dqn.")] = None,
    seed: flags.Seed = 0,
    tables: Annotated[str | None, Option(help="One table for each type, or each arm.")] = None,
    preset: Annotated[str, Option(help="default, or paper for its printed settings.")] = "default",
    epsilon: Annotated[float | None, Option(help="A constant rate of exploration.")] = None,
    estimate_p: Annotated[bool, Option("--estimate-p", help="restart: learn p too.")] = False,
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
    """Learn the index from transitions and rewards, without the model."""
    from lipjax.sweeps.jobs.learn.job import plan_learning

    bandit = flags.bandit(model, budget, None, order, encoding, parameters, horizon, discount)
    given = {"tables": tables, "epsilon": epsilon, "estimate_p": estimate_p}
    changes = {name: value for name, value in given.items() if value is not None}
    plan = plan_learning(bandit, algorithm, n, steps, seeds, seed, preset, **changes)
    batch.run([plan], out, workers, scheduler, partial(_show, json, bandit))


def _show(json: bool, bandit: "Bandit", found: "dict[str, xr.Dataset]") -> None:
    from lipjax.batch.plan import notes
    from lipjax.sweeps import results

    (result,) = found.values()
    if json:
        names = "exact_subsidy", "subsidy", "reward", "reward_se", "status", "lip_reward", "bound"
        document = {name: result[name].values for name in names}
        indices = [bandit.by_type(index) for index in result["index"].values]
        output.as_json({**document, "index": indices, "warnings": notes(result)})
        return
    about, frame = result.attrs, results.table(result)
    frame["error"] = result.index_error_trace.values[:, -1]
    run = f"{about['algorithm']} with N = {about['n_arms']:,} for {result.time.values[-1]:,} steps"
    output.say(f"{output.heading(bandit)}: {run}")
    output.say()
    rows = []
    for own in frame.itertuples():
        reward = output.with_error(own.reward, own.reward_se)
        rows.append([own.seed, own.status, _shown(own.subsidy), _shown(own.error), reward])
    medians = frame[["subsidy", "error", "reward"]].median()
    rows.append(["median", "", *map(_shown, medians)])
    exact_subsidy, lip_reward = result.exact_subsidy.item(), result.lip_reward.item()
    rows.append(["exact LIP", "", _shown(exact_subsidy), "", _shown(lip_reward)])
    output.table(["seed", "status", "subsidy", "index error", "reward of top M"], rows, left=2)


def _shown(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.5g}"
