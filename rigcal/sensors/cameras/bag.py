"""A camera in a bag."""

import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from rigcal.arrays import Image
from rigcal.config.sensors import SourceSpec
from rigcal.errors import InputError, warn
from rigcal.files.schema import Schema
from rigcal.sensors.bags.bag import find_bag_files, open_bag
from rigcal.sensors.cameras.bag_images import camera_from_info, compressed_image, raw_image
from rigcal.sensors.source import CameraSource, Sample

if TYPE_CHECKING:
    from rigcal.models.optics.camera import Camera

RAW_TYPE = "sensor_msgs/Image"
IMAGE_TYPES = (RAW_TYPE, "sensor_msgs/CompressedImage")
INFO_TYPES = ("sensor_msgs/CameraInfo",)


class _Options(Schema):
    """``camera_info`` is a topic, or false to ignore the bag's intrinsics."""

    camera_info: bool | str = True


class BagCamera(CameraSource):
    def __init__(self, spec: SourceSpec) -> None:
        super().__init__(spec)
        bag = open_bag(spec.data)
        self._messages = bag.messages(spec.topic, IMAGE_TYPES)
        self._samples = self._messages.samples()
        topic: bool | str | None = self.options(_Options).camera_info
        if topic is True:
            topic = _info_topic(self._messages.topic.name, bag.of_types(INFO_TYPES), len(bag.of_types(IMAGE_TYPES)))
        self._info = bag.messages(topic, INFO_TYPES) if topic else None

    @classmethod
    def accepts(cls, spec: SourceSpec) -> bool:
        return bool(find_bag_files(spec.data))

    def samples(self) -> Sequence[Sample]:
        return self._samples

    def read(self, index: int) -> Image:
        convert = raw_image if self._messages.topic.type == RAW_TYPE else compressed_image
        return convert(self._messages.read(index), self._messages.where(index))

    def intrinsics(self) -> "Camera | None":
        frame = next(self.stream(), None) if self._info else None
        if self._info is None or frame is None:
            return None
        height, width = frame[1].shape[:2]
        is_rectified = re.search(r"(^|[/_])rect(ified)?($|[/_])", self._messages.topic.name) is not None
        try:
            return camera_from_info(self._info.read(0), (width, height), is_rectified)
        except InputError as error:
            warn(f"{self.spec.data}: {self._info.topic.name} is not used as intrinsics: {error}")
            return None


def _info_topic(image_topic: str, info_topics: Iterable[str], cameras: int) -> str | None:
    """The one in the nearest namespace above the images. A bag with one camera and one CameraInfo needs no such tie."""
    topics = list(info_topics)
    above = [topic for topic in topics if image_topic.startswith(topic.rpartition("/")[0] + "/")]
    if cameras == len(topics) == 1:
        return topics[0]
    depth = max((topic.count("/") for topic in above), default=0)
    nearest = [topic for topic in above if topic.count("/") == depth]
    # A namespace further up may be another camera's.
    below = image_topic.removesuffix("/compressed").count("/") - depth
    return nearest[0] if len(nearest) == 1 and below <= 0 else None
