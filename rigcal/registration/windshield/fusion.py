"""What the glass does to camera-LiDAR fusion: how far a point lands from its own pixel, by how the glass is carried."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats, rms
from rigcal.geometry.transform import Transform, pose_jacobian, retract
from rigcal.models.optics.camera import Camera, pixel_grid
from rigcal.models.optics.windshield import WindshieldCamera
from rigcal.models.refit import refit
from rigcal.registration.problem.unknowns import right_inverse

DISTANCES = (10.0, 30.0, 50.0)
MODELLED = "modelled"
IGNORED = "ignored"
_GRID_COLUMNS = 24
_POSE_STEPS = 3


@dataclass(frozen=True)
class FusionError:
    """Over the whole image, for points ``distance`` metres away. ``rms_cm`` is across the ray, at that distance."""

    way: str
    distance: float
    rms_px: float
    worst_px: float | None
    rms_cm: float


def fusion_errors(
    glazed: WindshieldCamera, own_error_px: float, exports: Mapping[str, Sequence[str]]
) -> list[FusionError]:
    """The windshield model is taken as the truth, so its own error has to be measured elsewhere.

    ``exports`` holds the lens models that each group of formats has room for. Glass that is ignored leaves the bare
    lens, in the pose that a calibration would then find.
    """
    pixels = pixel_grid(glazed.image_size, _GRID_COLUMNS).reshape(-1, 2)
    pixels = pixels[np.isfinite(glazed.unproject(pixels)[:, 0])]
    walls = {at: glazed.ray_origins(pixels) + at * glazed.unproject(pixels) for at in DISTANCES}
    bare_pose = _best_pose(glazed.lens, np.vstack(list(walls.values())), np.tile(pixels, (len(walls), 1)))
    stand_ins: dict[str, tuple[Camera, Transform]] = {IGNORED: (glazed.lens, bare_pose)}
    for formats, models in exports.items():
        fit = refit(glazed, models)
        stand_ins[f"exported to {formats}"] = fit.camera, fit.old_from_new.inverse()

    errors = [FusionError(MODELLED, at, own_error_px, None, 100 * at * own_error_px / glazed.fx) for at in DISTANCES]
    for way, (camera, pose) in stand_ins.items():
        for distance, points in walls.items():
            misses = camera.project_unchecked(pose.apply(points)) - pixels
            metres = right_inverse(glazed.linearize(points, parameters=False).d_points) @ misses[..., None]
            lengths = np.linalg.norm(misses, axis=1)
            across = rms(np.linalg.norm(metres, axis=1))
            errors.append(FusionError(way, distance, rms(lengths), float(lengths.max()), 100 * across))
    return errors


def _best_pose(lens: Camera, points: Floats, pixels: Floats) -> Transform:
    pose = Transform()
    for _ in range(_POSE_STEPS):
        projected = lens.linearize(pose.apply(points), parameters=False)
        jacobian = pose_jacobian(projected.d_points, points @ pose.rotation.T).reshape(-1, 6)
        pose = retract(pose, np.linalg.lstsq(jacobian, (pixels - projected.pixels).ravel())[0])
    return pose
