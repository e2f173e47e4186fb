"""Cells on Dask distributed.

A worker computes a cell for a while and hands back its result or a snapshot. Only the client's
process writes, so workers need no shared disk, and a worker's death costs at most that while.
"""

import logging
import math
import os
import queue
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

from lipjax import machine
from lipjax.batch import plan
from lipjax.batch.plan import Cell, Snapshot
from lipjax.batch.stages import Outcome, stages
from lipjax.errors import LipjaxError, checked_integer, require, warn
from lipjax.formats.files import safe_name

if TYPE_CHECKING:
    from distributed import Client, Future

PATIENCE = 5.0  # seconds without any worker, before the user is told


class Dispatcher:
    """Sends stages of cells to a client, and gives their outcomes as they come."""

    def __init__(self, client: "Client", seconds: float) -> None:
        self._client, self._seconds = client, seconds
        self._owners: dict[Future, Cell] = {}
        self._ready: queue.SimpleQueue[Future] = queue.SimpleQueue()

    def submit(self, cell: Cell, saved: Snapshot | None) -> None:
        import cloudpickle

        work = cloudpickle.dumps(partial(_on_worker, cell, saved, self._seconds))
        key = f"{safe_name(cell.label)}-{uuid.uuid4().hex}"
        future = self._client.submit(_guarded(plan.versions(), work), key=key)
        self._owners[future] = cell
        future.add_done_callback(self._ready.put)

    def outcomes(self) -> Iterator[tuple[Cell, Outcome | BaseException]]:
        """Until nothing is left, counting what is submitted meanwhile."""
        while self._owners:
            future = self._next_ready()
            cell = self._owners.pop(future)
            try:
                outcome = future.result()
            except Exception as error:
                outcome = error
            if isinstance(outcome, dict):
                raise _mismatch(outcome)
            yield cell, outcome

    def _next_ready(self) -> "Future":
        told = False
        while True:
            try:
                return self._ready.get(timeout=PATIENCE)
            except queue.Empty:
                if self._client.status == "closed":
                    raise LipjaxError("the Dask client was closed before the run ended") from None
                if not told and self._client.status == "running" and not self._client.nthreads():
                    told = True
                    warn("the Dask cluster has no workers. The run waits until one joins")

    def cancel(self) -> None:
        if self._owners and self._client.status == "running":
            self._client.cancel(list(self._owners))


def _guarded(expected: dict[str, str], work: bytes) -> Callable[[], Outcome | dict[str, str]]:
    """A task that gives the worker's versions in place of a result, if they are not `expected`.

    It is sent by value and uses nothing of lipjax, since another version may not even unpickle
    the work.
    """

    def task() -> Outcome | dict[str, str]:
        import importlib
        import importlib.metadata
        import pickle

        found = {}
        for name in expected:
            try:
                if name == "lipjax":
                    found[name] = importlib.import_module(name).__version__
                else:
                    found[name] = importlib.metadata.version(name)
            except ImportError:
                found[name] = "(none)"
        return pickle.loads(work)() if found == expected else found

    task.__annotations__ = {}
    return task


def _mismatch(found: dict[str, str]) -> LipjaxError:
    own = plan.versions()
    differing = [name for name in own if found[name] != own[name]]
    there, here = (", ".join(f"{name} {side[name]}" for name in differing) for side in (found, own))
    return LipjaxError(
        f"a Dask worker has {there}, and this process has {here}. Results are stored by version, "
        f"so install the same on the workers"
    )


def _on_worker(cell: Cell, saved: Snapshot | None, seconds: float) -> Outcome:
    # By default JAX reserves most of a GPU as it starts, which leaves none for the next worker.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    with machine.sharing(_worker_share()):
        return next(stages(cell, saved, seconds, lambda done: None))


def _worker_share() -> machine.Share:
    """What one thread of this worker can count on."""
    from distributed import get_worker
    from distributed.comm import get_address_host
    from distributed.utils import sync

    worker = get_worker()
    hosts = [get_address_host(address) for address in sync(worker.loop, worker.scheduler.ncores)]
    siblings = max(hosts.count(get_address_host(worker.address)), 1)
    own = worker.memory_manager.memory_limit or math.inf
    # A worker with a limit of its own may well have a control group of its own, as under SLURM.
    shared = machine.memory() if own == math.inf else machine.installed_memory()
    memory, threads = min(own, machine.memory(), shared / siblings), worker.state.nthreads
    return machine.Share(memory / threads, siblings * threads)


@contextmanager
def connect(workers: int | None = None, scheduler: str | None = None) -> Iterator["Client | None"]:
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
        n_workers=checked_integer("workers", workers, 1, 4096),
        threads_per_worker=1,
        memory_limit=None,  # each cell checks its own need against its share of the machine
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
    )
    with local, distributed.Client(local, set_as_default=False) as client:
        yield client
