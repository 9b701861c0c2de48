"""Writing a live sensor to disk, so that whatever ends the recording, what came before stays readable."""

import time
from abc import ABC, abstractmethod
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from queue import Empty, Full, Queue
from threading import Event
from typing import Any

from rigcal.arrays import Image
from rigcal.errors import InputError
from rigcal.files.atomic import write_bytes
from rigcal.files.tables import csv_line
from rigcal.files.timestamps import HEADINGS
from rigcal.formats.clouds.pcd import encode_pcd
from rigcal.sensors.bridge.camera import BridgeCamera
from rigcal.sensors.bridge.lidar import BridgeLidar
from rigcal.sensors.bridge.protocol import Channel
from rigcal.sensors.bridge.topics import BridgeTopic
from rigcal.sensors.cameras.images import encode_image
from rigcal.sensors.link import Link
from rigcal.sensors.source import LidarSource, LiveSource, Sample
from rigcal.sensors.velodyne.live import LiveVelodyne
from rigcal.sensors.velodyne.packets import is_data
from rigcal.sensors.velodyne.pcap import FILE_HEADER, datagram_record
from rigcal.sensors.velodyne.sweeps import SweepCutter

_BACKLOG = 64


class Recorder(ABC):
    """``keys`` are the sensor's keys in the rig.yaml of the recording. ``unsaved`` counts what came too fast."""

    keys: dict[str, Any]

    def __init__(self, folder: Path, link: Link) -> None:
        self.folder, self.link = folder, link
        self.samples = self.unsaved = 0

    @abstractmethod
    def run(self, stop: Event) -> None: ...


def recorder_for(source: LiveSource[Any], folder: Path, name: str) -> Recorder:
    if isinstance(source, BridgeCamera | BridgeLidar):
        return TopicRecorder(source.topic, folder, name)
    return _Packets(source, folder, name) if isinstance(source, LiveVelodyne) else _Files(source, folder, name)


class TopicRecorder(Recorder):
    """The messages as they came, in an MCAP file. It has no chunks, so each is on disk as soon as it arrives."""

    def __init__(self, topic: BridgeTopic, folder: Path, name: str) -> None:
        super().__init__(folder, topic.link)
        self._topic = topic
        self.keys = {"data": f"{name}.mcap", "topic": topic.spec.topic, "options": topic.spec.options}

    def run(self, stop: Event) -> None:
        from mcap.writer import Writer

        numbers: dict[Channel, int] = {}
        with (self.folder / self.keys["data"]).open("xb") as file:
            writer = Writer(file, use_chunking=False)
            try:
                for delivery in self._topic.deliveries(stop):
                    channel, at = delivery.channel, round(delivery.host_time * 1e9)
                    if not numbers:
                        writer.start("ros1" if channel.topic.encoding == "ros1" else "ros2", "rigcal")
                    if channel not in numbers:
                        definition = channel.schema.encode(errors="replace")
                        schema = writer.register_schema(channel.schema_name, channel.schema_encoding, definition)
                        numbers[channel] = writer.register_channel(channel.topic.name, channel.topic.encoding, schema)
                    writer.add_message(numbers[channel], at, delivery.content, at)
                    file.flush()
                    self.samples += self._topic.is_own(delivery)
            finally:
                if numbers:
                    writer.finish()
        if not self.samples:
            raise InputError(self._topic.why_silent())


class _Packets(Recorder):
    def __init__(self, source: LiveVelodyne, folder: Path, name: str) -> None:
        super().__init__(folder, source.link)
        self._source = source
        self.keys = {"data": f"{name}.pcap", "options": source.capture_options}

    def run(self, stop: Event) -> None:
        cutter = SweepCutter()
        # Unbuffered: each write is one whole record.
        with (self.folder / self.keys["data"]).open("xb", buffering=0) as file:
            file.write(FILE_HEADER)
            for datagram in self._source.datagrams(stop):
                file.write(datagram_record(datagram.host_time, datagram.sender, datagram.port, datagram.payload))
                if is_data(datagram.payload) and cutter.add(datagram.payload, datagram.host_time):
                    self.samples += 1


class _Files(Recorder):
    def __init__(self, source: LiveSource[Any], folder: Path, name: str) -> None:
        super().__init__(folder, source.link)
        self._source = source
        self.keys = {"data": name, "timestamps": f"{name}.csv"}

    def run(self, stop: Event) -> None:
        suffix, encode = (".pcd", encode_pcd) if isinstance(self._source, LidarSource) else (".png", _png)
        with (
            (self.folder / self.keys["timestamps"]).open("x", encoding="utf-8", buffering=1) as table,
            closing(self._queued(stop)) as queued,
        ):
            table.write(csv_line(HEADINGS))
            for sample, content in queued:
                name = f"{self.samples:06d}{suffix}"
                # The row comes first: one without a file does no harm, and a file without a row has no time.
                table.write(csv_line((name, sample.host_time, sample.device_time, int(sample.pps))))
                write_bytes(self.folder / self.keys["data"] / name, encode(content))
                self.samples += 1

    def _queued(self, stop: Event) -> Generator[tuple[Sample, Any]]:
        """The sensor is heard in a thread of its own, so that a slow disk does not delay the stamps."""
        backlog: Queue[tuple[Sample, Any]] = Queue(_BACKLOG)

        def hear() -> None:
            for sample, content in self._source.listen(stop):
                try:
                    backlog.put_nowait((replace(sample, host_time=sample.host_time or time.time()), content))
                except Full:
                    self.unsaved += 1

        with ThreadPoolExecutor(1) as pool:
            hearing = pool.submit(hear)
            try:
                while not (hearing.done() and backlog.empty()):
                    with suppress(Empty):
                        yield backlog.get(timeout=0.1)
            except GeneratorExit:  # the disk failed
                stop.set()
                raise
            hearing.result()


def _png(image: Image) -> bytes:
    return encode_image(".png", image)
