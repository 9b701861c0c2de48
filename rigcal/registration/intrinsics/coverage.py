"""How much of the image, and how many tilts, the boards reached."""

import cv2
import numpy as np

from rigcal.arrays import Bools, Floats, Ints
from rigcal.models.optics.camera import Camera, pixel_grid

_RASTER = 400


def corner_counts(pixels: Floats, image_size: tuple[int, int], columns: int = 16) -> Ints:
    """(rows, columns): the corners seen in each cell of the image."""
    cells = pixel_grid(image_size, columns).shape[:2]
    bounds = [(-0.5, side - 0.5) for side in image_size[::-1]]
    return np.histogram2d(pixels[:, 1], pixels[:, 0], cells, bounds)[0].astype(int)


def share_covered(pixels: Floats, image_size: tuple[int, int], usable: Bools | None = None) -> float:
    """The share of the image's ``usable`` part that lies inside the corners' convex hull."""
    hull = np.zeros((_RASTER, _RASTER), np.uint8)
    corners = cv2.convexHull(((pixels + 0.5) / image_size * _RASTER - 0.5).astype(np.float32))
    cv2.fillConvexPoly(hull, np.rint(corners).astype(np.int32), 1)
    return float(hull[resampled(usable, hull.shape)].mean())


def resampled(usable: Bools | None, shape: tuple[int, ...]) -> Bools:
    if usable is None or not usable.any():
        return np.ones(shape, bool)
    return cv2.resize(usable.astype(np.uint8), shape[::-1], interpolation=cv2.INTER_NEAREST_EXACT) > 0


def share_modelled(camera: Camera) -> float:
    """The share of the image that lies in the model's valid field."""
    return float(np.isfinite(camera.unproject(pixel_grid(camera.image_size, 24))[..., 0]).mean())


def tilt_spread(poses: Floats) -> float:
    """The widest angle between two boards' planes, in radians."""
    normals = poses[:, :3, 2]
    return float(np.arccos(min(np.abs(normals @ normals.T).min(), 1)))
