"""Redrawing one camera's image as another camera at the same place would see it."""

from dataclasses import dataclass
from typing import Protocol

import cv2
import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.geometry.transform import Transform

# A range, in metres, at which glass's sideways shift of a ray no longer shows.
FAR = 1e9
# Far enough outside any image that interpolation reads only the border's black.
_NOWHERE = -1e4
_ROWS_AT_ONCE = 64


class _Projecting(Protocol):
    def project(self, points: Floats) -> Floats: ...


class _Viewing(Protocol):
    @property
    def image_size(self) -> tuple[int, int]: ...

    def directions(self, pixels: Floats) -> Floats: ...


@dataclass(frozen=True)
class Pinhole:
    image_size: tuple[int, int]
    fx: float
    fy: float
    cx: float
    cy: float

    def directions(self, pixels: Floats) -> Floats:
        plane = (pixels - (self.cx, self.cy)) / (self.fx, self.fy)
        return np.concatenate([plane, np.ones((*plane.shape[:-1], 1))], axis=-1)


def remap_tables(
    camera: _Projecting, ideal: _Viewing, camera_from_ideal: Transform | None = None, distance: float = FAR
) -> tuple[Floats, Floats]:
    """For each pixel of ``ideal``, the u and the v at which ``camera`` sees the same thing, as cv2.remap takes them.

    Only a camera behind glass depends on the scene's ``distance``.
    """
    width, height = ideal.image_size
    rotation = np.eye(3) if camera_from_ideal is None else camera_from_ideal.rotation
    tables = np.empty((2, height, width), np.float32)
    for top in range(0, height, _ROWS_AT_ONCE):
        u, v = np.meshgrid(np.arange(width), np.arange(top, min(top + _ROWS_AT_ONCE, height)))
        rays = ideal.directions(np.stack([u, v], axis=-1))
        tables[:, top : top + _ROWS_AT_ONCE] = np.moveaxis(camera.project(rays @ (distance * rotation.T)), -1, 0)
    tables[~(np.abs(tables) < 1e6)] = _NOWHERE
    return tables[0], tables[1]


def remap(image: Image, tables: tuple[Floats, Floats]) -> Image:
    return cv2.remap(image, *tables, cv2.INTER_LINEAR)
