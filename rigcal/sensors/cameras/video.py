"""A camera whose frames are in a video file."""

from collections.abc import Sequence
from pathlib import Path

import cv2

from rigcal.arrays import Image
from rigcal.config.sensors import SourceSpec
from rigcal.errors import InputError, warn
from rigcal.files.limits import MAX_IMAGE_PIXELS, require_within
from rigcal.files.listing import list_files
from rigcal.files.schema import Schema
from rigcal.sensors.cameras.frame_decoder import FrameDecoder, silence_ffmpeg
from rigcal.sensors.source import CameraSource, Sample

VIDEO_SUFFIXES = frozenset({".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".mts", ".wmv"})
_GREY_16 = int.from_bytes(b"Y1\x00\x10", "little")
# A header's count of frames is an estimate.
_MIN_SHARE_OF_CLAIMED = 0.9


class VideoFile(CameraSource):
    """Frames are named by their index. Reading them in order is quick; a step back decodes from the start again.

    Seeking would be quicker, but it goes by time, and lands on the wrong frame where the frame rate varies.
    """

    def __init__(self, spec: SourceSpec) -> None:
        super().__init__(spec)
        self.options(Schema)
        files = list_files(spec.data, VIDEO_SUFFIXES) or [spec.data]
        if len(files) > 1:
            raise InputError(f"{spec.data}: there are {len(files)} videos. Name one, such as {files[0].name}.")
        self._path = files[0]
        self._samples = [Sample(str(index)) for index in range(_count_frames(self._path))]
        self._decoder = FrameDecoder([0], self._open_at)

    @classmethod
    def accepts(cls, spec: SourceSpec) -> bool:
        return spec.topic is None and bool(list_files(spec.data, VIDEO_SUFFIXES))

    def samples(self) -> Sequence[Sample]:
        return self._samples

    def read(self, index: int) -> Image:
        frame = self._decoder.frame(range(len(self._samples))[index])
        if frame is None:
            raise InputError(
                f"{self._path}: frame {index} cannot be decoded. Copy the video again, or convert it to H.264."
            )
        return frame

    def _open_at(self, _stretch: int) -> cv2.VideoCapture:
        return _open(self._path)


def _open(path: Path) -> cv2.VideoCapture:
    silence_ffmpeg()
    # An absolute path cannot be taken for a protocol. OpenCV crashes on a name that is not valid Unicode.
    name = str(path.absolute()).encode(errors="replace").decode()
    capture = cv2.VideoCapture(name, cv2.CAP_FFMPEG) if path.is_file() else cv2.VideoCapture()
    if not capture.isOpened():
        raise _unreadable(path)
    pixels = int(capture.get(cv2.CAP_PROP_FRAME_WIDTH) * capture.get(cv2.CAP_PROP_FRAME_HEIGHT))
    require_within(path, "pixels", pixels, MAX_IMAGE_PIXELS, "Scale the video down.")
    # A lens model belongs to the sensor, however the camera was held.
    capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 0)
    if capture.get(cv2.CAP_PROP_CODEC_PIXEL_FORMAT) == _GREY_16:
        capture.set(cv2.CAP_PROP_CONVERT_RGB, 0)
    return capture


def _count_frames(path: Path) -> int:
    """The header's count is an estimate, so count the packets, which takes no decoding."""
    capture = _open(path)
    claimed = capture.get(cv2.CAP_PROP_FRAME_COUNT)
    capture.set(cv2.CAP_PROP_FORMAT, -1)
    count = 0
    while capture.grab():
        count += 1
    if not count:
        raise _unreadable(path)
    if count < _MIN_SHARE_OF_CLAIMED * claimed - 1:
        warn(f"{path}: has {count} frames where its header says {claimed:.0f}; it may be cut off.")
    return count


def _unreadable(path: Path) -> InputError:
    return InputError(f"{path}: not a readable video; it may be cut off or damaged. Copy it again, or export images.")
