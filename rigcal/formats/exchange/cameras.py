"""Cameras from the matrices that files hold."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rigcal.arrays import Floats
from rigcal.config.units import split_pair
from rigcal.errors import InputError, warn
from rigcal.formats.exchange.source import ImportedFile, find, numbers
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.models import make_camera

Size = tuple[int, int]
_HARMLESS_SKEW_PX = 0.01


def camera_from_matrix(
    source: ImportedFile, matrix: Floats, size: ArrayLike | None, model: str = "standard", distortion: ArrayLike = ()
) -> Camera:
    """With no ``size``, the source's stands in, or else one that has the principal point at its centre."""
    (fx, skew, cx), (below, fy, cy), last = matrix.reshape(3, 3)
    if not np.allclose([below, *last], (0, 0, 0, 1), atol=1e-6):
        raise InputError("a camera matrix is fx 0 cx, 0 fy cy, 0 0 1. Check that this one is not transposed.")
    if size is None:
        size = source.image_size or assumed_size(source, (2 * round(cx), 2 * round(cy)), "twice the principal point")
    camera = make_camera(model, size, fx, fy, cx, cy, distortion)
    lost_px = abs(skew) * camera.image_size[1] / 2 / max(fy, 1)
    if lost_px > _HARMLESS_SKEW_PX:
        warn(f"{source.path}: rigcal's lenses have no skew. Leaving it out moves pixels by up to {lost_px:.2f} px.")
    return camera


def assumed_size(source: ImportedFile, size: Size, reason: str) -> Size:
    if not source.may_guess_size:
        raise InputError("it states no image size. Add `image_size: [width, height]` to the camera in rig.yaml.")
    warn(f"{source.path} states no image size. Assumed {size[0]}x{size[1]}, {reason}; --image-size sets another.")
    return size


def size_of_first(images: Iterable[Path]) -> Size | None:
    """The size of the first of these images that exists."""
    path = next((path for path in images if path.is_file()), None)
    if path is None:
        return None
    from rigcal.sensors.cameras.images import read_image

    height, width = read_image(path).shape[:2]
    return width, height


def stated_size(fields: Any) -> Floats | None:
    sides = [find(fields, f"image_{side}", side, f"img_{side}") for side in ("width", "height")]
    size = find(fields, "image_size", "resolution", "camera_resolution", "img_size") if None in sides else sides
    if isinstance(size, dict) and find(size, "data") is None:
        size = [find(size, "width"), find(size, "height")]
    return None if size is None else numbers(split_pair(size), "the image size", 2)
