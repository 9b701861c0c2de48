"""The demo's result at a glance."""

import cv2
import numpy as np

from rigcal.arrays import Image
from rigcal.geometry.transform import BODY_FROM_OPTICAL, Transform
from rigcal.models.optics.models import make_camera
from rigcal.sensors.lidars.fields import Fields

_WORLD_FROM_VIEWER = Transform.from_rpy(np.radians([0, 13, -7]), (0.5, 1.6, 5.2)) @ BODY_FROM_OPTICAL
_NIGHT = (34, 26, 22)
_DOT_METRES = 0.03


def demo_picture(overlay: Image, street_map: Fields) -> Image:
    """A scan over its image, beside the coloured map as seen from above the car."""
    height, width = overlay.shape[:2]
    viewer = make_camera("standard", (width, height), 0.8 * width, 0.8 * width, width / 2, height / 2)
    points = _WORLD_FROM_VIEWER.inverse().apply(np.column_stack([street_map[axis] for axis in "xyz"]))
    pixels, colours = viewer.project(points), np.column_stack([street_map[c] for c in ("blue", "green", "red")])
    shown = np.flatnonzero(viewer.contains(pixels))
    far_first = shown[np.argsort(-points[shown, 2])]
    radii = np.maximum(viewer.fx * _DOT_METRES / points[far_first, 2], 1.3)
    view = np.full_like(overlay, _NIGHT)
    # OpenCV places a circle to a sixteenth of a pixel.
    centres, radii = (16 * pixels[far_first]).astype(int).tolist(), (16 * radii).astype(int).tolist()
    for centre, radius, colour in zip(centres, radii, colours[far_first].tolist(), strict=True):
        cv2.circle(view, centre, radius, colour, cv2.FILLED, cv2.LINE_AA, 4)
    return np.hstack([overlay, view])
