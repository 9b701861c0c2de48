"""Scans drawn in a camera's image."""

from collections.abc import Sequence

import cv2
import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.fusion.visibility import Shot, Sighting

# KITTI's depth images count 1/256 m, and 0 is no measurement.
LEVELS_A_METRE = 256
_RED_AT = 2.0
_BLUE_AT = 80.0


def depth_levels(depths: Floats) -> Image:
    """Sixteen bits. A depth that is unknown, behind the camera or past 256 m gives 0."""
    levels = np.rint(depths * LEVELS_A_METRE)
    return np.where((levels > 0) & (levels < 1 << 16), levels, 0).astype(np.uint16)


def sparse_depth(shot: Shot, sightings: Sequence[Sighting]) -> Image:
    return depth_levels(_nearest(shot, sightings, [sighting.points[:, 2] for sighting in sightings]))


def overlay(shot: Shot, sightings: Sequence[Sighting]) -> Image:
    """The points that the camera sees, from red for near to blue for far."""
    ranges = _nearest(shot, sightings, [np.linalg.norm(sighting.points, axis=1) for sighting in sightings])
    dot = int(np.clip(0.5 * np.sqrt(ranges.size / max(np.isfinite(ranges).sum(), 1)), 1, 2 + ranges.shape[1] // 1000))
    ranges = cv2.erode(ranges, np.ones((dot, dot), np.uint8)).astype(np.float32, copy=False)
    picture, drawn = shot.image.copy(), ranges < 1e6
    if drawn.any():
        picture[drawn] = range_colours(ranges[drawn][:, None])[:, 0]
    return picture


def range_colours(ranges: Floats, near: float = _RED_AT, far: float = _BLUE_AT) -> Image:
    """Blue, green and red for an image of ranges; black where there is none."""
    warmth = np.log(far / np.clip(np.nan_to_num(ranges, nan=far), near, far)) / np.log(far / near)
    colours = cv2.applyColorMap((20 + 225 * warmth).astype(np.uint8), cv2.COLORMAP_TURBO)
    return colours * np.isfinite(ranges)[..., None]


def _nearest(shot: Shot, sightings: Sequence[Sighting], values: Sequence[Floats]) -> Floats:
    least = np.full(shot.image.shape[:2], np.inf, np.float32)
    for sighting, point_values in zip(sightings, values, strict=True):
        np.minimum.at(
            least.reshape(-1), sighting.cells(shot.image.shape[1])[sighting.visible], point_values[sighting.visible]
        )
    return least
