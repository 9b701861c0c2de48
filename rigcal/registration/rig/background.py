"""How each sensor turned against the room between two runs of views, by what it sees behind the board.

The board and whoever holds it move too, but never twice alike. So a rotation counts only if two pairs of views show it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.features.describing import describe, pair_up
from rigcal.features.optical_flow import track
from rigcal.geometry.planes import scattered_picks
from rigcal.geometry.transform import Transform, nearest_rotation
from rigcal.models.optics.camera import Camera
from rigcal.models.scan import Scan
from rigcal.registration.lidar.scan_to_scan import register_lidars
from rigcal.registration.rig.image_outlines import ImageReader
from rigcal.registration.rig.model import RigModel
from rigcal.targets.observations import View
from rigcal.verdict import Verdict

# The scan behind a view, given the names of the view and the LiDAR.
ScanReader = Callable[[str, str], Scan | None]

# Images are halved down to this many pixels, and matched at so many points.
_WORKING_PIXELS = 600_000
_POINTS = 1500
# A match agrees with a rotation within this many of those pixels, and a rotation needs so many in each pair of views.
_INLIER_PX = 1.0
MIN_INLIERS = 20
_TRIALS = 200
# The vehicle's own bonnet turns with the camera. A second rotation with this share of the first's matches is the room.
_SECOND_SHARE = 0.25
# Two pairs of scans agree within this angle, or within this share of their rotation.
_SCANS_AGREE = np.radians(0.1)
_SCANS_AGREE_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Background:
    read_image: ImageReader
    read_scan: ScanReader

    def angles(self, model: RigModel, before: Sequence[View], after: Sequence[View]) -> dict[str, float]:
        """In radians, for the sensors whose background shows it."""
        angles = {}
        for name in model.poses:
            early, late = ([v.name for v in run if name in v.images or name in v.scans] for run in (before, after))
            if not early or not late:
                continue
            pairs = [(early[0], late[-1]), (early[len(early) // 2], late[(len(late) - 1) // 2])]
            angle = (
                self._of_camera(name, model.cameras[name], pairs)
                if name in model.cameras
                else self._of_lidar(name, pairs)
            )
            if angle is not None:
                angles[name] = angle
        return angles

    def _of_lidar(self, name: str, pairs: Sequence[tuple[str, str]]) -> float | None:
        motions = []
        for views in pairs:
            first, second = (self.read_scan(view, name) for view in views)
            if first is None or second is None:
                return None
            found = register_lidars(name, "later", [(first.points, second.points)], Transform())
            if not Verdict(tuple(found.findings)).trusted:
                return None
            motions.append(found.reference_from_lidar)
        angle = float(np.mean([motion.difference(Transform())[0] for motion in motions]))
        return angle if motions[0].difference(motions[1])[0] < max(_SCANS_AGREE, _SCANS_AGREE_SHARE * angle) else None

    def _of_camera(self, name: str, camera: Camera, pairs: Sequence[tuple[str, str]]) -> float | None:
        halvings = max(0, int(np.ceil(np.log2(np.prod(camera.image_size) / _WORKING_PIXELS) / 2)))
        matches = []
        for views in pairs:
            first, second = (self.read_image(view, name) for view in views)
            if first is None or second is None:
                return None
            matches.append(_matched_rays(camera, first, second, halvings))
        tolerance = _INLIER_PX * 2**halvings / camera.fx
        angle, support, rest = _shared_rotation(matches, tolerance)
        if support < MIN_INLIERS:
            return None
        second_angle, second_support, _ = _shared_rotation(rest, tolerance)
        return max(angle, second_angle) if second_support >= max(MIN_INLIERS, _SECOND_SHARE * support) else angle


def _matched_rays(camera: Camera, first: Image, second: Image, halvings: int) -> Floats:
    """(N, 2, 3): the rays to the same point in each image."""
    for _ in range(halvings):
        first, second = cv2.pyrDown(first), cv2.pyrDown(second)
    in_first, in_second = (describe(image, np.ones_like(image), "orb", _POINTS) for image in (first, second))
    paired, partners = pair_up(in_first, in_second)
    starts = in_first.pixels[paired]
    ends = track(first, second, starts, in_second.pixels[partners], levels=0)
    pixels = np.stack([starts, ends], axis=1)[np.isfinite(ends).all(axis=1)] * 2**halvings
    rays = camera.unproject(pixels.reshape(-1, 2)).reshape(-1, 2, 3)
    return rays[np.isfinite(rays).all(axis=(1, 2))]


def _shared_rotation(matches: Sequence[Floats], tolerance: float) -> tuple[float, int, list[Floats]]:
    """RANSAC over two rays. The best rotation's angle, its inliers in the pair that has fewest, and the outliers."""
    if min(map(len, matches)) < MIN_INLIERS:
        return 0, 0, list(matches)

    def fitted(rays: Floats) -> Floats:
        return nearest_rotation(rays[:, 1].T @ rays[:, 0])

    def inliers(rotation: Floats) -> list[np.ndarray]:
        return [np.linalg.norm(rays[:, 0] @ rotation.T - rays[:, 1], axis=1) < tolerance for rays in matches]

    picks = scattered_picks(len(matches[0]), _TRIALS)
    samples = matches[0][np.column_stack([picks, np.roll(picks, len(picks) // 3)])]
    agreeing = max((inliers(fitted(sample)) for sample in samples), key=lambda masks: min(map(np.sum, masks)))
    rotation = fitted(np.concatenate([rays[mask] for rays, mask in zip(matches, agreeing, strict=True)]))
    agreeing = inliers(rotation)
    outliers = [rays[~mask] for rays, mask in zip(matches, agreeing, strict=True)]
    return Transform.from_parts(rotation).difference(Transform())[0], int(min(map(np.sum, agreeing))), outliers
