"""ROS's CameraInfo: which topic belongs to a camera, and the lens that it describes."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from rigcal.errors import InputError

if TYPE_CHECKING:
    from rigcal.models.optics.camera import Camera

INFO_TYPES = ("sensor_msgs/CameraInfo",)
# image_transport publishes each of these one level below the image's own topic.
_TRANSPORTS = ("compressed", "ffmpeg", "foxglove", "h264", "h265")


class Framed(Protocol):
    @property
    def frame_id(self) -> str: ...


def is_rectified(topic: str) -> bool:
    return re.search(r"(^|[/_])rect(ified)?($|[/_])", topic) is not None


def info_topic(topic: str, images: Mapping[str, Framed], infos: Mapping[str, Framed]) -> str | None:
    """The one in the images' namespace, or else the one with their ``frame_id``.

    The namespace comes first, as a stereo driver gives the right camera's CameraInfo the left one's frame.
    """
    if len(images) == len(infos) == 1:
        return next(iter(infos))
    frame = images[topic].frame_id
    beside = [info for info in infos if _namespace(info) == _namespace(topic)]
    neighbours = {messages.frame_id for name, messages in images.items() if _namespace(name) == _namespace(topic)} - {
        frame,
        "",
    }
    ours = [info for info in beside if infos[info].frame_id not in neighbours]
    if len(ours) == 1:
        return ours[0]
    others = {_namespace(name) for name in images} - {_namespace(topic)}
    free = [info for info in infos if _namespace(info) not in others]
    for candidates in (ours, free):
        tied = [info for info in candidates if frame and infos[info].frame_id == frame]
        if len(tied) == 1:
            return tied[0]
    return None


def _namespace(topic: str) -> str:
    parts = topic.strip("/").split("/")
    return "/".join(parts[:-2] if parts[-1] in _TRANSPORTS else parts[:-1])


def camera_from_info(info: Any, image_size: tuple[int, int], rectified: bool) -> "Camera | None":
    """None for the zeros that an uncalibrated camera sends. Raises InputError if it is not for these images."""
    from rigcal.models.optics.models import make_camera

    # ROS 1 writes these in capitals.
    k, p, d = (np.array(getattr(info, name, getattr(info, name.upper(), ())), dtype=float) for name in "kpd")
    fx, fy, cx, cy = p[[0, 5, 2, 6]] if rectified else k[[0, 4, 2, 5]]
    if not (fx > 1 and fy > 1):
        return None
    roi, across, down = info.roi, max(info.binning_x, 1), max(info.binning_y, 1)
    size = (roi.width or info.width) // across, (roi.height or info.height) // down
    if size != image_size:
        raise InputError(
            f"it is for {size[0]} x {size[1]} pixels, and the images are {image_size[0]} x {image_size[1]}."
        )
    cx, cy = (cx - roi.x_offset + 0.5) / across - 0.5, (cy - roi.y_offset + 0.5) / down - 0.5
    model, distortion = ("standard", []) if rectified else (info.distortion_model or "standard", d.tolist())
    return make_camera(model, image_size, fx / across, fy / down, cx, cy, distortion)
