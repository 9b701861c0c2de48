"""ROS's Image, CompressedImage and CameraInfo messages."""

import re
from typing import TYPE_CHECKING, Any

import cv2
import numpy as np

from rigcal.arrays import Image
from rigcal.errors import InputError
from rigcal.sensors.cameras.images import decode_image, with_whole_levels

if TYPE_CHECKING:
    from rigcal.models.optics.camera import Camera

# ROS names a Bayer pattern by its first two rows; OpenCV's names start at the second row and column.
_BAYER = {
    "rggb": cv2.COLOR_BayerBG2BGR,
    "bggr": cv2.COLOR_BayerRG2BGR,
    "gbrg": cv2.COLOR_BayerGR2BGR,
    "grbg": cv2.COLOR_BayerGB2BGR,
}
# An encoding's type of level, its channels, and what turns it into grey or blue-green-red.
_LAYOUTS: dict[str, tuple[str, int, int | None]] = {
    f"{name}{bits}": (f"u{bits // 8}", channels, conversion)
    for bits in (8, 16)
    for name, channels, conversion in (
        ("mono", 1, None),
        ("bgr", 3, None),
        ("rgb", 3, cv2.COLOR_RGB2BGR),
        ("bgra", 4, cv2.COLOR_BGRA2BGR),
        ("rgba", 4, cv2.COLOR_RGBA2BGR),
        *((f"bayer_{pattern}", 1, conversion) for pattern, conversion in _BAYER.items()),
    )
} | {
    **dict.fromkeys(("yuv422", "uyvy"), ("u1", 2, cv2.COLOR_YUV2BGR_UYVY)),
    **dict.fromkeys(("yuv422_yuy2", "yuyv"), ("u1", 2, cv2.COLOR_YUV2BGR_YUY2)),
    "8uc1": ("u1", 1, None),
    "8uc3": ("u1", 3, None),
    "8uc4": ("u1", 4, cv2.COLOR_BGRA2BGR),
    "16uc1": ("u2", 1, None),
    "16uc3": ("u2", 3, None),
    "16sc1": ("i2", 1, None),
    "32fc1": ("f4", 1, None),
}


def raw_image(message: Any, where: str) -> Image:
    if message.encoding.lower() not in _LAYOUTS:
        raise InputError(
            f"{where}: the encoding '{message.encoding}' is not read. Record mono, rgb, bgr, Bayer or YUV."
        )
    level, channels, conversion = _LAYOUTS[message.encoding.lower()]
    dtype = np.dtype((">" if message.is_bigendian else "<") + level)
    row = message.width * channels * dtype.itemsize
    step = max(message.step, row)
    if not row or not 0 < message.height * step <= len(message.data):
        raise InputError(f"{where}: its data does not fill {message.width} x {message.height} pixels.")
    rows = message.data[: message.height * step].reshape(message.height, step)[:, :row]
    image = rows.copy().view(dtype).astype(level, copy=False).reshape(message.height, message.width, channels)
    return _converted(with_whole_levels(image[..., 0] if channels == 1 else image), conversion, where)


def compressed_image(message: Any, where: str) -> Image:
    image = decode_image(message.data.tobytes(), where)
    mosaic = re.match(r"bayer_([rgb]{4})", message.format.lower())
    return _converted(image, _BAYER.get(mosaic[1]) if mosaic and image.ndim == 2 else None, where)


def camera_from_info(info: Any, image_size: tuple[int, int], is_rectified: bool) -> "Camera | None":
    """None for the zeros that an uncalibrated camera sends. Raises InputError if it is not for these images."""
    from rigcal.models.optics.models import make_camera

    # ROS 1 writes these in capitals.
    k, p, d = (np.array(getattr(info, name, getattr(info, name.upper(), ())), dtype=float) for name in "kpd")
    fx, fy, cx, cy = p[[0, 5, 2, 6]] if is_rectified else k[[0, 4, 2, 5]]
    if not (fx > 1 and fy > 1):
        return None
    roi, across, down = info.roi, max(info.binning_x, 1), max(info.binning_y, 1)
    size = (roi.width or info.width) // across, (roi.height or info.height) // down
    if size != image_size:
        raise InputError(
            f"it is for {size[0]} x {size[1]} pixels, and the images are {image_size[0]} x {image_size[1]}."
        )
    cx, cy = (cx - roi.x_offset + 0.5) / across - 0.5, (cy - roi.y_offset + 0.5) / down - 0.5
    model, distortion = ("standard", []) if is_rectified else (info.distortion_model or "standard", d.tolist())
    return make_camera(model, image_size, fx / across, fy / down, cx, cy, distortion)


def _converted(image: Image, conversion: int | None, where: str) -> Image:
    try:
        return image if conversion is None else cv2.cvtColor(image, conversion)
    except cv2.error:
        raise InputError(f"{where}: its size does not fit its encoding.") from None
