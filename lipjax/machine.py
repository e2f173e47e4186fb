"""The cores and the memory that this process may really use.

psutil knows the hardware. A container or a batch scheduler sets tighter limits through control
groups, at any level above the process. Dask and joblib read only the top level, so that part is
done here.
"""

import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

from lipjax.errors import LipjaxError

CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
USABLE = 0.85  # of a limit: Dask ends a worker at 0.95, and the system needs some
RUNTIME = 500_000_000  # bytes that Python, JAX and its compiler take before any cell
_LEAST = 50_000_000  # a cell this small is tried whatever the limit


class Share(NamedTuple):
    """What is left of the machine for a cell on a worker."""

    memory: float = math.inf  # bytes
    siblings: int = 1  # cells that run on the machine at once, and so share its accelerators


_share: ContextVar[Share | None] = ContextVar("share", default=None)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of those above it, in versions 1 and 2."""
    try:
        lines = MEMBERSHIP.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, place = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = PurePosixPath(place.lstrip("/"))
            yield from (CGROUPS / controllers / level for level in (own, *own.parents))


def _numbers(*paths: Path) -> list[int]:
    """What these files hold. Empty if one is missing, or says that there is no limit."""
    with suppress(OSError, ValueError):
        found = [int(word) for path in paths for word in path.read_text().split()]
        if all(number > 0 for number in found):
            return found
    return []


class _Limits(NamedTuple):
    cores: int
    memory: int


@lru_cache(maxsize=1)
def _read_limits(root: Path, second: int) -> _Limits:
    """The arguments key the cache: a survey asks thousands of times, and a limit can change."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    counts, sizes = [count or 1], [installed_memory()]
    for group in _groups("cpu"):
        version_1 = group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us"
        match _numbers(group / "cpu.max") or _numbers(*version_1):
            case [quota, period]:
                counts.append(math.ceil(quota / period))
    for group in _groups("memory"):
        for name in "memory.max", "memory.high", "memory.limit_in_bytes":
            sizes += _numbers(group / name)
    return _Limits(min(counts), min(sizes))


def _limits() -> _Limits:
    return _read_limits(CGROUPS, int(time.monotonic()))


def cores() -> int:
    return _limits().cores


def installed_memory() -> int:
    return int(psutil.virtual_memory().total)


def memory() -> int:
    """Bytes of RAM, or the tightest limit of a control group."""
    return _limits().memory


@contextmanager
def sharing(own: Share) -> Iterator[None]:
    """Hold this thread's cells to their share."""
    token = _share.set(own)
    try:
        yield
    finally:
        _share.reset(token)


def share() -> Share:
    return _share.get() or Share()


def allowance() -> int:
    """The bytes that one cell may take."""
    return max(int(USABLE * min(memory(), share().memory)) - RUNTIME, _LEAST)


def in_units(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{max(size / 1e6, 1):,.0f} MB"


def check_fits(what: str, needed: int, way_out: str, limit: int | None = None) -> None:
    """Refuse what needs more bytes than `limit`, which by default is the `allowance`."""
    limit = allowance() if limit is None else limit
    if needed > limit:
        raise LipjaxError(
            f"{what} needs about {in_units(needed)} of memory, and {in_units(limit)} can be "
            f"used here. {way_out}"
        )
