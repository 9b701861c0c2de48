"""ROS's Image and CompressedImage messages."""

import re
from typing import Any

import cv2
import numpy as np

from rigcal.arrays import Image
from rigcal.errors import InputError
from rigcal.sensors.cameras.images import decode_image, with_whole_levels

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
# YUV 4:2:0: a plane of brightness, and half as much again of colour.
_PLANAR = {
    "nv12": cv2.COLOR_YUV2BGR_NV12,
    "nv21": cv2.COLOR_YUV2BGR_NV21,
    **dict.fromkeys(("i420", "yuv420", "yuv420p"), cv2.COLOR_YUV2BGR_I420),
    "yv12": cv2.COLOR_YUV2BGR_YV12,
}
_REPUBLISH = "Turn it into rgb8 or JPEG with ROS's image_proc or image_transport, and record that."
# Formats that are sound, and no picture that OpenCV decodes.
_UNREAD_FORMAT = re.compile(r"compresseddepth|vp[89]|av1|theora|zstd|lz4|qoi|rvl|jxl|heic")


def raw_image(message: Any, where: str) -> Image:
    if message.encoding.lower() in _PLANAR:
        return _converted(_planes(message, where), _PLANAR[message.encoding.lower()], where)
    if message.encoding.lower() in ("jpeg", "mjpeg", "mjpg"):
        return decode_image(message.data.tobytes(), where)
    if message.encoding.lower() not in _LAYOUTS:
        raise InputError(f"{where}: the encoding '{message.encoding}' is not read. {_REPUBLISH}")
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
    """image_transport writes the format as ``rgb8; jpeg compressed bgr8``: what the image was, and what was stored."""
    if _UNREAD_FORMAT.search(message.format.lower()):
        raise InputError(f"{where}: the format '{message.format}' is not read. {_REPUBLISH}")
    image = decode_image(message.data.tobytes(), where)
    original, _, compression = message.format.lower().partition(";")
    _, is_stated, target = compression.partition("compressed")
    stored = target.strip() or original
    if image.ndim == 3:
        return _converted(image, cv2.COLOR_RGB2BGR if is_stated and stored.startswith("rgb") else None, where)
    mosaic = re.match(r"bayer_([rgb]{4})", stored)
    return _converted(image, _BAYER.get(mosaic[1]) if mosaic else None, where)


def _planes(message: Any, where: str) -> Image:
    """As OpenCV takes them: one under the other, with no padding."""
    width, height, data = message.width, message.height, message.data
    # Some drivers give the bytes of the whole image over its height as the step.
    step = message.step if width <= message.step and message.step * height * 3 // 2 <= len(data) else width
    if not width or not 0 < step * height * 3 // 2 <= len(data) or (width | height | step) % 2:
        raise InputError(f"{where}: its data does not fill {width} x {height} pixels.")
    brightness, colour = data[: step * height], data[step * height : step * height * 3 // 2]
    halves = 1 if message.encoding.lower().startswith("nv") else 2
    colour = colour.reshape(-1, step // halves)[:, : width // halves].reshape(-1, width)
    return np.vstack([brightness.reshape(height, step)[:, :width], colour])


def _converted(image: Image, conversion: int | None, where: str) -> Image:
    try:
        return image if conversion is None else cv2.cvtColor(image, conversion)
    except cv2.error:
        raise InputError(f"{where}: its size does not fit its encoding.") from None
