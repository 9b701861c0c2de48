"""Redrawing one camera's image as another camera at the same place would see it."""

import cv2
import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.geometry.transform import Transform
from rigcal.models.optics.camera import FAR, Camera
from rigcal.models.optics.perspective import PerspectiveLens

# Far enough outside any image that interpolation reads only the border's black.
_NOWHERE = -1e4
_ROWS_AT_ONCE = 64


def remap_tables(
    camera: Camera, ideal: Camera, camera_from_ideal: Transform | None = None, distance: float = FAR
) -> tuple[Floats, Floats]:
    """For each pixel of ``ideal``, the u and the v at which ``camera`` sees the same thing, as cv2.remap takes them.

    Only a camera behind glass depends on the scene's ``distance``.
    """
    width, height = ideal.image_size
    turn = np.eye(3) if camera_from_ideal is None else camera_from_ideal.rotation
    tables = np.empty((2, height, width), np.float32)
    for top in range(0, height, _ROWS_AT_ONCE):
        u, v = np.meshgrid(np.arange(width), np.arange(top, min(top + _ROWS_AT_ONCE, height)))
        if isinstance(ideal, PerspectiveLens) and not ideal.distortion.any():
            rays = np.stack([(u - ideal.cx) / ideal.fx, (v - ideal.cy) / ideal.fy, np.ones(u.shape)], axis=-1)
        else:
            rays = ideal.unproject(np.stack([u, v], axis=-1))
        tables[:, top : top + _ROWS_AT_ONCE] = np.moveaxis(camera.project(rays @ (distance * turn.T)), -1, 0)
    tables[~(np.abs(tables) < 1e6)] = _NOWHERE
    return tables[0], tables[1]


def remap(image: Image, tables: tuple[Floats, Floats]) -> Image:
    return cv2.remap(image, *tables, cv2.INTER_LINEAR)
