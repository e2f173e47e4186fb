from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from lipjax.cli import batch, flags, output
from lipjax.errors import LipjaxError

if TYPE_CHECKING:
    import xarray as xr


def command(
    study: Annotated[Path, Argument(metavar="STUDY", help="A study's TOML file.")],
    out: flags.Out = None,
    dry_run: Annotated[bool, Option("--dry-run", help="List the cells and their memory.")] = False,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    json: flags.Json = False,
) -> None:
    """Run a study's grids of sweeps, learning runs and surveys. The same command resumes."""
    from lipjax.machine import in_units
    from lipjax.sweeps.jobs import study as studies
    from lipjax.sweeps.records import criterion_of

    if dry_run:
        cells = studies.dry_run(study, out).to_dict("records")
        if json:
            output.as_json({"cells": cells})
            return
        sizes = ["-" if "refused" in c["status"] else in_units(c["bytes"]) for c in cells]
        rows = ([c["cell"], size, c["status"]] for c, size in zip(cells, sizes, strict=True))
        output.table(["cell", "memory", "status"], rows, left=3)
        return
    plans = studies.plan_study(study)
    if out is None:
        raise LipjaxError("a study needs --out DIR to keep its results in, or else --dry-run")

    def show(results: "dict[str, xr.Dataset]") -> None:
        rows = [
            {"name": name}
            | {key: result.attrs.get(key) for key in ("kind", "model", "budget", "missing_cells")}
            for name, result in results.items()
        ]
        header = ["result", "kind", "model", "budget", "missing cells"]
        criteria = [criterion_of(result.attrs) for result in results.values()]
        if not all(criterion.long_run for criterion in criteria):
            header += ["horizon", "discount"]
            rows = [row | own._asdict() for row, own in zip(rows, criteria, strict=True)]
        if json:
            output.as_json({"results": rows})
        else:
            output.table(header, (list(map(_shown, row.values())) for row in rows), left=3)

    batch.run(plans, out, workers, scheduler, show, strict=False)


def _shown(value: object) -> object:
    if value is None:
        return "-"
    return f"{value:g}" if isinstance(value, float) else value
