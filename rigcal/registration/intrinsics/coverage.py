"""How much of the image, and how many tilts, the boards reached."""

import cv2
import numpy as np

from rigcal.arrays import Floats, Ints
from rigcal.models.optics.camera import Camera, pixel_grid


def corner_counts(pixels: Floats, image_size: tuple[int, int], columns: int = 16) -> Ints:
    """(rows, columns): the corners seen in each cell of the image."""
    cells = pixel_grid(image_size, columns).shape[:2]
    bounds = [(-0.5, side - 0.5) for side in image_size[::-1]]
    return np.histogram2d(pixels[:, 1], pixels[:, 0], cells, bounds)[0].astype(int)


def share_covered(pixels: Floats, image_size: tuple[int, int]) -> float:
    """The share of the image inside the corners' convex hull."""
    return min(cv2.contourArea(cv2.convexHull(pixels.astype(np.float32))) / (image_size[0] * image_size[1]), 1.0)


def share_modelled(camera: Camera) -> float:
    """The share of the image that lies in the model's valid field."""
    return float(np.isfinite(camera.unproject(pixel_grid(camera.image_size, 24))[..., 0]).mean())


def tilt_spread(poses: Floats) -> float:
    """The widest angle between two boards' planes, in radians."""
    normals = poses[:, :3, 2]
    return float(np.arccos(min(np.abs(normals @ normals.T).min(), 1)))
