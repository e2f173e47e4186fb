"""How the command line sets JAX up. Settings go through the environment, so that local workers
share them, and those that the user has made there are kept."""

import os
import re
import sys
import time
from contextlib import suppress
from pathlib import Path

CACHE_BYTES = 2**30
_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")  # as JAX names them


def configure() -> None:
    """Turn on the persistent compilation cache, and take a GPU's memory only as it is needed."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if _is_off():
        return
    _default("jax_persistent_cache_min_compile_time_secs", 0.0)
    if (folder := _own_folder()) is not None:
        _default(_FOLDER.lower(), str(folder))


def one_blas_thread() -> None:
    """For work on many small matrices, where threads spend longer waiting than computing.

    NumPy reads this as it is imported, and later it would reach only child processes.
    """
    if "numpy" not in sys.modules:
        os.environ.setdefault("OMP_NUM_THREADS", "1")  # each library's own variable overrides it


def _is_off() -> bool:
    return os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "").lower() in ("0", "false", "no", "off")


def _own_folder() -> Path | None:
    """None without a home folder that can be written. Runs then only start more slowly."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lipjax"
    except RuntimeError:
        return None
    nearest = next((place for place in (folder, *folder.parents) if os.path.exists(place)), folder)
    return folder if os.path.isdir(nearest) and os.access(nearest, os.W_OK) else None


def _default(name: str, value: str | float) -> None:
    if name.upper() not in os.environ:
        os.environ[name.upper()] = str(value)
        if "jax" in sys.modules:  # it reads the environment only as it is imported
            sys.modules["jax"].config.update(name, value)


def tidy_cache() -> None:
    """Remove lipjax's entries that were cut off, and from its own cache the oldest past its size.

    JAX never replaces an entry, so one that a crash left incomplete would warn on every run.
    Each entry is checked once: a marker's time says how far the check has come.
    """
    if _is_off() or not os.environ.get(_FOLDER):
        return
    folder, begun = Path(os.environ[_FOLDER]), time.time()
    marker = folder / ".lipjax-checked"
    with suppress(OSError):
        checked = marker.stat().st_mtime if marker.exists() else 0.0
        entries = [(path.stat(), path) for path in _own_entries(folder)]
        room = CACHE_BYTES if folder == _own_folder() else sys.maxsize
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            room -= status.st_size
            if room < 0 or (status.st_mtime >= checked and not _is_whole(path.read_bytes())):
                path.unlink()
        marker.touch()
        os.utime(marker, (begun, begun - 2))  # some file systems keep times to two seconds


def _own_entries(folder: Path) -> list[Path]:
    """In a folder that the user chose, other programs' kernels lie beside those that we name."""
    from lipjax.sampling.fusion import KERNEL_PREFIX

    pattern = "*" if folder == _own_folder() else f"jit_{KERNEL_PREFIX}*"
    return [path for path in folder.glob(pattern) if _ENTRY.fullmatch(path.name)]


def _is_whole(entry: bytes) -> bool:
    try:
        from jax._src.compilation_cache import decompress_executable
    except ImportError:  # a JAX that keeps it elsewhere: its entries are left alone
        return True
    try:
        return len(decompress_executable(entry)) > 0
    except Exception:  # zlib's error or zstd's, whichever JAX uses
        return False
