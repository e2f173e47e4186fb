"""What the commands that run cells have in common: the cluster and the files."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from lipjax.cli import output, startup

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from lipjax.batch.plan import Plan
    from lipjax.meanfield import AttractorReport


def run(
    plans: "list[Plan]",
    out: Path | None,
    workers: int | None,
    scheduler: str | None,
    show: "Callable[[dict[str, xr.Dataset]], None]",
    strict: bool = True,
) -> None:
    """Run plans, then `show` and draw what there is. If `strict`, one impossible cell stops all."""
    from lipjax.batch.cluster import connect
    from lipjax.batch.execution import CellsFailed, execute

    for plan in plans if strict else ():
        plan.check(here=scheduler is None)
    startup.tidy_cache()
    failure = None
    try:
        with connect(workers, scheduler) as client:
            results = execute(plans, out, client, progress=True)
    except CellsFailed as error:
        results, failure = error.results, error
    except KeyboardInterrupt:
        kept = f" Finished work is kept in {out}, and the same command resumes." if out else ""
        output.note(f"Interrupted.{kept}")
        raise
    if results or not strict:
        show(results)
    for name, result in results.items():
        if out:
            draw(out, name, result)
            output.note(f"Wrote {out / name}.nc, .csv, .png and .pdf")
    if failure:
        raise failure


def draw(folder: Path, name: str, result: "xr.Dataset | AttractorReport") -> list[Path]:
    from lipjax.plot import figure

    return write_figure(folder, name, figure(result))


def write_figure(folder: Path, name: str, figure: "Figure") -> list[Path]:
    from lipjax.formats.files import write_bytes
    from lipjax.plot.figures import encode

    encoded = {folder / f"{name}{suffix}": data for suffix, data in encode(figure).items()}
    for path, data in encoded.items():
        write_bytes(path, data)
    return list(encoded)


def write_csv(
    folder: Path, kind: str, model: str, header: list[str], rows: Iterable[Sequence[object]]
) -> None:
    """The name ends in a hash of the contents, so a different table never replaces it."""
    from lipjax.formats import files
    from lipjax.formats.tabular import cells

    data = cells.to_csv(header, rows)
    path = folder / f"{kind}-{files.safe_name(model)}-{hashlib.sha256(data).hexdigest()[:8]}.csv"
    files.write_bytes(path, data)
    output.note(f"Wrote {path}")
