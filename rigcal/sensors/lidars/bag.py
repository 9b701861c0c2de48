"""A LiDAR in a bag: PointCloud2, or Velodyne's raw packets."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rigcal.arrays import Floats
from rigcal.config.sensors import SourceSpec
from rigcal.errors import InputError
from rigcal.models.scan import Scan
from rigcal.progress import track
from rigcal.sensors.bags.bag import find_bag_files, open_bag
from rigcal.sensors.bags.message_types import seconds_of
from rigcal.sensors.lidars.fields import CloudOptions, Fields, in_metres, scan_from_fields
from rigcal.sensors.source import LidarSource, Sample
from rigcal.sensors.velodyne.decoder import Decoder, VelodyneOptions, make_decoder
from rigcal.sensors.velodyne.packets import FULL_TURN, azimuth_and_time, is_data, microseconds_between
from rigcal.sensors.velodyne.sweeps import PacketSweep, delays_to, sweep_table

PACKETS_TYPE = "velodyne_msgs/VelodyneScan"
LIDAR_TYPES = ("sensor_msgs/PointCloud2", PACKETS_TYPE)
_FIELD_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8", "i8", "u8"), 1))


class BagLidar(LidarSource):
    def __init__(self, spec: SourceSpec) -> None:
        super().__init__(spec)
        self._messages = open_bag(spec.data).messages(spec.topic, LIDAR_TYPES)
        self._samples = self._messages.samples()
        self.decoder: Decoder | None = None
        if self._messages.topic.type == PACKETS_TYPE:
            self.decoder = make_decoder(self._all_packets(), self.options(VelodyneOptions), spec.data)
            self._sweeps = self._index_sweeps()
        else:
            self._options = self.options(CloudOptions)

    @classmethod
    def accepts(cls, spec: SourceSpec) -> bool:
        return bool(find_bag_files(spec.data))

    def samples(self) -> Sequence[Sample]:
        return self._samples

    def read(self, index: int) -> Scan:
        where = self._messages.where(index)
        if self.decoder:
            return self.decoder.decode(self._packets(index)[0], where)
        scan = scan_from_fields(_cloud_fields(self._messages.read(index), where), where)
        if not len(scan):
            raise InputError(f"{where}: holds no points.")
        return in_metres(scan, self._options, self.spec.data)

    def crossing_delays(self, azimuth: float) -> Floats | None:
        return delays_to(azimuth, self._sweeps) if self.decoder else None

    def _packets(self, index: int) -> tuple[list[bytes], float]:
        """A message's packets, and the first one's stamp."""
        message = self._messages.read(index)
        packets = [packet for packet in message.packets if is_data(packet.data.tobytes())]
        if not packets:
            raise InputError(f"{self._messages.where(index)}: holds no Velodyne data packets.")
        # Drivers stamp a scan with its first packet or its last, so the header alone does not say when it began.
        lead = seconds_of(packets[0].stamp) - seconds_of(message.header.stamp)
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
