"""The demo's result at a glance."""

import cv2
import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.geometry.transform import BODY_FROM_OPTICAL, Transform
from rigcal.models.optics.models import make_camera
from rigcal.sensors.lidars.fields import Fields

_WORLD_FROM_VIEWER = Transform.from_rpy(np.radians([0, 13, -7]), (0.5, 1.6, 5.2)) @ BODY_FROM_OPTICAL
_NIGHT = (34, 26, 22)
_DOT_METRES = 0.03


def demo_picture(overlay: Image, street_map: Fields) -> Image:
    """A scan over its image, beside the coloured map as seen from above the car."""
    points = _WORLD_FROM_VIEWER.inverse().apply(np.column_stack([street_map[axis] for axis in "xyz"]))
    rgb = np.column_stack([street_map[channel] for channel in ("red", "green", "blue")])
    return np.hstack([overlay, map_picture(points, rgb, (overlay.shape[1], overlay.shape[0]), _DOT_METRES)])


def map_picture(points: Floats, rgb: Image, size: tuple[int, int], dot_radius: float) -> Image:
    """``points`` are in the viewer's optical frame, and ``dot_radius`` is in metres."""
    width, height = size
    viewer = make_camera("standard", size, 0.8 * width, 0.8 * width, width / 2, height / 2)
    pixels, colours = viewer.project(points), rgb[:, ::-1]
    shown = np.flatnonzero(viewer.contains(pixels))
    far_first = shown[np.argsort(-points[shown, 2])]
    radii = np.maximum(viewer.fx * dot_radius / points[far_first, 2], 1.3)
    view = np.full((height, width, 3), _NIGHT, np.uint8)
    # OpenCV places a circle to a sixteenth of a pixel.
    centres, radii = (16 * pixels[far_first]).astype(int).tolist(), (16 * radii).astype(int).tolist()
    for centre, radius, colour in zip(centres, radii, colours[far_first].tolist(), strict=True):
        cv2.circle(view, centre, radius, colour, cv2.FILLED, cv2.LINE_AA, 4)
    return view
