"""Many measurements at once, whose simulations advance together.

Each measurement is the generator that a sweep's cell would run. Whenever it is about to simulate,
it waits for others, and `stacked_runs` takes their steps in one call. That happens in the
background, while this thread sets up and assesses other measurements.

This only schedules. When a measurement stops is for `sequential` to say, so that a model gives the
same row alone and in company.
"""

import json
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import NamedTuple

import numpy as np

from lipjax.batch.plan import Pause, Snapshot
from lipjax.engines.runtime import devices, stacked_runs
from lipjax.engines.runtime.loop import Advance
from lipjax.engines.runtime.stacked_runs import Wanted
from lipjax.errors import LipjaxError
from lipjax.sweeps.gap.measurement import Values

Measuring = Generator[Pause, None, Values]
Task = Callable[[Snapshot | None], Measuring]

FAILURE = "failure"  # the key under which a task that failed has its reason
_WAVE = 8  # runs that advance together on a CPU
_WAVE_ELSEWHERE = 4096


class _Waiting(NamedTuple):
    number: int
    work: Measuring
    wanted: Wanted


class SideBySide:
    """What a task gives depends on that task alone, and one that fails costs the others nothing."""

    def __init__(self, tasks: Sequence[Task], saved: Snapshot | None) -> None:
        self._tasks, self._found = tasks, dict[int, Values]()
        self._paused: dict[int, Callable[[], Snapshot]] = {}
        if saved:
            self._restore(saved)

    def run(self) -> Generator[Pause, None, list[Values]]:
        todo = deque(j for j in range(len(self._tasks)) if j not in self._found)
        flying: deque[tuple[list[_Waiting], Future[list[Advance | Exception]]]] = deque()
        width = devices.concurrent_batches()
        pool = ThreadPoolExecutor(width)
        try:
            while todo or flying:
                wave: list[_Waiting] = []
                if todo and len(flying) <= 2 * width:
                    while todo and not _is_full(wave):
                        number = todo.popleft()
                        saved = self._paused[number]() if number in self._paused else None
                        wave += yield from self._resume(number, self._tasks[number](saved))
                else:
                    landed, future = flying.popleft()
                    for own, outcome in zip(landed, future.result(), strict=True):
                        own.wanted.supply(outcome)
                        wave += yield from self._resume(own.number, own.work)
                if wave:
                    runs = [own.wanted.run for own in wave]
                    steps = [own.wanted.steps for own in wave]
                    future = pool.submit(copy_context().run, stacked_runs.advance, runs, steps)
                    flying.append((wave, future))
                yield self._pause()
        finally:
            pool.shutdown(cancel_futures=True)
        return [self._found[j] for j in range(len(self._tasks))]

    def _resume(self, number: int, work: Measuring) -> Generator[Pause, None, list[_Waiting]]:
        """Go on until the task ends, or wants steps that can be taken together with others'."""
        while True:
            try:
                pause = next(work)
            except StopIteration as end:
                self._found[number] = end.value
                break
            except Exception as error:
                self._found[number] = failure(error)
                break
            self._paused[number] = pause.snapshot
            if isinstance(pause.wanted, Wanted) and stacked_runs.stacks(pause.wanted.run):
                return [_Waiting(number, work, pause.wanted)]
            yield self._pause()
        self._paused.pop(number, None)
        return []

    def _pause(self) -> Pause:
        return Pause(len(self._found) / len(self._tasks), self._snapshot)

    def _snapshot(self) -> Snapshot:
        """A JSON record of what is finished and of how many arrays the others have, then those."""
        parts = {number: snapshot() for number, snapshot in self._paused.items()}
        record = list(self._found.items()), [(number, len(own)) for number, own in parts.items()]
        text = json.dumps(record, default=lambda number: number.item())
        return [np.frombuffer(text.encode(), np.uint8), *(x for own in parts.values() for x in own)]

    def _restore(self, saved: Snapshot) -> None:
        found, lengths = json.loads(saved[0].tobytes())
        self._found, first = dict(found), 1
        for number, length in lengths:
            self._paused[number] = saved[first : first + length].copy
            first += length


def failure(error: Exception) -> Values:
    kind = "" if isinstance(error, LipjaxError) else f"{type(error).__name__}: "
    return {FAILURE: f"{kind}{error}"}


def _is_full(wave: list[_Waiting]) -> bool:
    return len(wave) >= (_WAVE * len(devices.local()) if devices.on_cpu() else _WAVE_ELSEWHERE)
