"""A camera in a bag."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from rigcal.arrays import Image
from rigcal.config.sensors import SourceSpec
from rigcal.errors import InputError, warn
from rigcal.sensors.bags.bag import Messages, find_bag_files, open_bag
from rigcal.sensors.bags.clocks import ClockOptions
from rigcal.sensors.cameras.bag_images import compressed_image, raw_image
from rigcal.sensors.cameras.bag_video import BagVideo
from rigcal.sensors.cameras.camera_info import INFO_TYPES, camera_from_info, info_topic, is_rectified
from rigcal.sensors.cameras.nal_units import Codec, codec_named
from rigcal.sensors.source import CameraSource, Sample
from rigcal.verdict import Finding

if TYPE_CHECKING:
    from rigcal.models.optics.camera import Camera

RAW_TYPE = "sensor_msgs/Image"
IMAGE_TYPES = (
    RAW_TYPE,
    "sensor_msgs/CompressedImage",
    "foxglove_msgs/CompressedVideo",
    "ffmpeg_image_transport_msgs/FFMPEGPacket",
)


class TopicOptions(ClockOptions):
    """``camera_info`` is a topic, or false to ignore the bag's intrinsics."""

    camera_info: bool | str = True


class BagCamera(CameraSource):
    def __init__(self, spec: SourceSpec) -> None:
        super().__init__(spec)
        bag, options = open_bag(spec.data), self.options(TopicOptions)
        self._messages = bag.messages(spec.topic, IMAGE_TYPES).on_clock(options.clock)
        codec = _codec(self._messages)
        self._video = BagVideo(self._messages, codec) if codec else None
        self._samples = self._video.samples if self._video else self._messages.samples()
        topic: bool | str | None = options.camera_info
        if topic is True:
            topic = info_topic(self._messages.topic.name, bag.of_types(IMAGE_TYPES), bag.of_types(INFO_TYPES))
        self._info = bag.messages(topic, INFO_TYPES) if topic else None

    @classmethod
    def accepts(cls, spec: SourceSpec) -> bool:
        return bool(find_bag_files(spec.data))

    def samples(self) -> Sequence[Sample]:
        return self._samples

    def read(self, index: int) -> Image:
        if self._video:
            return self._video.read(index)
        convert = raw_image if self._messages.topic.type == RAW_TYPE else compressed_image
        return convert(self._messages.read(index), self._messages.where(index))

    def findings(self) -> list[Finding]:
        return list(filter(None, [self._messages.timing.finding]))

    def intrinsics(self) -> "Camera | None":
        frame = next(self.stream(), None) if self._info else None
        if self._info is None or frame is None:
            return None
        height, width = frame[1].shape[:2]
        try:
            return camera_from_info(self._info.read(0), (width, height), is_rectified(self._messages.topic.name))
        except InputError as error:
            warn(f"{self.spec.data}: {self._info.topic.name} is not used as intrinsics: {error}")
            return None


def _codec(messages: Messages) -> Codec | None:
    """None for a topic of still images."""
    try:
        message = messages.read(0)
    except InputError:
        if messages.topic.type.endswith("Image"):
            return None  # whoever reads the image will name it
        raise
    stated = message.format if hasattr(message, "format") else message.encoding
    codec = codec_named(stated)
    if codec is None and not messages.topic.type.endswith("Image"):
        raise InputError(
            f"{messages.where(0)}: video in '{stated}' is not read; H.264 and H.265 are. "
            "Decode it with image_transport's republish, and record the images."
        )
    return codec
