"""Run plans, in this process or on a Dask cluster, storing each cell as soon as it is finished.

A worker computes a cell for a while and hands back its result or a snapshot. Only this process
writes, so workers need no shared disk, and a worker's death costs at most that while.
"""

import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import xarray as xr

from lipjax.errors import LipjaxError, require, warn, whole
from lipjax.formats.files import WriteError
from lipjax.sweeps import results
from lipjax.sweeps.plan import Cell, Plan, Snapshot
from lipjax.sweeps.progress import Reporter
from lipjax.sweeps.store import Store

CHECKPOINT_SECONDS = 30.0


class CellsFailed(LipjaxError):
    """Some cells failed and the others were finished. `results` holds what there is, by name."""

    exit_code = 1
    results: dict[str, xr.Dataset]


class Unfinished(NamedTuple):
    done: float
    snapshot: Snapshot


def _checkpoint_seconds() -> float:
    text = os.environ.get("LIPJAX_CHECKPOINT_SECONDS", CHECKPOINT_SECONDS)
    try:
        return float(text)
    except ValueError:
        raise LipjaxError(f"LIPJAX_CHECKPOINT_SECONDS must be a number, not {text!r}") from None


def _stages(
    cell: Cell, saved: Snapshot | None, seconds: float, tick: Callable[[float], None]
) -> Iterator[Unfinished | xr.Dataset]:
    """A snapshot every `seconds`, and at last the result."""
    work, last = cell.run(saved), None
    while True:
        try:
            pause = next(work)
        except StopIteration as end:
            yield end.value
            return
        tick(pause.done)
        last = last or time.monotonic()  # set-up and compilation do not count
        if time.monotonic() - last > seconds:
            yield Unfinished(pause.done, pause.snapshot())
            last = time.monotonic()


def _on_worker(cell: Cell, saved: Snapshot | None, seconds: float) -> Unfinished | xr.Dataset:
    return next(_stages(cell, saved, seconds, lambda done: None))


class _Batch:
    def __init__(self, store: Store | None, reporter: Reporter) -> None:
        self.store, self.reporter, self.seconds = store, reporter, _checkpoint_seconds()
        self.done: dict[str, xr.Dataset] = {}
        self.failures: list[str] = []

    def saved(self, cell: Cell) -> Snapshot | None:
        return self.store.checkpoint(cell.key) if self.store else None

    def take(self, cell: Cell, outcome: Unfinished | xr.Dataset) -> None:
        if isinstance(outcome, Unfinished):
            self.reporter.working(cell.label, outcome.done)
            if self.store:
                self.store.put_checkpoint(cell.key, outcome.snapshot)
            return
        if self.store:
            self.store.put_cell(cell.key, outcome)
        self.done[cell.key] = outcome
        self.reporter.finished(cell.label, "done")

    def fail(self, cell: Cell, error: BaseException) -> None:
        kind = "" if isinstance(error, LipjaxError) else f"{type(error).__name__}: "
        self.failures.append(f"{cell.label}: {kind}{error}")
        self.reporter.finished(cell.label, "failed")

    def run_here(self, cell: Cell) -> None:
        def tick(done: float) -> None:
            self.reporter.working(cell.label, done)

        try:
            tick(0)
            for outcome in _stages(cell, self.saved(cell), self.seconds, tick):
                self.take(cell, outcome)
        except WriteError:
            raise
        except Exception as error:  # one cell must not cost the others
            self.fail(cell, error)

    def run_on(self, client: Any, cells: list[Cell]) -> None:
        waiting = require("distributed", "cluster", "running on a cluster").as_completed(
            loop=client.loop
        )
        owners = {}

        def submit(cell: Cell, saved: Snapshot | None) -> None:
            # In a closure, the arguments reach the worker as they are, not rebuilt by Dask.
            seconds = self.seconds
            future = client.submit(lambda: _on_worker(cell, saved, seconds), pure=False)
            owners[future] = cell
            waiting.add(future)

        try:
            for cell in cells:
                submit(cell, self.saved(cell))
            for future in waiting:
                cell = owners.pop(future)
                try:
                    outcome = future.result()
                except Exception as error:
                    self.fail(cell, error)
                    continue
                self.take(cell, outcome)
                if isinstance(outcome, Unfinished):
                    submit(cell, outcome.snapshot)
        finally:
            if owners and client.status == "running":
                client.cancel(list(owners))


def execute(
    plans: list[Plan],
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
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
        if client is not None:
            batch.run_on(client, todo)
        else:
            for cell in todo:
                batch.run_here(cell)
    found = {}
    for plan in plans:
        result = results.assemble(plan.about, [batch.done.get(cell.key) for cell in plan.cells])
        if result is not None:
            found[plan.name + "-partial" * bool(result.attrs["missing_cells"])] = result
            if store:
                store.publish(plan.name, result)
            for note in results.notes(result):
                warn(f"{plan.name}: {note}" if len(plans) > 1 else note)
    if batch.failures:
        error = CellsFailed(
            f"{len(batch.failures)} of {len(cells)} cells failed. " + " | ".join(batch.failures)
        )
        error.results = found
        raise error
    return found


@contextmanager
def cluster(workers: int | None = None, scheduler: str | None = None) -> Iterator[Any]:
    """A Dask client for new local workers on loopback, or for a running scheduler. Else None."""
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None and scheduler is not None:
        raise LipjaxError("give either a number of workers or a scheduler's address, not both")
    distributed = require("distributed", "cluster", "running on a cluster")
    if scheduler is not None:
        try:
            client = distributed.Client(scheduler, timeout=15, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise LipjaxError(f"cannot reach a Dask scheduler at {scheduler!r}: {error}") from None
        with client:
            yield client
        return
    local = distributed.LocalCluster(
        n_workers=whole("workers", workers, 1, 4096),
        threads_per_worker=1,
        memory_limit=None,  # each cell checks its own need before it starts
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
    )
    with local, distributed.Client(local, set_as_default=False) as client:
        yield client
