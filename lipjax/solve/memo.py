"""A bounded store of results, so that a sweep does not solve the same thing for every N.

A key holds everything that its value is computed from. So what is in the store changes how long
a solve takes, and never what it returns. Callers must not write to a value.
"""

import hashlib
import threading
from collections.abc import Callable, Hashable
from operator import itemgetter
from typing import TypeVar, cast

import numpy as np
from cachetools import LRUCache

from lipjax.bandit import Bandit

CAPACITY = 128 * 2**20  # bytes
_OVERHEAD = 4096  # bytes of Python objects around each entry's numbers

Value = TypeVar("Value")

_lock = threading.Lock()
_entries: LRUCache[Hashable, tuple[object, int]] = LRUCache(CAPACITY, getsizeof=itemgetter(1))


def recall(key: Hashable, compute: Callable[[], Value], size: int) -> Value:
    """The value stored under `key`, or else `compute()`, which takes about `size` bytes."""
    with _lock:
        if key in _entries:
            return cast(Value, _entries[key][0])
    value = compute()
    size += _OVERHEAD
    if size <= CAPACITY:
        with _lock:
            _entries[key] = value, size
    return value


def forget() -> None:
    with _lock:
        _entries.clear()


def fingerprint(*arrays: np.ndarray) -> bytes:
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update(repr(array.shape).encode())
        hashed.update(np.ascontiguousarray(array).data)
    return hashed.digest()


def arms_fingerprint(bandit: Bandit) -> bytes:
    """Of the types' numbers and their order. Names, labels, shares and the budget are left out."""
    parts = ((block.types, block.transitions, block.rewards) for block in bandit.blocks)
    costs = (bandit.costs, bandit.allowed) if bandit.has_costs else ()
    return fingerprint(*(array for part in parts for array in part), *costs)
