"""How large a model file may be. Each limit is checked before the memory it guards is taken."""

import zipfile

import numpy as np
from numpy.typing import ArrayLike

from lipjax import rows
from lipjax.errors import LipjaxError

MAX_FILE_BYTES = 2**29
MAX_EXPANDED_BYTES = 2**30
MAX_NESTING = 32
MAX_STATES = 5000  # of one type
MAX_TYPES = 2_000_000
MAX_ENTRIES = 2**27  # of all transition matrices together, zeros included


def check(what: str, amount: int, limit: int) -> None:
    if amount > limit:
        raise LipjaxError(f"{amount:,} {what} is past the limit of {limit:,}")


def check_sizes(sizes: ArrayLike, repeats: int = 1, n_actions: int = rows.N_ACTIONS) -> None:
    """For types with these numbers of states, each `repeats` times."""
    counts = np.asarray(sizes, np.int64)
    check("arm types", len(counts) * repeats, MAX_TYPES)
    check("states in one type", int(counts.max(initial=0)), MAX_STATES)
    check("transition probabilities", n_actions * repeats * int(counts @ counts), MAX_ENTRIES)


def check_archive(archive: zipfile.ZipFile) -> None:
    """`zipfile` never reads more than an entry declares, so the declared sizes can be trusted."""
    expanded = sum(entry.file_size for entry in archive.infolist())
    check("bytes after decompression", expanded, MAX_EXPANDED_BYTES)
