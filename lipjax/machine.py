"""The cores and the memory that this process may really use.

psutil knows the hardware. A container or a batch scheduler sets tighter limits through control
groups, at any level above the process. Dask and joblib read only the top level, so that part is
done here.
"""

import math
import os
import re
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
MOUNTS = Path("/proc/self/mountinfo")
USABLE = 0.85  # of a limit: Dask ends a worker at 0.95, and the system needs some
RUNTIME = 500_000_000  # bytes that Python, JAX and its compiler take before any cell
_LEAST = 50_000_000  # a cell this small is tried whatever the limit


class Share(NamedTuple):
    """What is left of the machine for a cell on a worker."""

    memory: float = math.inf  # bytes
    siblings: int = 1  # cells that run on the machine at once, and so share its accelerators


_share: ContextVar[Share | None] = ContextVar("share", default=None)


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []


class _Mount(NamedTuple):
    folder: Path
    group: PurePosixPath  # the one that this folder shows


def _mounts(controller: str) -> list[_Mount]:
    """Where a controller of version 1 is mounted, or without a name the hierarchy of version 2."""
    found = []
    for line in _lines(MOUNTS):
        place, _, system = line.partition(" - ")
        kind, options = system.partition(" ")[0], system.rpartition(" ")[2].split(",")
        is_version_1 = kind == "cgroup" and controller in options
        is_version_2 = kind == "cgroup2" and not controller
        if is_version_1 or is_version_2:
            group, folder = map(_unescaped, place.split(" ")[3:5])
            found.append(_Mount(Path(folder), PurePosixPath(group)))
    # A sandbox may list no mounts. Then the usual folders name their controllers, in any order.
    usual = [CGROUPS]
    if controller:
        usual = [path for path in CGROUPS.glob("*") if controller in path.name.split(",")]
    listed = {mount.folder for mount in found}
    return found + [_Mount(path, PurePosixPath("/")) for path in usual if path not in listed]


def _unescaped(text: str) -> str:
    """The list of mounts writes spaces and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), text)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of those above it, in versions 1 and 2."""
    for line in _lines(MEMBERSHIP):
        _, controllers, place = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        own = PurePosixPath(place)
        for mount in _mounts(controller if controllers else ""):
            if own.is_relative_to(mount.group):
                below = own.relative_to(mount.group)
                yield from (mount.folder / level for level in (below, *below.parents))
            elif mount.folder.is_relative_to(CGROUPS):  # a container's own, under another name
                yield mount.folder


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
