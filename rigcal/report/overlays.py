"""A scan over an image, to show by eye that a calibration is right."""

from collections.abc import Sequence

import cv2
import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.fusion.pictures import range_colours
from rigcal.models.optics.camera import Camera
from rigcal.report.page import Picture
from rigcal.report.pictures import photo_picture
from rigcal.sensors.cameras.images import to_colour8

OVERLAYS_EXPLAINED = (
    "The scan, from red for near to blue for far. The white dots are where the scan lines leave the board: they should "
    "lie on its edges. The LiDAR sees from elsewhere, so some background points fall on the foreground."
)
# All overlays of a report share this many bytes.
_BUDGET = 10_000_000
_WIDTH = 960
MIN_WIDTH = 120
_BYTES_A_PIXEL = 0.2


def overlay_picture(
    image: Image | None, camera: Camera, points: Floats, edges: Floats, caption: str, among: int, near: float = 1.5
) -> Picture:
    """``points`` and ``edges`` are in the camera's frame. ``among`` is how many such pictures the report holds.

    The colours start at the range ``near``, or just short of the edges.
    """
    allowed = _BUDGET / among
    width, height = camera.image_size
    scale = min(_WIDTH / width, np.sqrt(allowed / _BYTES_A_PIXEL / width / height))
    size = max(round(width * scale), 1), max(round(height * scale), 1)
    if image is None:
        canvas = np.full((size[1], size[0], 3), 40, np.uint8)
    else:
        canvas = cv2.convertScaleAbs(to_colour8(cv2.resize(image, size, interpolation=cv2.INTER_AREA)), alpha=0.8)
    ranges = np.linalg.norm(points, axis=1)
    far_first = np.argsort(-ranges)
    near = 0.7 * np.linalg.norm(edges, axis=1).min() if len(edges) else near
    colours = range_colours(ranges[far_first, None], near, 8 * near)[:, 0] if len(points) else np.zeros((0, 3))
    _draw(canvas, camera, points[far_first], colours, range(2 if size[0] > 600 else 1))
    _draw(canvas, camera, edges, np.zeros((len(edges), 3)), range(-2, 3))
    _draw(canvas, camera, edges, np.full((len(edges), 3), 255), range(-1, 2))
    picture = photo_picture(canvas, caption)
    while len(picture.content) > allowed and canvas.shape[1] > MIN_WIDTH:
        canvas = cv2.resize(canvas, None, fx=0.85, fy=0.85, interpolation=cv2.INTER_AREA)
        picture = photo_picture(canvas, caption, quality=70)
    return picture


def _draw(canvas: Image, camera: Camera, points: Floats, colours: Image, offsets: Sequence[int]) -> None:
    pixels, size = camera.project(points), np.array(canvas.shape[1::-1])
    inside = camera.contains(pixels)
    corners = np.rint((pixels[inside] + 0.5) * size / camera.image_size - 0.5 - np.mean(offsets)).astype(int)
    spread = np.stack(np.meshgrid(offsets, offsets), axis=-1).reshape(-1, 2)
    u, v = np.clip(corners[:, None] + spread, 0, size - 1).transpose(2, 0, 1)
    canvas[v, u] = colours[inside, None]
