"""The geometry of a pair of cameras of any models: E, F and rectification."""

from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats, unit
from rigcal.errors import InputError
from rigcal.geometry.transform import Transform, skew
from rigcal.models.optics.camera import Camera, pixel_grid
from rigcal.models.optics.models import make_camera
from rigcal.models.optics.remapping import FAR, remap_tables

# A pinhole spends ever more pixels on the rim, so a wider lens is cut here.
_WIDEST_TANGENT = np.tan(np.radians(60))
MAX_TURN = np.radians(60)


def essential_matrix(second_from_first: Transform) -> Floats:
    """``ray_in_second @ E @ ray_in_first`` is zero."""
    return skew(second_from_first.translation) @ second_from_first.rotation


def fundamental_matrix(first: Camera, second: Camera, second_from_first: Transform) -> Floats:
    """E for undistorted pixels. As in OpenCV, its last entry is one where it is not zero."""
    matrix = np.linalg.inv(second.matrix).T @ essential_matrix(second_from_first) @ np.linalg.inv(first.matrix)
    return matrix / matrix[2, 2] if abs(matrix[2, 2]) > 1e-12 else matrix


@dataclass(frozen=True, eq=False)
class Rectification:
    """Both cameras, turned to look the same way through one ``ideal`` pinhole. Pairs are (first, second).

    ``offset`` is the second camera's place in the first one's rectified frame. It lies along x, or along y for cameras
    above each other, and is negative when the second is the left or the upper one.
    """

    cameras: tuple[Camera, Camera]
    rectified_from_camera: tuple[Transform, Transform]
    ideal: Camera
    offset: Floats

    @property
    def baseline(self) -> float:
        return float(np.linalg.norm(self.offset))

    @property
    def projections(self) -> tuple[Floats, Floats]:
        """The 3x4 P of each camera, for points in the first one's rectified frame."""
        matrix = self.ideal.matrix
        return np.column_stack([matrix, np.zeros(3)]), np.column_stack([matrix, -matrix @ self.offset + 0.0])

    def tables(self, index: int, distance: float = FAR) -> tuple[Floats, Floats]:
        """What ``remapping.remap`` needs to rectify the images of camera 0 or 1."""
        return remap_tables(self.cameras[index], self.ideal, self.rectified_from_camera[index].inverse(), distance)


def rectify(first: Camera, second: Camera, second_from_first: Transform) -> Rectification:
    """The ideal camera has the first one's image size, and fills it with what both cameras see."""
    first_from_second = second_from_first.inverse()
    position, rotation = first_from_second.translation, first_from_second.rotation
    if np.linalg.norm(position) < 1e-6:
        raise InputError("The two cameras are at the same place, so they are no stereo pair.")
    axis = int(abs(position[1]) > abs(position[0]))
    along = unit(position) * (1 if position[axis] >= 0 else -1)
    gaze = rotation[:, 2] + (0, 0, 1)
    forward = unit(gaze - (gaze @ along) * along)
    if not min(forward[2], forward @ rotation[:, 2]) > np.cos(MAX_TURN):
        raise InputError("The two cameras do not look the same way across their baseline, so they cannot be rectified.")
    rows = [np.cross(along, forward), along, forward] if axis else [along, np.cross(forward, along), forward]
    rotations = Transform.from_parts(rows), Transform.from_parts(np.array(rows) @ rotation)
    ideal = _ideal_camera((first, second), rotations)
    return Rectification((first, second), rotations, ideal, np.eye(3)[axis] * (along @ position))


def _ideal_camera(cameras: tuple[Camera, Camera], rotations: tuple[Transform, Transform]) -> Camera:
    boxes = np.array([_inner_box(camera, rotation) for camera, rotation in zip(cameras, rotations, strict=True)])
    low, high = boxes[:, 0].max(axis=0), boxes[:, 1].min(axis=0)
    if not (high - low > 0.1 * (boxes[:, 1] - boxes[:, 0]).min(axis=0)).all():
        # Cameras that squint share near things only; then show all that either sees.
        low, high = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
    span = np.array(cameras[0].image_size) - 1
    focal = float((span / (high - low)).max())
    cx, cy = span / 2 - focal * (low + high) / 2
    return make_camera("standard", cameras[0].image_size, focal, focal, cx, cy)


def _inner_box(camera: Camera, rectified_from_camera: Transform) -> Floats:
    """The least and the greatest x / z and y / z of a rectified box that lies inside the image."""
    rays = rectified_from_camera.apply(camera.unproject(pixel_grid(camera.image_size, 33)))
    plane = np.clip(rays[..., :2] / np.maximum(rays[..., 2:], 1e-6), -_WIDEST_TANGENT, _WIDEST_TANGENT)
    # A camera may be mounted on its side or upside down, so each border is judged by where it lands.
    held = plane[np.isfinite(plane[..., 0])]
    if not len(held):
        raise InputError("A camera's model holds nowhere in its image. Check its intrinsics.")
    box = np.array([held.min(axis=0), held.max(axis=0)])
    middle, size = box.mean(axis=0), np.maximum(box[1] - box[0], 1e-9)
    for border in (plane[0], plane[-1], plane[:, 0], plane[:, -1]):
        border = border[np.isfinite(border[:, 0])]
        if len(border):
            away = (border.mean(axis=0) - middle) / size
            axis = int(np.argmax(np.abs(away)))
            central = border[np.abs(border[:, 1 - axis]) < _WIDEST_TANGENT, axis]
            if len(central):
                box[int(away[axis] > 0), axis] = central.min() if away[axis] > 0 else central.max()
    return box
