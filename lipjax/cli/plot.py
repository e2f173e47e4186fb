from pathlib import Path
from typing import Annotated

from typer import Argument

from lipjax.cli import batch, flags, output
from lipjax.errors import LipjaxError


def command(
    folder: Annotated[Path, Argument(metavar="DIR", help="A folder that --out wrote.")],
    json: flags.Json = False,
) -> None:
    """Draw the figures of stored results again, those of unfinished runs too."""
    from lipjax.sweeps import open_results

    results = {name: x for name, x in open_results(folder).items() if x.attrs["kind"] != "simulate"}
    if not results:
        raise LipjaxError(f"{folder} holds no result and no finished cell")
    paths = [str(path) for name, x in results.items() for path in batch.draw(folder, name, x)]
    if json:
        output.as_json({"files": paths})
    else:
        for path in paths:
            output.say(path)
