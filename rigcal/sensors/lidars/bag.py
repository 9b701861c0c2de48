"""A LiDAR in a bag: PointCloud2, Livox's CustomMsg, or Velodyne's raw packets."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from rigcal.arrays import Floats
from rigcal.config.sensors import SourceSpec
from rigcal.errors import InputError
from rigcal.models.scan import Scan
from rigcal.progress import track
from rigcal.sensors.bags.bag import find_bag_files, open_bag
from rigcal.sensors.bags.clocks import ClockOptions
from rigcal.sensors.bags.message_types import read_message, seconds_of
from rigcal.sensors.bags.records import Topic
from rigcal.sensors.lidars.fields import LONGEST_SWEEP, CloudOptions, Fields, in_metres, scan_from_fields
from rigcal.sensors.lidars.livox import LIVOX_TYPES, livox_fields
from rigcal.sensors.source import LidarSource, Sample
from rigcal.sensors.velodyne.decoder import Decoder, VelodyneOptions, make_decoder
from rigcal.sensors.velodyne.packets import FULL_TURN, azimuth_and_time, is_data, microseconds_between
from rigcal.sensors.velodyne.sweeps import PacketSweep, delays_to, sweep_table
from rigcal.verdict import Finding

PACKETS_TYPE = "velodyne_msgs/VelodyneScan"
LIDAR_TYPES = ("sensor_msgs/PointCloud2", PACKETS_TYPE, *LIVOX_TYPES)
_SCANS_TIMED = 5
# A spinning LiDAR turns at least five times a second; a slower topic is thinned out, from the usual ten.
_SLOWEST_REVOLUTION = 0.21
_USUAL_SWEEP = 0.1
_FIELD_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8", "i8", "u8"), 1))


class CloudTopicOptions(CloudOptions, ClockOptions):
    pass


class PacketTopicOptions(VelodyneOptions, ClockOptions):
    pass


class BagLidar(LidarSource):
    def __init__(self, spec: SourceSpec) -> None:
        super().__init__(spec)
        messages = open_bag(spec.data).messages(spec.topic, LIDAR_TYPES)
        self.decoder: Decoder | None = None
        if messages.topic.type == PACKETS_TYPE:
            options = self.options(PacketTopicOptions)
            self._messages = messages.on_clock(options.clock)
            self._samples = self._messages.samples()
            self.decoder = make_decoder(self._all_packets(), options, spec.data)
            self._sweeps = self._index_sweeps()
        else:
            self._options = self.options(CloudTopicOptions)
            self._messages = messages.on_clock(self._options.clock)
            self._samples = self._messages.samples()
            if self._messages.timing.is_logged:
                times = self._messages.host_times - self._sweep_after_stamp()
                self._samples = [
                    replace(sample, host_time=at) for sample, at in zip(self._samples, times.tolist(), strict=True)
                ]

    @classmethod
    def accepts(cls, spec: SourceSpec) -> bool:
        return bool(find_bag_files(spec.data))

    def samples(self) -> Sequence[Sample]:
        return self._samples

    def read(self, index: int) -> Scan:
        where = self._messages.where(index)
        if self.decoder:
            return self.decoder.decode(self._packets(index)[0], where)
        scan = self._cloud(index)
        if not len(scan):
            raise InputError(f"{where}: holds no points.")
        return in_metres(scan, self._options, self.spec.data)

    def crossing_delays(self, azimuth: float) -> Floats | None:
        return delays_to(azimuth, self._sweeps) if self.decoder else None

    def findings(self) -> list[Finding]:
        return list(filter(None, [self._messages.timing.finding]))

    def _cloud(self, index: int) -> Scan:
        return scan_from_message(self._messages.content(index), self._messages.topic, self._messages.where(index))

    def _sweep_after_stamp(self) -> float:
        """A scan is logged once its last point is in. With no times of its own, it is taken to last one period."""
        ends = []
        for index in range(0, len(self._samples), len(self._samples) // _SCANS_TIMED + 1):
            with suppress(InputError):
                times = self._cloud(index).time
                if times is not None:
                    after = (times.max() - origin for origin in (0, self._messages.stamps[index], times.min()))
                    ends.append(next((end for end in after if abs(end) < LONGEST_SWEEP), 0))
        if ends:
            return float(np.median(ends))
        steps = np.diff(self._messages.host_times)
        return float(np.median(steps)) if len(steps) and np.median(steps) < _SLOWEST_REVOLUTION else _USUAL_SWEEP

    def _packets(self, index: int) -> tuple[list[bytes], float]:
        """A message's packets, and the first one's stamp."""
        message = self._messages.read(index)
        packets = [packet for packet in message.packets if is_data(packet.data.tobytes())]
        if not packets:
            raise InputError(f"{self._messages.where(index)}: holds no Velodyne data packets.")
        # Drivers stamp a scan with its first packet or its last, so the header alone does not say when it began.
        # It is logged after its last.
        timed_by = packets[-1] if self._messages.timing.is_logged else message.header
        lead = seconds_of(packets[0].stamp) - seconds_of(timed_by.stamp)
        start = self._messages.host_times[index] + (lead if abs(lead) < 1 else 0)
        return [packet.data.tobytes() for packet in packets], float(start)

    def _readable(self, indices: Iterator[int]) -> Iterator[tuple[int, list[bytes], float]]:
        for index in indices:
            try:
                yield index, *self._packets(index)
            except InputError:
                continue  # whoever reads the scan for its points will name it

    def _all_packets(self) -> Iterator[bytes]:
        return (packet for _, packets, _ in self._readable(iter(range(len(self._messages)))) for packet in packets)

    def _index_sweeps(self) -> Floats:
        """Give each sample its first packet's times, and note where its sweep began and how far it went."""
        sweeps = [PacketSweep(0, 0, 0)] * len(self._samples)
        for index, packets, start in self._readable(track(range(len(sweeps)), f"Indexing {self._messages.topic.name}")):
            azimuths, times = zip(*map(azimuth_and_time, packets), strict=True)
            advances = (np.diff(azimuths) + FULL_TURN // 8) % FULL_TURN - FULL_TURN // 8
            sweeps[index] = PacketSweep(
                start, times[0], azimuths[0], advances.sum(), microseconds_between(times[0], times[-1])
            )
            self._samples[index] = replace(self._samples[index], host_time=start, device_time=times[0] * 1e-6)
        return sweep_table(sweeps)


def scan_from_message(content: bytes, topic: Topic, where: str) -> Scan:
    if topic.type in LIVOX_TYPES:
        return scan_from_fields(livox_fields(content, topic.encoding, where), where)
    return scan_from_fields(_cloud_fields(read_message(content, topic, where), where), where)


def _cloud_fields(cloud: Any, where: str) -> Fields:
    step = cloud.point_step
    row_step = max(cloud.row_step, cloud.width * step) if cloud.height > 1 else 0
    order = ">" if cloud.is_bigendian else "<"
    try:
        if cloud.height * cloud.width * max(step, 1) > len(cloud.data):
            raise ValueError
        shape, strides = (cloud.height, cloud.width), (row_step, step)
        return {
            field.name: np.ndarray(
                shape, order + _FIELD_TYPES[field.datatype], cloud.data, field.offset, strides
            ).ravel()
            if len(cloud.data)
            else np.empty(0)
            for field in cloud.fields
            if field.datatype in _FIELD_TYPES
        }
    except (ValueError, TypeError):
        raise InputError(f"{where}: its fields and sizes do not match its data.") from None
