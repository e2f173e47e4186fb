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
from scipy.io import loadmat

from lipjax.errors import LipjaxError
from lipjax.formats import limits

_MATRIX, _COMPRESSED, _SPARSE, _COMPLEX = 14, 15, 5, 0x800
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}


def variables(data: bytes, wanted: Collection[str]) -> dict[str, np.ndarray]:
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(data[124:128])
    if order is None:
        raise LipjaxError("not a MATLAB file of version 5 to 7. Save it with save(..., '-v7')")
    elements = list(_elements(memoryview(data)[128:], order, padded=False))
    expanded = 0
    for kind, body in elements:
        stream = zlib.decompressobj()
        for begin in range(0, len(body) * (kind == _COMPRESSED), 2**14):
            expanded += len(stream.decompress(body[begin : begin + 2**14]))
            limits.check("bytes or more after decompression", expanded, limits.MAX_EXPANDED_BYTES)
    found = {}
    for kind, body in elements:
        if kind == _COMPRESSED:
            kind, body = next(_elements(memoryview(zlib.decompress(body)), order))
        (_, flags), (_, shape), (_, name), *parts = _elements(body, order)
        if kind != _MATRIX or (key := bytes(name).decode("latin-1")) not in wanted:
            continue
        bits = struct.unpack_from(order + "I", flags)[0]
        plain = _SPARSE <= bits & 0xFF <= 15 and not bits & _COMPLEX and len(flags) == 8
        expected = 3 if bits & 0xFF == _SPARSE else 1
        if not plain or len(parts) != expected or any(t not in _NUMBER_TYPES for t, _ in parts):
            raise LipjaxError(
                f"{key} must be an array of real numbers, not cells, text or a struct"
            )
        size = math.prod(np.frombuffer(shape, order + "u4").tolist())
        limits.check(f"entries in {key}", size, limits.MAX_ENTRIES)
        alone = data[:128] + struct.pack(order + "II", _MATRIX, len(body)) + body
        value = loadmat(io.BytesIO(alone))[key]
        if sparse.issparse(value):
            value.check_format(full_check=True)
            value = value.toarray()
        found[key] = value
    return found


def _elements(
    data: memoryview, order: str, padded: bool = True
) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position < len(data):
        kind, size = struct.unpack_from(order + "II", data, position)
        small = kind >> 16  # up to four bytes are kept inside the tag
        begin, size = (position + 4, small) if small else (position + 8, size)
        if small > 4 or begin + size > len(data):
            raise LipjaxError("the MATLAB file is damaged or cut short")
        yield kind & 0xFFFF, data[begin : begin + size]
        position = position + 8 if small else begin + size + -size % 8 * padded
