"""Decoding images, and bringing them to eight bits."""

import io
from pathlib import Path

import cv2
import numpy as np

from rigcal.arrays import Image
from rigcal.errors import InputError
from rigcal.files.atomic import StrPath
from rigcal.files.in_memory import InMemory, numeric_array
from rigcal.files.limits import MAX_IMAGE_PIXELS, require_within
from rigcal.files.text import read_bytes

IMAGE_SUFFIXES = frozenset(
    {".png", ".jpg", ".jpeg", ".jpe", ".tif", ".tiff", ".bmp", ".pgm", ".ppm", ".pbm", ".pnm", ".webp", ".jp2"}
)
# A narrower array is a scan, or one row of a colour image that was given in place of a list of images.
_SMALLEST_SIDE = 8
_STRETCH_PERCENTILES = (0.05, 99.95)


def read_image(path: StrPath | InMemory, *, exif_rotation: bool = False) -> Image:
    """Grey or blue-green-red, of 8 or 16 bits.

    The pixels stay as the sensor stored them unless ``exif_rotation`` is set. A lens model belongs to the sensor,
    and the EXIF tag changes with how the camera was held.
    """
    if isinstance(path, InMemory):
        return as_image(require_image(path.value, path))
    return decode_image(read_bytes(Path(path)), path, exif_rotation=exif_rotation)


def require_image(value: object, where: object) -> Image:
    """A Python caller's image as an array, not copied."""
    cure = "An image is height x width, or height x width x 3 in blue-green-red order; `data` is a list of them."
    image = numeric_array(value, where, cure)
    if image.ndim < 2 or image.shape[2:] not in ((), (1,), (3,), (4,)) or min(image.shape[:2]) < _SMALLEST_SIDE:
        raise InputError(f"{where}: an array of shape {image.shape} is not an image. {cure}")
    return image


def as_image(array: Image) -> Image:
    """A copy, as decoding would have left it: grey or of three channels, and of 8 or 16 bits."""
    if array.ndim == 3:
        array = array[..., 0] if array.shape[2] == 1 else array[..., :3]
    if array.dtype not in (np.uint8, np.uint16) and array.min() >= 0 and array.max() <= 255:
        # Floats run to 1 or to 255. Stretching each image over its own levels would make the brightness flicker.
        array = np.rint(array * (255.0 if array.max() <= 1 else 1.0)).astype(np.uint8)
    return np.array(with_whole_levels(array), order="C")


def encode_image(suffix: str, image: Image) -> bytes:
    return cv2.imencode(suffix, image)[1].tobytes()


def decode_image(content: bytes, where: object, *, exif_rotation: bool = False) -> Image:
    _check_header(content, where)
    flags = cv2.IMREAD_ANYDEPTH | cv2.IMREAD_ANYCOLOR | (0 if exif_rotation else cv2.IMREAD_IGNORE_ORIENTATION)
    try:
        image = cv2.imdecode(np.frombuffer(content, np.uint8), flags)
    except cv2.error:
        image = None
    if image is None:
        raise _unreadable(where)
    return with_whole_levels(image)


def with_whole_levels(image: Image) -> Image:
    """Levels of any other type than 8 or 16 unsigned bits are spread over 16 bits."""
    if image.dtype in (np.uint8, np.uint16):
        return image
    with np.errstate(all="ignore"):
        levels = np.nan_to_num(image.astype(float), posinf=0, neginf=0)
        return ((levels - levels.min()) * (65535 / (np.ptp(levels) or 1))).astype(np.uint16)


def to_grey8(image: Image) -> Image:
    """For detectors. Sixteen bits are stretched over the levels in use, which for a thermal camera are few."""
    grey = cv2.cvtColor(image, cv2.COLOR_BGR2GRAY) if image.ndim == 3 else image
    return grey if grey.dtype == np.uint8 else _stretched(grey)


def to_colour8(image: Image) -> Image:
    """For people. Colour of 10 to 16 bits is scaled by its bit depth, so that frames keep their brightness."""
    if image.ndim == 2:
        return cv2.cvtColor(to_grey8(image), cv2.COLOR_GRAY2BGR)
    if image.dtype == np.uint8:
        return image
    depth = next(bits for bits in (8, 10, 12, 14, 16) if int(image.max()) < 1 << bits)
    return cv2.convertScaleAbs(image, alpha=255 / ((1 << depth) - 1))


def _stretched(grey: Image) -> Image:
    # Percentiles, as one hot pixel would flatten the rest.
    darkest, brightest = np.percentile(grey[::3, ::3], _STRETCH_PERCENTILES)
    if brightest <= darkest:
        darkest, brightest = grey.min(), grey.max()
    scale = 255 / max(float(brightest) - float(darkest), 1)
    return np.clip((grey.astype(np.float32) - darkest) * scale + 0.5, 0, 255).astype(np.uint8)


def _check_header(content: bytes, where: object) -> None:
    """OpenCV allocates whatever a header claims, so Pillow reads the size first."""
    cure = "Scale the image down."
    if content.startswith(b"\x89PNG"):  # the commonest case needs no import
        width, height = int.from_bytes(content[16:20]), int.from_bytes(content[20:24])
    else:
        import PIL.Image

        try:
            width, height = PIL.Image.open(io.BytesIO(content)).size
        except PIL.Image.DecompressionBombError:
            raise InputError(f"{where}: past the limit of {MAX_IMAGE_PIXELS:,} pixels. {cure}") from None
        except Exception:
            raise _unreadable(where) from None
    require_within(where, "pixels", width * height, MAX_IMAGE_PIXELS, cure)


def _unreadable(where: object) -> InputError:
    return InputError(f"{where}: not a readable image; it may be cut off or damaged. Copy it again, or remove it.")
