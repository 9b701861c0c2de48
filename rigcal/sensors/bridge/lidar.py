"""A LiDAR behind a ROS driver: ``ws://HOST:8765``."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from threading import Event

from rigcal.config.sensors import SourceSpec
from rigcal.errors import InputError, warn
from rigcal.models.scan import Scan
from rigcal.sensors.bridge.protocol import Delivery
from rigcal.sensors.bridge.topics import BridgeTopic, is_bridge
from rigcal.sensors.encoded import EncodedSource
from rigcal.sensors.lidars.bag import (
    LIDAR_TYPES,
    PACKETS_TYPE,
    CloudTopicOptions,
    PacketTopicOptions,
    scan_from_message,
)
from rigcal.sensors.lidars.fields import CloudOptions, in_metres
from rigcal.sensors.source import LidarSource, Sample
from rigcal.sensors.velodyne.decoder import make_decoder
from rigcal.sensors.velodyne.packets import azimuth_and_time, is_data


class _AnyOptions(CloudTopicOptions, PacketTopicOptions):
    pass


class BridgeLidar(EncodedSource[Scan], LidarSource):
    def __init__(self, spec: SourceSpec) -> None:
        super().__init__(spec)
        self._options = self.options(_AnyOptions)
        self.topic = BridgeTopic(spec, LIDAR_TYPES)
        self.link = self.topic.link

    @classmethod
    def accepts(cls, spec: SourceSpec) -> bool:
        return is_bridge(spec)

    def arrivals(self, stop: Event) -> Iterator[tuple[Sample, Callable[[], Scan]]]:
        deliveries = self.topic.deliveries(stop)
        decoder = None
        for delivery in deliveries:
            sample, where = self.topic.sample(delivery), self.topic.where(delivery)
            if delivery.channel.topic.type != PACKETS_TYPE:
                yield sample, partial(_cloud, delivery, self._options, where)
            elif packets := self._packets(delivery):
                later = chain.from_iterable(map(self._packets, deliveries))
                decoder = decoder or make_decoder(chain(packets, later), self._options, where)
                sample = replace(sample, device_time=azimuth_and_time(packets[0])[1] * 1e-6)
                yield sample, partial(decoder.decode, packets, where)

    def _packets(self, delivery: Delivery) -> list[bytes]:
        try:
            message = delivery.read(self.topic.where(delivery))
        except InputError as error:
            warn(f"{error} Skipped.")
            return []
        return list(filter(is_data, (packet.data.tobytes() for packet in message.packets)))


def _cloud(delivery: Delivery, options: CloudOptions, where: str) -> Scan:
    scan = scan_from_message(delivery.content, delivery.channel.topic, where)
    if not len(scan):
        raise InputError(f"{where}: a message holds no points.")
    return in_metres(scan, options, where)
