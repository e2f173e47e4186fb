"""Run plans, in this process or on a Dask cluster, storing each cell as soon as it is finished."""

import os
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import xarray as xr

from lipjax.batch.cluster import Dispatcher
from lipjax.batch.plan import Cell, Plan, Refused, Snapshot, notes, stem
from lipjax.batch.progress import Reporter, announce
from lipjax.batch.stages import Outcome, Unfinished, checkpoint_seconds, stages
from lipjax.batch.store import Store
from lipjax.errors import LipjaxError, warn
from lipjax.formats.files import WriteError

if TYPE_CHECKING:
    from distributed import Client

Folder = str | os.PathLike[str]


class CellsFailed(LipjaxError):
    """Some cells failed and the others were finished. `results` holds what there is, by name."""

    exit_code = 1
    results: dict[str, xr.Dataset]


class _Batch:
    def __init__(self, store: Store | None, reporter: Reporter) -> None:
        self.store, self.reporter, self.seconds = store, reporter, checkpoint_seconds()
        self.done: dict[str, xr.Dataset] = {}
        self.failures: list[str] = []

    def saved(self, cell: Cell) -> Snapshot | None:
        return self.store.checkpoint(cell.key) if self.store else None

    def take(self, cell: Cell, outcome: Outcome | BaseException) -> None:
        if isinstance(outcome, BaseException):
            kind = "" if isinstance(outcome, LipjaxError) else f"{type(outcome).__name__}: "
            self.failures.append(f"{cell.label}: {kind}{outcome}")
            self.reporter.finished(cell.label, "failed")
        elif isinstance(outcome, Unfinished):
            self.reporter.working(cell.label, outcome.done)
            if self.store:
                self.store.put_checkpoint(cell.key, outcome.snapshot)
        else:
            if self.store:
                self.store.put_cell(cell.key, outcome)
            self.done[cell.key] = outcome
            self.reporter.finished(cell.label, "done")

    def run_here(self, cell: Cell) -> None:
        tick = partial(self.reporter.working, cell.label)
        try:
            tick(0)
            for outcome in stages(cell, self.saved(cell), self.seconds, tick):
                self.take(cell, outcome)
        except (WriteError, FloatingPointError):  # the latter is `jax.debug_nans` at work
            raise
        except Exception as error:  # one cell must not cost the others
            self.take(cell, error)

    def run_on(self, client: "Client", cells: list[Cell]) -> None:
        dispatcher = Dispatcher(client, self.seconds)
        try:
            for cell in cells:
                if isinstance(cell, Refused):
                    self.run_here(cell)
                else:
                    dispatcher.submit(cell, self.saved(cell))
            for cell, outcome in dispatcher.outcomes():
                self.take(cell, outcome)
                if isinstance(outcome, Unfinished):
                    dispatcher.submit(cell, outcome.snapshot)
        finally:
            dispatcher.cancel()


def execute(
    plans: Sequence[Plan],
    out: Folder | None = None,
    client: "Client | None" = None,
    progress: bool | None = None,
) -> dict[str, xr.Dataset]:
    """Each plan's result by its name. Cells that `out` already holds are not computed again."""
    store = None if out is None else Store(out)
    cells = {cell.key: cell for plan in plans for cell in plan.cells}
    if store:
        for plan in plans:
            store.begin(plan)
    with Reporter(len(cells), progress) as reporter:
        batch = _Batch(store, reporter)
        for key, cell in cells.items():
            if store and (stored := store.cell(key)) is not None:
                batch.done[key] = stored
                reporter.finished(cell.label, "already stored")
        todo = [cell for key, cell in cells.items() if key not in batch.done]
        announce(todo)
        if client is not None:
            batch.run_on(client, todo)
        else:
            for cell in todo:
                batch.run_here(cell)
    found = {}
    for plan in plans:
        result = plan.job.assemble(plan.about, [batch.done.get(cell.key) for cell in plan.cells])
        if result is not None:
            found[stem(plan.name, result)] = result
            if store:
                store.publish(plan, result)
            for note in notes(result):
                warn(f"{plan.name}: {note}" if len(plans) > 1 else note)
    if batch.failures:
        error = CellsFailed(
            f"{len(batch.failures)} of {len(cells)} cells failed. " + " | ".join(batch.failures)
        )
        error.results = found
        raise error
    return found


def execute_one(
    plan: Plan, out: Folder | None, client: "Client | None", progress: bool | None
) -> xr.Dataset:
    """One plan's whole result. A cell that cannot run stops it before it starts."""
    plan.check(here=client is None)
    return execute([plan], out, client, progress)[plan.name]
