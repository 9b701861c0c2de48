"""A camera's live image, with the scans over it."""

import cv2
import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.models.optics.camera import Camera
from rigcal.sensors.cameras.images import to_colour8

_WIDTH = 800
_QUALITY = 70
# The colours run from the first range to the second, in metres.
_RANGES = (1.5, 30.0)
_BY_RANGE = cv2.applyColorMap(np.arange(255, -1, -1, dtype=np.uint8), cv2.COLORMAP_TURBO).reshape(-1, 3)
_ON_BOARD = (255, 0, 255)


def live_picture(
    image: Image, camera: Camera | None, points: Floats, on_board: Floats, outline: Floats | None
) -> bytes:
    """A JPEG. ``points`` are in the camera's frame, and ``on_board`` are the pixels of the returns from the board.

    Within the board's ``outline`` only those are drawn, as a LiDAR also sees what the board hides from the camera.
    """
    scale = _WIDTH / max(image.shape[:2])
    size = np.maximum(np.rint(scale * np.array(image.shape[1::-1])), 1).astype(int).tolist()
    picture = to_colour8(cv2.resize(image, size))
    if camera and len(points):
        levels = np.interp(np.log(np.linalg.norm(points, axis=1)), np.log(_RANGES), (0, 255)).astype(int)
        bare = picture.copy()
        _draw_dots(picture, scale * camera.project(points), _BY_RANGE[levels])
        if outline is not None and len(on_board):
            board = np.zeros(picture.shape[:2], np.uint8)
            cv2.fillConvexPoly(board, np.clip(scale * outline, -_WIDTH, 2 * _WIDTH).astype(np.int32), 1)
            cv2.copyTo(bare, board, picture)
    _draw_dots(picture, scale * on_board, np.tile(_ON_BOARD, (len(on_board), 1)))
    return cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, _QUALITY])[1].tobytes()


def _draw_dots(picture: Image, pixels: Floats, colours: np.ndarray) -> None:
    inside = ((pixels >= 0) & (pixels < np.subtract(picture.shape[1::-1], 1))).all(axis=1)
    columns, rows = pixels[inside].astype(int).T
    for down, right in np.ndindex(2, 2):
        picture[rows + down, columns + right] = colours[inside]
