"""A bounded store of results, so that a sweep does not solve the same thing for every N.

A key holds everything that its value is computed from. So what is in the store changes how long
a solve takes, and never what it returns. Callers must not write to a value.
"""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import TypeVar, cast

import numpy as np

from lipjax.bandit import Bandit

CAPACITY = 128 * 2**20  # bytes
_OVERHEAD = 4096  # bytes of Python objects around each entry's numbers

Value = TypeVar("Value")

_lock = threading.Lock()
_entries: OrderedDict[Hashable, tuple[object, int]] = OrderedDict()
_used = 0


def recall(key: Hashable, compute: Callable[[], Value], size: int) -> Value:
    """The value stored under `key`, or else `compute()`, which takes about `size` bytes."""
    global _used
    with _lock:
        if key in _entries:
            _entries.move_to_end(key)
            return cast(Value, _entries[key][0])
    value = compute()
    size += _OVERHEAD
    with _lock:
        if key not in _entries and size <= CAPACITY:
            _entries[key] = value, size
            _used += size
        while _used > CAPACITY:
            _, (_, freed) = _entries.popitem(last=False)
            _used -= freed
    return value


def forget() -> None:
    global _used
    with _lock:
        _entries.clear()
        _used = 0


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
