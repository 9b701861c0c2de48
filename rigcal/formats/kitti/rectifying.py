"""The rectified cameras of KITTI's files.

They all look one way and stand in a row along x, so each P_rect is K [I | t]. Readers rely on that: pykitti takes K
from P's left part, and of t only x.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from rigcal.arrays import Floats, unit
from rigcal.errors import InputError, warn
from rigcal.formats.calibration import Calibration
from rigcal.formats.exchange.pairs import MAX_PAIR_ANGLE, look_the_same_way, stereo_pairs
from rigcal.geometry.transform import Transform
from rigcal.models.optics.camera import Camera

# KITTI's own cameras stand up to 6 mm off their row.
MAX_OFF_ROW = 0.01
_NOTABLE_OFF_ROW = 1e-4
_PARALLEL_ANGLE = 1e-6


class Rectified(NamedTuple):
    """The pinhole that a camera's images are redrawn for, and its P for points in the first rectified frame."""

    image_size: tuple[int, int]
    rectified_from_camera: Transform
    projection: Floats


def rectify_row(calibration: Calibration, first: str) -> dict[str, Rectified]:
    poses = {name: calibration.transform(first, name) for name in calibration.cameras}
    for a, b in combinations(poses, 2):
        if not look_the_same_way(calibration.transform(a, b)):
            angle = poses[a].difference(poses[b])[0]
            raise _no_row(f"'{a}' and '{b}' are turned {np.degrees(angle):.0f} deg apart", first)
    places = np.array([pose.translation for pose in poses.values()])
    as_they_are = _are_rectified(calibration, poses) and _off_row(places).max() <= MAX_OFF_ROW
    row_from_first = Transform() if as_they_are else _row_axes(poses, first)
    _check_row(dict(zip(poses, _off_row(row_from_first.apply(places)), strict=True)), first)

    ideals: dict[str, Camera] = dict(calibration.cameras)
    if not as_they_are:
        ideals |= {name: pair.ideal for names, pair in stereo_pairs(calibration).items() for name in names}
    rectified = {}
    for name, pose in poses.items():
        in_row = row_from_first @ pose
        projection = ideals[name].matrix @ np.column_stack([np.eye(3), -in_row.translation.round(14)])
        rectified[name] = Rectified(ideals[name].image_size, Transform.from_parts(in_row.rotation), projection)
    return rectified


def _are_rectified(calibration: Calibration, poses: dict[str, Transform]) -> bool:
    parallel = all(np.linalg.norm(pose.rotation_vector) < _PARALLEL_ANGLE for pose in poses.values())
    return parallel and not any(camera.distortion.any() for camera in calibration.cameras.values())


def _row_axes(poses: dict[str, Transform], first: str) -> Transform:
    """x runs from the first camera to the farthest one, and z as near as it can to where they all look."""
    farthest = max(poses, key=lambda name: float(np.linalg.norm(poses[name].translation)))
    baseline = poses[farthest].translation
    if np.linalg.norm(baseline) < _NOTABLE_OFF_ROW:
        return Transform()
    along = unit(baseline) * (1 if baseline[0] >= 0 else -1)
    if along[0] < np.cos(MAX_PAIR_ANGLE):
        raise _no_row(f"'{farthest}' does not stand beside '{first}'", first)
    gaze = np.sum([pose.rotation[:, 2] for pose in poses.values()], axis=0)
    forward = unit(gaze - (gaze @ along) * along)
    return Transform.from_parts([along, np.cross(forward, along), forward])


def _off_row(places: Floats) -> Floats:
    return np.linalg.norm(places[:, 1:], axis=1)


def _check_row(off_row: dict[str, float], first: str) -> None:
    name = max(off_row, key=off_row.__getitem__)
    problem = f"'{name}' stands {1e3 * off_row[name]:.1f} mm off the row"
    if off_row[name] > MAX_OFF_ROW:
        raise _no_row(problem, first)
    if off_row[name] > _NOTABLE_OFF_ROW:
        warn(
            f"{problem} of cameras. P_rect holds that, but pykitti's T_camN_velo drops it, as it does for KITTI's own."
        )


def _no_row(problem: str, first: str) -> InputError:
    return InputError(
        f"KITTI's files hold cameras that look the same way from one row, and {problem}. Export each camera or "
        f"stereo pair to a folder of its own, as with --camera {first}; or choose another format."
    )
