"""What the three containers have in common.

They are walked record by record rather than through their own indexes, which a recording that was cut off lacks.
"""

import bz2
import io
import struct
from typing import BinaryIO, NamedTuple

from rigcal.files.limits import MAX_MESSAGE_BYTES

# Enough of a message to hold its header's stamp.
HEAD_BYTES = 12
IN_FILE = -1
ROS_ENCODINGS = ("ros1", "cdr")


class Topic(NamedTuple):
    """``type`` is as ROS 1 spells it, ``sensor_msgs/Image``; ``encoding`` is ``ros1`` or ``cdr`` for ROS messages."""

    name: str
    type: str
    encoding: str


class Place(NamedTuple):
    """A message lies at ``offset`` in the compressed chunk that starts at ``chunk``, or in the file itself."""

    chunk: int
    offset: int
    size: int


class Entry(NamedTuple):
    topic: Topic
    log_time: float
    head: bytes
    place: Place


class UnknownCompressionError(ValueError):
    """The file may well be sound."""


def topic_of(name: str, kind: str, encoding: str) -> Topic:
    return Topic(name, kind.replace("/msg/", "/"), encoding)


def read_exactly(file: BinaryIO, size: int) -> bytes:
    if not 0 <= size <= MAX_MESSAGE_BYTES:
        raise ValueError(f"a record claims {size:,} bytes")
    content = file.read(size)
    if len(content) < size:
        raise EOFError
    return content


def read_integer(file: BinaryIO, size: int) -> int:
    return int.from_bytes(read_exactly(file, size), "little")


def read_sized(file: BinaryIO) -> bytes:
    return read_exactly(file, read_integer(file, 4))


def size_of(file: BinaryIO) -> int:
    here, size = file.tell(), file.seek(0, io.SEEK_END)
    file.seek(here)
    return size


def decompress(packed: bytes, method: str, size: int) -> bytes:
    """At most ``size`` bytes, however many the data would give."""
    import lz4.frame
    import zstandard

    if size > MAX_MESSAGE_BYTES:
        raise ValueError(f"a chunk claims {size:,} bytes")
    try:
        if method == "bz2":
            return bz2.BZ2Decompressor().decompress(packed, size)
        if method == "lz4":
            return bytes(lz4.frame.LZ4FrameDecompressor().decompress(packed, size))
        if method == "zstd":
            return zstandard.ZstdDecompressor().stream_reader(packed, read_across_frames=True).read(size)
    except (OSError, RuntimeError, zstandard.ZstdError) as error:
        raise ValueError(f"a chunk does not unpack ({error})") from None
    raise UnknownCompressionError(f"its compression '{method[:20]}' is not read")


# What a damaged container makes these modules raise.
DAMAGE = (ValueError, EOFError, KeyError, OverflowError, struct.error)
