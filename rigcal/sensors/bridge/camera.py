"""A camera behind a ROS driver: ``ws://HOST:8765``."""

from collections.abc import Callable, Collection, Iterator
from functools import partial
from threading import Event
from typing import TYPE_CHECKING

from rigcal.arrays import Image
from rigcal.config.sensors import SourceSpec
from rigcal.errors import InputError, warn
from rigcal.sensors.bridge.protocol import Channel, Delivery
from rigcal.sensors.bridge.topics import BridgeTopic, is_bridge, of_types
from rigcal.sensors.cameras.bag import IMAGE_TYPES, RAW_TYPE, TopicOptions
from rigcal.sensors.cameras.bag_images import compressed_image, raw_image
from rigcal.sensors.cameras.camera_info import INFO_TYPES, camera_from_info, info_topic, is_rectified
from rigcal.sensors.encoded import EncodedSource
from rigcal.sensors.source import CameraSource, Sample

if TYPE_CHECKING:
    from rigcal.models.optics.camera import Camera


class BridgeCamera(EncodedSource[Image], CameraSource):
    def __init__(self, spec: SourceSpec) -> None:
        super().__init__(spec)
        self._options = self.options(TopicOptions)
        self.topic = BridgeTopic(spec, IMAGE_TYPES, self._info_channel)
        self.link = self.topic.link
        self._image: Delivery | None = None
        self._info: Delivery | None = None

    @classmethod
    def accepts(cls, spec: SourceSpec) -> bool:
        return is_bridge(spec)

    def arrivals(self, stop: Event) -> Iterator[tuple[Sample, Callable[[], Image]]]:
        for delivery in self.topic.deliveries(stop):
            if self.topic.is_own(delivery):
                self._image = delivery
                yield self.topic.sample(delivery), partial(_decode, delivery, self.topic.where(delivery))
            else:
                self._info = delivery

    def intrinsics(self) -> "Camera | None":
        """From the latest CameraInfo that was heard."""
        if self._info is None or self._image is None:
            return None
        where = self.topic.where(self._info)
        try:
            height, width = _decode(self._image, self.topic.where(self._image)).shape[:2]
            rectified = is_rectified(self._image.channel.topic.name)
            return camera_from_info(self._info.read(where), (width, height), rectified)
        except InputError as error:
            warn(f"{where} is not used as intrinsics: {error}")
            return None

    def _info_channel(self, images: Channel, channels: Collection[Channel]) -> Channel | None:
        infos, name = of_types(channels, INFO_TYPES), self._options.camera_info
        if name is True:
            name = info_topic(images.topic.name, of_types(channels, IMAGE_TYPES), infos) or False
        return next((one for topic, one in infos.items() if name and topic.strip("/") == str(name).strip("/")), None)


def _decode(delivery: Delivery, where: str) -> Image:
    kind = delivery.channel.topic.type
    if not kind.endswith("Image"):
        raise InputError(f"{where}: video is read from a recording only. Choose the raw or the JPEG topic.")
    convert = raw_image if kind == RAW_TYPE else compressed_image
    return convert(delivery.read(where), where)
