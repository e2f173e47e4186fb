"""The variables of a MATLAB file, versions 5 to 7.

SciPy reads them, but it decompresses without limit, and a damaged tag can crash the interpreter.
So each variable is first unpacked within our limits and has its tags checked.
"""

import io
import math
import struct
import zlib
from collections.abc import Collection, Iterator

import numpy as np
from scipy import sparse

from lipjax.errors import LipjaxError
from lipjax.formats import size_limits

_MATRIX, _COMPRESSED = 14, 15  # kinds of element
_CELL, _SPARSE, _LAST_NUMERIC = 1, 5, 15  # classes of matrix
_COMPLEX = 0x800
_CELL_DEPTH = 2  # a cell for each arm, and in it one for each action
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}


def variables(data: bytes, wanted: Collection[str]) -> tuple[dict[str, np.ndarray], list[str]]:
    """The wanted variables, dense, and the names of the others. Cell arrays hold objects."""
    from scipy.io import loadmat

    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(data[124:128])
    if order is None:
        raise LipjaxError("not a MATLAB file of version 5 to 7. Save it with save(..., '-v7')")
    elements = list(_elements(memoryview(data)[128:], order, padded=False))
    expanded = 0
    for body in (body for kind, body in elements if kind == _COMPRESSED):
        stream = zlib.decompressobj()
        for begin in range(0, len(body), 2**14):
            expanded += len(stream.decompress(body[begin : begin + 2**14]))
            size_limits.check(
                "bytes or more after decompression", expanded, size_limits.MAX_EXPANDED_BYTES
            )
    found, unread = {}, []
    for kind, body in elements:
        if kind == _COMPRESSED:
            kind, body = next(_elements(memoryview(zlib.decompress(body)), order))
        _flags, _shape, (_, name), *_ = _elements(body, order)
        key = bytes(name).decode("latin-1")
        if kind != _MATRIX or key not in wanted:
            unread.append(key)
            continue
        entries = _checked_entries(body, order, key, _CELL_DEPTH)
        size_limits.check(f"entries in {key}", entries, size_limits.MAX_ENTRIES)
        alone = data[:128] + struct.pack(order + "II", _MATRIX, len(body)) + body
        found[key] = _dense(loadmat(io.BytesIO(alone))[key])
    return found, unread


def _checked_entries(body: memoryview, order: str, key: str, depth: int) -> int:
    """The numbers in a matrix, or in all of its cells, once its tags are known to be sound."""
    (_, flags), (_, shape), _, *parts = _elements(body, order)
    bits = struct.unpack_from(order + "I", flags)[0]
    kind, sound = bits & 0xFF, len(flags) == 8 and not bits & _COMPLEX
    size = math.prod(np.frombuffer(shape, order + "u4").tolist())
    tags = {tag for tag, _ in parts}
    if sound and kind == _CELL and depth and len(parts) == size and tags == {_MATRIX}:
        return sum(_checked_entries(part, order, key, depth - 1) for _, part in parts)
    numeric = _SPARSE <= kind <= _LAST_NUMERIC and tags <= _NUMBER_TYPES
    if sound and numeric and len(parts) == (3 if kind == _SPARSE else 1):
        return size
    raise LipjaxError(
        f"{key} must be an array of real numbers or a cell array of those, not text or a struct"
    )


def _dense(value: np.ndarray | sparse.csc_array) -> np.ndarray:
    if not isinstance(value, np.ndarray):
        value.check_format(full_check=True)
        if (np.diff(value.indptr) < 0).any():  # SciPy checks this only if the last is above 0
            raise LipjaxError("the MATLAB file is damaged: a sparse matrix's columns overlap")
        return np.asarray(value.toarray())
    if value.dtype == object:
        for place in np.ndindex(value.shape):
            value[place] = _dense(value[place])
    return value


def _elements(
    data: memoryview, order: str, padded: bool = True
) -> Iterator[tuple[int, memoryview]]:
    """The kind and the body of each. Within a matrix they are `padded` to 8 bytes."""
    position = 0
    while position < len(data):
        kind, size = struct.unpack_from(order + "II", data, position)
        small = kind >> 16  # up to four bytes are kept inside the tag
        begin, size = (position + 4, small) if small else (position + 8, size)
        if small > 4 or begin + size > len(data):
            raise LipjaxError("the MATLAB file is damaged or cut short")
        yield kind & 0xFFFF, data[begin : begin + size]
        padding = -size % 8 if padded else 0
        position = position + 8 if small else begin + size + padding
