from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from lipjax.cli import batch, flags, output, startup
from lipjax.errors import LipjaxError

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr

    from lipjax.bandit import Bandit
    from lipjax.meanfield import AttractorReport

_ANSWERS = {True: "yes", False: "no", None: "not known"}
_KINDS = {1: "a fixed point", None: "no confirmed attractor"}


def command(
    model: flags.Model,
    policy: Annotated[str, Option(help="lip, whittle, myopic or random.")] = "lip",
    budget: flags.Budget = None,
    at_most: flags.AtMost = None,
    scan: Annotated[
        bool, Option("--scan", help="Try budgets 0.02, 0.04 and so on to 0.98.")
    ] = False,
    budgets: Annotated[str | None, Option(help="Try these budgets, such as 0.3,0.4.")] = None,
    seed: flags.Seed = 0,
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
    """Decide whether the mean-field map converges to one point from every start."""
    from lipjax import check_attractor, relax
    from lipjax.bandit import require_long_run
    from lipjax.meanfield.attractors.verdict import SCAN, field_of
    from lipjax.policies import get

    def load(share: float | None) -> "Bandit":
        bandit = flags.bandit(model, share, at_most, order, encoding, parameters, horizon, discount)
        return require_long_run(bandit, "the attractor")

    if scan or budgets:
        from lipjax.sweeps.jobs.attractor import plan_verdicts

        if budget is not None:
            raise LipjaxError("give one --budget or a scan over budgets, not both")
        shares = flags.items(budgets, "--budgets", flags.share) if budgets else SCAN
        bandits = [load(share) for share in shares]
        field_of(relax(bandits[0]), get(policy))  # refuses a policy that has no order
        plan = plan_verdicts(bandits, [get(policy)], seed)
        batch.run([plan], out, workers, scheduler, partial(_show_scan, json))
        return
    startup.tidy_cache()
    report = check_attractor(load(budget), policy, seed=seed)
    if json:
        keys = "verdict", "evidence", "reaches_bound", "bound", "spectral_radius", "degenerate"
        document = {key: getattr(report, key) for key in (*keys, "fixed_point")}
        found = [a._replace(points=a.points[: a.period or 1])._asdict() for a in report.attractors]
        output.as_json(document | {"attractors": found})
    else:
        _show(report)
    if out:
        _store(report, seed, out)


def _point(mu: "np.ndarray") -> str:
    more = f", … ({len(mu):,} states)" if len(mu) > 10 else ""
    return "(" + ", ".join(f"{x:.6g}" for x in mu[:10].round(9)) + more + ")"


def _show(report: "AttractorReport") -> None:
    output.say(f"{output.heading(report.bandit)}, {report.policy.name}: {report.verdict}")
    output.say(report.evidence)
    output.say()
    output.say(f"reaches the bound  {_ANSWERS[report.reaches_bound]} (it is {report.bound:.8g})")
    if report.fixed_point is not None:
        kind = "degenerate: pieces of the map meet there" if report.degenerate else "not degenerate"
        output.say(f"fixed point        {_point(report.fixed_point)}, {kind}")
        output.say(f"spectral radius    {report.spectral_radius:.6g}")
    for a in report.attractors:
        kind = _KINDS.get(a.period, f"a cycle of period {a.period}")
        output.say()
        output.say(f"{a.share:.1%} of starts reach {kind}, with reward {a.reward:.8g}")
        if report.verdict in ("fails", "undecided"):
            output.say(f"  from  {_point(a.start)}")
            for mu in a.points[: min(a.period or 1, 8)]:
                output.say(f"  to    {_point(mu)}")


def _show_scan(json: bool, found: "dict[str, xr.Dataset]") -> None:
    from lipjax.sweeps import table

    (result,) = found.values()
    rows = table(result).drop(columns=["model", "arm"]).to_dict("records")
    for row in rows:
        row["reaches_bound"] = {1: True, 0: False}.get(row["reaches_bound"])
        row["degenerate"] = bool(row["degenerate"])
    if json:
        output.as_json({"rows": rows})
        return
    header = "budget", "verdict", "reaches the bound", "spectral radius", "bound", "worst limit"
    numbers = "spectral_radius", "bound", "worst_reward"
    cells = (
        [
            f"{r['budget']:g}",
            r["verdict"],
            _ANSWERS[r["reaches_bound"]],
            *(f"{r[k]:.6g}" for k in numbers),
        ]
        for r in rows
    )
    output.table(header, cells, left=3)


def _store(report: "AttractorReport", seed: int, out: Path) -> None:
    from lipjax.batch.store import Store
    from lipjax.sweeps.jobs.attractor import cases, plan_verdicts

    plan = plan_verdicts([report.bandit], [report.policy], seed)
    store, cell = Store(out), cases([report])
    store.begin(plan)
    store.put_cell(plan.cells[0].key, cell)
    if (result := plan.job.assemble(plan.about, [cell])) is not None:
        store.publish(plan, result)
    batch.draw(out, f"{plan.name}-orbits", report)
    output.note(f"Wrote {out / plan.name}.nc, .csv, -orbits.png and -orbits.pdf")
