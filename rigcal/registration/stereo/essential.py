"""Which matches agree on some geometry of the pair, whatever the calibration says."""

from dataclasses import dataclass

import cv2
import numpy as np

from rigcal.arrays import Bools, Floats, unit
from rigcal.registration.stereo.epipolar import RayPairs

# Wide enough for the errors of a changed lens, which no turn takes out.
AGREEING_PX = 6.0
_CLOSE_PX = 1.5
MIN_FOR_RANSAC = 15
MAX_FOR_RANSAC = 400
_RANSAC_CONFIDENCE = 0.999
_RANSAC_TRIALS = 200
# With this share of the matches close to their curves, no other start is tried. Another must have so many times more.
_ENOUGH_SUPPORT = 0.6
_CLEARLY_MORE = 1.1
# Of a ray's angle from the pair's line of sight.
MIN_COSINE = 0.2


@dataclass(frozen=True, eq=False)
class Consensus:
    """The second camera's best ``angles`` with their covariance, the matches that agree, and their median error."""

    angles: Floats
    covariance: Floats
    agreeing: Bools
    noise: float


def find_consensus(rays: RayPairs, start: Floats | None = None) -> Consensus:
    """A robust fit from ``start`` is enough after a small knock. Where it is not, the essential matrix gives starts."""
    best, support = _settled(rays, np.zeros(3) if start is None else start)
    if support < _ENOUGH_SUPPORT * len(best.agreeing):
        for rotation in essential_rotations(rays):
            other, other_support = _settled(rays, rays.pair.angles_to(rotation))
            if other_support > _CLEARLY_MORE * support:
                best, support = other, other_support
    return best


def essential_rotations(rays: RayPairs) -> list[Floats]:
    """Rotations of first_from_second: by five-point RANSAC, and by the eight-point fit to its inliers."""
    first, second = rays.first.rays, rays.second.rays @ rays.pair.first_from_second.rotation.T
    usable = np.flatnonzero(np.isfinite(first[:, 0] + second[:, 0]))
    usable = usable[:: 1 + len(usable) // MAX_FOR_RANSAC]
    # OpenCV wants points on a plane. One that faces the pair's common view holds most rays of even a fisheye.
    facing = rays.pair.axes
    first, second = first[usable] @ facing, second[usable] @ facing
    ahead = (first[:, 2] > MIN_COSINE) & (second[:, 2] > MIN_COSINE)
    if ahead.sum() < MIN_FOR_RANSAC:
        return []
    tolerance = _CLOSE_PX * rays.pair.pixel / rays.pair.first.fx
    on_plane = [side[ahead, :2] / side[ahead, 2:] for side in (second, first)]
    five_point, _ = cv2.findEssentialMat(
        on_plane[0], on_plane[1], np.eye(3), cv2.RANSAC, _RANSAC_CONFIDENCE, tolerance, _RANSAC_TRIALS
    )
    if five_point is None or not np.isfinite(five_point).all():
        return []
    matrices = [five_point[:3]]
    inliers = np.abs((first * unit(second @ five_point[:3].T)).sum(axis=1)) < 2 * tolerance
    if inliers.sum() >= 8:
        design = (first[inliers, :, None] * second[inliers, None]).reshape(-1, 9)
        matrices.append(np.linalg.eigh(design.T @ design)[1][:, 0].reshape(3, 3))
    # Of the two rotations in an essential matrix, one is half a turn about the baseline from the other.
    rotations = [max(cv2.decomposeEssentialMat(matrix)[:2], key=np.trace) for matrix in matrices]
    return [facing @ rotation @ facing.T @ rays.pair.first_from_second.rotation for rotation in rotations]


def _settled(rays: RayPairs, start: Floats) -> tuple[Consensus, int]:
    angles, covariance = rays.fit_rotation(start)
    errors = np.abs(rays.errors(rays.pair.rotation_after(angles)))
    agreeing = errors < AGREEING_PX * rays.pair.pixel
    noise = float(np.median(errors[agreeing])) if agreeing.any() else np.inf
    return Consensus(angles, covariance, agreeing, noise), int((errors < _CLOSE_PX * rays.pair.pixel).sum())
