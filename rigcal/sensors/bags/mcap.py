"""The MCAP format, of any profile."""

import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from rigcal.sensors.bags.records import (
    HEAD_BYTES,
    IN_FILE,
    Entry,
    Place,
    Topic,
    decompress,
    read_exactly,
    read_integer,
    read_sized,
    size_of,
    topic_of,
)

MAGIC = b"\x89MCAP0\r\n"
_FOOTER = 2
_SCHEMA = 3
_CHANNEL = 4
_MESSAGE = 5
_CHUNK = 6
_DATA_END = 15
_RECORD = struct.Struct("<BQ")
# Channel, sequence, log time and publish time.
_MESSAGE_HEADER = struct.Struct("<HIQQ")
# First and last time, unpacked size and checksum.
_CHUNK_HEADER = struct.Struct("<QQQI")


def walk(path: Path) -> Iterator[Entry]:
    with path.open("rb") as file:
        file.seek(len(MAGIC))
        yield from _entries(file, IN_FILE, {0: ""}, {})


def unpack_chunk(file: BinaryIO) -> bytes:
    method, size, packed_size = _chunk_header(file)
    return decompress(read_exactly(file, packed_size), method, size)


def _chunk_header(file: BinaryIO) -> tuple[str, int, int]:
    size = _CHUNK_HEADER.unpack(read_exactly(file, _CHUNK_HEADER.size))[2]
    return read_sized(file).decode(), size, read_integer(file, 8)


def _entries(file: BinaryIO, chunk: int, schemas: dict[int, str], topics: dict[int, Topic]) -> Iterator[Entry]:
    end = size_of(file)
    while chunk == IN_FILE or file.tell() < end:
        kind, size = _RECORD.unpack(read_exactly(file, _RECORD.size))
        start = file.tell()
        if kind in (_DATA_END, _FOOTER):
            return
        if kind == _CHUNK and not _chunk_header(file)[0]:
            continue  # its records follow in the open
        if start + size > end or kind == 0:
            raise EOFError
        if kind == _CHUNK and chunk == IN_FILE:
            file.seek(start)
            yield from _entries(io.BytesIO(unpack_chunk(file)), start, schemas, topics)
        elif kind == _SCHEMA:
            schema = read_integer(file, 2)
            schemas[schema] = read_sized(file).decode()
        elif kind == _CHANNEL:
            channel, schema = read_integer(file, 2), read_integer(file, 2)
            topics[channel] = topic_of(read_sized(file).decode(), schemas[schema], read_sized(file).decode())
        elif kind == _MESSAGE:
            channel, _, log_time, _ = _MESSAGE_HEADER.unpack(read_exactly(file, _MESSAGE_HEADER.size))
            place = Place(chunk, file.tell(), size - _MESSAGE_HEADER.size)
            yield Entry(topics[channel], log_time / 10**9, file.read(HEAD_BYTES), place)
        file.seek(start + size)
