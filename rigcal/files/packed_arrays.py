"""Named arrays as bytes, for the files that only rigcal reads back.

NumPy's own formats will not do. ``np.load`` reads their headers with ``ast``, which in CPython 3.11 fails now and then
if two threads use it at once. Here a checksum comes first, then a line of JSON, then the arrays' bytes.
"""

import json
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

# Raise this when the layout changes, so that no run resumes from files of another.
PACKING_VERSION = 1
_CHECKSUM_BYTES = 4


def pack_arrays(values: Mapping[str, ArrayLike]) -> bytes:
    arrays = {name: np.asarray(value) for name, value in values.items()}
    header = json.dumps([(name, array.dtype.str, array.shape) for name, array in arrays.items()])
    body = b"".join([header.encode(), b"\n", *(array.tobytes() for array in arrays.values())])
    return _checksum(body) + body


def unpack_arrays(content: bytes) -> dict[str, NDArray[Any]]:
    """Raises ValueError if the content is damaged."""
    body = content[_CHECKSUM_BYTES:]
    if content[:_CHECKSUM_BYTES] != _checksum(body):
        raise ValueError("the checksum does not match")
    offset = body.index(b"\n") + 1
    arrays = {}
    for name, dtype, shape in json.loads(body[:offset]):
        arrays[name] = np.frombuffer(body, dtype, math.prod(shape), offset).reshape(shape).copy()
        offset += arrays[name].nbytes
    return arrays


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(_CHECKSUM_BYTES)
