"""A bag of any kind, in one file or several: its topics, and any of their messages by index."""

import re
import struct
from array import array
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from rigcal.arrays import Floats, Ints
from rigcal.errors import InputError, warn
from rigcal.files.limits import MAX_MESSAGE_BYTES
from rigcal.files.listing import FileVersion, list_files, version_of
from rigcal.progress import track
from rigcal.sensors.bags import db3, mcap, ros1
from rigcal.sensors.bags.clocks import ClockChoice, Timing, choose_timing, log_lag
from rigcal.sensors.bags.message_types import byte_order, header_stamp, read_message
from rigcal.sensors.bags.records import (
    DAMAGE,
    HEAD_BYTES,
    IN_FILE,
    ROS_ENCODINGS,
    Entry,
    Place,
    Topic,
    UnknownCompressionError,
    decompress,
    read_exactly,
)
from rigcal.sensors.bags.unread_topics import why_unread
from rigcal.sensors.source import Sample

BAG_SUFFIXES = frozenset({".bag", ".active", ".db3", ".mcap", ".zstd"})
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_LONGEST_NAME = 256
# Topics whose stamps are a sensor's. Logs and diagnostics agree with the recorder even in a replay.
_SENSOR_TYPE = re.compile(
    r".*/(.*Image|.*Video|FFMPEGPacket|PointCloud2|VelodyneScan|CustomMsg|Imu|NavSatFix|Odometry)"
)


@dataclass(frozen=True, eq=False)
class Messages:
    """One topic, in order of time. A row of ``places`` is the file's number, then a Place.

    ``late_by`` is how far the bag's log itself is late.
    """

    topic: Topic
    files: Sequence[FileVersion]
    log_times: Floats
    stamps: Floats
    places: Ints
    late_by: float = 0
    clock: ClockChoice = "auto"

    def __len__(self) -> int:
        return len(self.places)

    @cached_property
    def timing(self) -> Timing:
        is_pose = re.search("Odometry|Pose", self.topic.type) is not None
        return choose_timing(self.topic.name, self.stamps, self.log_times, self.late_by, self.clock, is_pose)

    @property
    def host_times(self) -> Floats:
        return self.timing.times

    @cached_property
    def frame_id(self) -> str:
        """Of the first message's header, which can be read whatever the type. Empty if it has none."""
        with suppress(InputError, struct.error):
            content = self.content(0)
            (size,) = struct.unpack_from(f"{byte_order(content, self.topic)}I", content, HEAD_BYTES)
            return content[HEAD_BYTES + 4 :][: min(size, _LONGEST_NAME)].decode(errors="replace").strip("\0/")
        return ""

    def on_clock(self, clock: ClockChoice) -> "Messages":
        """Timed as the user chose. What there is to say of the stamps is said in a warning."""
        chosen = replace(self, clock=clock)
        if chosen.timing.finding:
            warn(f"{self.files[0].path}, {chosen.timing.finding}")
        return chosen

    def samples(self) -> list[Sample]:
        """Stamps that are not the host's times are the device's."""
        own_clock = np.ptp(self.stamps) > 0 and np.median(np.abs(self.host_times - self.stamps)) > 0
        return [
            Sample(str(index), self.files[file].path, host, stamp if own_clock else None)
            for index, (file, host, stamp) in enumerate(
                zip(self.places[:, 0].tolist(), self.host_times.tolist(), self.stamps.tolist(), strict=True)
            )
        ]

    def where(self, index: int) -> str:
        return f"{self.files[self.places[index, 0]].path}, {self.topic.name}, message {index}"

    def content(self, index: int) -> bytes:
        file, *place = self.places[index].tolist()
        try:
            return _unpacked(_fetch(self.files[file], Place(*place)))
        except (*DAMAGE, OSError) as error:
            raise InputError(f"{self.where(index)}: cannot be read: {str(error) or 'it is cut off'}.") from None

    def read(self, index: int) -> Any:
        return read_message(self.content(index), self.topic, self.where(index))

    def readable(self) -> Iterator[tuple[int, Any]]:
        for index in range(len(self)):
            try:
                yield index, self.read(index)
            except InputError as error:
                warn(f"{error} Skipped.")


@dataclass(frozen=True)
class Bag:
    data: Path
    topics: dict[str, Messages]

    def of_types(self, types: Sequence[str]) -> dict[str, Messages]:
        return {
            name: messages
            for name, messages in self.topics.items()
            if messages.topic.type in types and messages.topic.encoding in ROS_ENCODINGS
        }

    def messages(self, topic: str | None, types: Sequence[str]) -> Messages:
        """With no topic given, the only one of these types."""
        fitting = self.of_types(types)
        named = [name for name in fitting if topic is None or name.strip("/") == topic.strip("/")]
        if len(named) == 1:
            return fitting[named[0]]
        kinds = " or ".join(dict.fromkeys(kind.partition("/")[2] for kind in types))
        if named:
            problem = f"several topics hold {kinds}"
        else:
            problem = f"there is no topic{f' {topic!r}' if topic else ''} with ROS messages of type {kinds}"
        listed = "".join(
            f"\n  {name} ({messages.topic.type}, {len(messages)} messages)" for name, messages in self.topics.items()
        )
        for name, messages in self.topics.items():
            if (
                (topic is None or name.strip("/") == topic.strip("/"))
                and not named
                and (why := why_unread(messages.topic))
            ):
                problem += f". {name} holds {why.removesuffix('.')}"
        raise InputError(f"{self.data}: {problem}. Set 'topic' to a fitting one of these:{listed}")


def find_bag_files(data: Path) -> list[Path]:
    return list_files(data.parent if data.name == "metadata.yaml" else data, BAG_SUFFIXES)


def open_bag(data: Path) -> Bag:
    files = tuple(map(version_of, find_bag_files(data)))
    topics, damages = _index(files)
    if not topics:
        cause = " ".join(damages) or f"{data}: holds no messages."
        raise InputError(f"{cause} Copy or record the bag again.")
    for damage in damages:
        warn(f"{damage} The messages before that are used.")
    return Bag(data, topics)


@lru_cache(maxsize=4)
def _index(files: tuple[FileVersion, ...]) -> tuple[dict[str, Messages], list[str]]:
    """One pass serves every sensor in the bag."""
    found: dict[Topic, tuple[array[float], array[int]]] = {}
    damages = []
    for number, file in enumerate(files):
        container = _container(file)
        try:
            for entry in track(container.walk(file.path), f"Indexing {file.path.name}"):
                times, places = found.setdefault(entry.topic, (array("d"), array("q")))
                times.extend((entry.log_time, _header_stamp(entry, file)))
                places.extend((number, *entry.place))
        except UnknownCompressionError as error:
            damages.append(f"{file.path}: {error}; only bz2, lz4 and zstd are.")
        except DAMAGE as error:
            damages.append(f"{file.path}: is cut off or damaged{f' ({error})' if str(error) else ''}.")
    topics = {}
    for topic, (times, places) in sorted(found.items()):
        log_times, stamps = np.reshape(times, (-1, 2)).T
        order = np.argsort(log_times, kind="stable")
        topics[topic.name] = Messages(topic, files, log_times[order], stamps[order], np.reshape(places, (-1, 4))[order])
    sensors = [messages for messages in topics.values() if _SENSOR_TYPE.fullmatch(messages.topic.type)]
    late_by = log_lag((messages.stamps, messages.log_times) for messages in sensors)
    return {name: replace(messages, late_by=late_by) for name, messages in topics.items()}, damages


def _header_stamp(entry: Entry, file: FileVersion) -> float:
    head = _unpacked(_fetch(file, entry.place)) if entry.head.startswith(_ZSTD_MAGIC) else entry.head
    return header_stamp(head, entry.topic)


@lru_cache(maxsize=64)
def _container(file: FileVersion) -> ModuleType:
    with file.path.open("rb") as opened:
        start = opened.read(16)
    if start.startswith(_ZSTD_MAGIC):
        raise InputError(f"{file.path}: the whole file is compressed. Unpack it with 'zstd -d --rm' first.")
    for container in (ros1, mcap, db3):
        if start.startswith(container.MAGIC):
            return container
    if start.startswith(b"#ROS"):
        raise InputError(f"{file.path}: a ROS 1 bag of a format before 2.0. Convert it with 'rosbag fix'.")
    raise InputError(f"{file.path}: not a ROS 1 bag, a db3 or an MCAP file. Check that it is the right file.")


def _fetch(file: FileVersion, place: Place) -> bytes:
    if _container(file) is db3:
        return db3.fetch(file.path, place)
    if place.chunk != IN_FILE:
        return _chunk(file, place.chunk)[place.offset : place.offset + place.size]
    with file.path.open("rb") as opened:
        opened.seek(place.offset)
        return read_exactly(opened, place.size)


@lru_cache(maxsize=4)
def _chunk(file: FileVersion, start: int) -> bytes:
    with file.path.open("rb") as opened:
        opened.seek(start)
        return bytes(_container(file).unpack_chunk(opened))


def _unpacked(content: bytes) -> bytes:
    """ROS 2 can compress each message by itself."""
    return decompress(content, "zstd", MAX_MESSAGE_BYTES) if content.startswith(_ZSTD_MAGIC) else content
