import gc
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lipjax.cli import batch, flags, output


@contextmanager
def collector_paused() -> Iterator[None]:
    """A large cohort is many objects and no garbage, which Python would search again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()  # or it would search them all now, and once more at exit
        if was_on:
            gc.enable()


@collector_paused()
def command(
    model: flags.Model,
    states: Annotated[Path, Argument(metavar="STATES", help="Today's table of id and state.")],
    active: Annotated[int | None, flags.counted("How many arms to activate, M.")] = None,
    budget: flags.Budget = None,
    at_most: flags.AtMost = None,
    horizon: flags.Horizon = None,
    discount: flags.Discount = None,
    policy: Annotated[str, Option(help="lip, whittle, myopic, random or lookahead.")] = "lip",
    seed: flags.Seed = 0,
    parameters: flags.Parameters = None,
    order: flags.Order = None,
    encoding: flags.Encoding = None,
    out: flags.Out = None,
    json: flags.Json = False,
) -> None:
    """List the arms of a cohort to activate now, and with costs the action of each."""
    from lipjax import schedule
    from lipjax.formats.models.parameters import parse

    options = {"budget": budget, "at_most": at_most, "order": order, "encoding": encoding}
    options |= {"horizon": horizon, "discount": discount}
    chosen = schedule(
        model, states, active, policy, seed=seed, **options, **parse(parameters or [])
    )
    criterion = chosen.attrs.get("criterion")
    rows = chosen.to_numpy(object)
    if json:
        listed = {key: chosen[key].tolist() for key in ("action", "index") if key in chosen}
        output.as_json({"active": chosen["id"].tolist(), **listed})
    else:
        if criterion:
            output.note(f"The index is for {criterion}, with today as step 0.")
        shown = ([*row[:-1], f"{row[-1]:.6g}"] for row in rows)
        output.table(list(chosen.columns), shown, left=len(chosen.columns) - 1)
    if out:
        stem = f"{states.stem} {criterion}" if criterion else states.stem
        batch.write_csv(out, "schedule", stem, list(chosen.columns), rows)
