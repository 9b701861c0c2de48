"""The ROS 1 bag format, version 2.0."""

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

MAGIC = b"#ROSBAG V2.0\n"
_MESSAGE = b"\x02"
_CHUNK = b"\x05"
_CONNECTION = b"\x07"


def walk(path: Path) -> Iterator[Entry]:
    with path.open("rb") as file:
        file.seek(len(MAGIC))
        yield from _entries(file, IN_FILE, {})


def unpack_chunk(file: BinaryIO) -> bytes:
    header = _fields(read_sized(file))
    return decompress(read_sized(file), header[b"compression"].decode(), int.from_bytes(header[b"size"], "little"))


def _entries(file: BinaryIO, chunk: int, topics: dict[bytes, Topic]) -> Iterator[Entry]:
    end = size_of(file)
    while (record := file.tell()) < end:
        header = _fields(read_sized(file))
        size, start = read_integer(file, 4), file.tell()
        if header[b"op"] == _CHUNK and header[b"compression"] == b"none":
            continue  # its records follow in the open
        if start + size > end:
            raise EOFError
        if header[b"op"] == _CHUNK and chunk == IN_FILE:
            file.seek(record)
            yield from _entries(io.BytesIO(unpack_chunk(file)), record, topics)
        elif header[b"op"] == _CONNECTION:
            kind = _fields(read_exactly(file, size))[b"type"]
            topics[header[b"conn"]] = topic_of(header[b"topic"].decode(), kind.decode(), "ros1")
        elif header[b"op"] == _MESSAGE:
            seconds, nanoseconds = struct.unpack("<II", header[b"time"])
            head = file.read(min(size, HEAD_BYTES))
            yield Entry(topics[header[b"conn"]], seconds + nanoseconds * 1e-9, head, Place(chunk, start, size))
        file.seek(start + size)


def _fields(header: bytes) -> dict[bytes, bytes]:
    fields = {}
    stream = io.BytesIO(header)
    while stream.tell() < len(header):
        name, _, value = read_sized(stream).partition(b"=")
        fields[name] = value
    return fields
