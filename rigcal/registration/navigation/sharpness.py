"""An INS's mounting, refined by the sharpness of the map that its poses make of the scans.

Odometry drifts, so it says little of scans that lie seconds apart or on two visits to one place. Those scans are
registered on each other directly. With X = lidar_from_ins and the INS's poses N, a point p of scan j then lies off
the surface (q, n) of scan i by

    r = n . (X N_i^-1 N_j X^-1 p - q)

The INS's error is shared by all points of a pair, so each pair weighs as one measurement against the hand-eye result.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from rigcal.arrays import Floats, rms
from rigcal.geometry.trajectory import Trajectory
from rigcal.geometry.transform import Transform, retract
from rigcal.geometry.voxels import one_per_voxel
from rigcal.registration.drive.odometry import Odometry
from rigcal.registration.drive.scan_matching import SURFACE_NOISE, PlaneMatches, SurfaceMap
from rigcal.registration.navigation.mounting import Mounting

MAX_PAIRS = 16
MIN_PAIRS = 6
# Two scans overlap well within this many metres, and tell something new from this many seconds apart.
_OVERLAP = 15.0
MIN_SECONDS_APART = 1.0
_MAP_VOXEL = 0.35
_SCAN_VOXEL = 1.0
MIN_FITNESS = 0.15
_ALIGN_DISTANCE = 1.5
# A point lies on a surface of the other scan within this many metres of one of its points.
_CORRESPONDENCE_DISTANCE = 0.4


@dataclass(frozen=True, eq=False)
class _Pair:
    """The INS's step from the first scan to the second, and the second's points with the first's surfaces."""

    step: Floats
    matches: PlaneMatches

    def residuals(self, pose: Transform) -> Floats:
        return self.matches.residuals(pose.matrix @ self.step @ pose.inverse().matrix)


def sharpened(mounting: Mounting, odometry: Odometry, poses: Trajectory) -> Mounting:
    """The refinement is kept if it sharpens the pairs that it did not see. The covariance stays, as the errors do."""
    pairs = _register_pairs(odometry, replace(poses, times=poses.times + mounting.time_offset))
    if len(pairs) < MIN_PAIRS:
        return mounting
    halves = pairs[::2], pairs[1::2]
    refits = _refit(mounting, halves[1]), _refit(mounting, halves[0])
    before = np.mean([rms(pair.residuals(mounting.pose)) for pair in pairs])
    after = np.mean([rms(pair.residuals(pose)) for half, pose in zip(halves, refits, strict=True) for pair in half])
    figures = {"map_thickness_mm": 1e3 * float(before), "refined_left_out_thickness_mm": 1e3 * float(after)}
    pose = _refit(mounting, pairs) if after < before else mounting.pose
    return replace(mounting, pose=pose, figures={**mounting.figures, **figures})


def _refit(mounting: Mounting, pairs: Sequence[_Pair]) -> Transform:
    # The unknowns are the hand-eye result's own sigmas, in the directions that it observed.
    free = np.eye(6) - mounting.held[:6] @ mounting.held[:6].T
    variances, directions = np.linalg.eigh(free @ mounting.covariance[:6, :6] @ free)
    step_of = directions * np.sqrt(np.abs(variances))
    lengths = [np.linalg.norm(pair.residuals(mounting.pose)) for pair in pairs]

    def residuals(sigmas: Floats) -> Floats:
        pose = retract(mounting.pose, step_of @ sigmas)
        scaled = [pair.residuals(pose) / length for pair, length in zip(pairs, lengths, strict=True)]
        return np.concatenate([sigmas, *scaled])

    return retract(mounting.pose, step_of @ least_squares(residuals, np.zeros(6), ftol=1e-4).x)


def _register_pairs(odometry: Odometry, poses: Trajectory) -> list[_Pair]:
    scans = [(time, points) for time, points in odometry.scans if poses.covers([time])[0]]
    if not scans:
        return []
    times = np.array([time for time, _ in scans])
    lidar, ins = odometry.trajectory.matrices(times), poses.matrices(times)
    pairs = []
    for first, second in _most_turned(times, lidar):
        surfaces, points = SurfaceMap.of(scans[first][1], _MAP_VOXEL), scans[second][1].astype(float)
        points = points[one_per_voxel(points, _SCAN_VOXEL)]
        rough = surfaces.align(points, np.linalg.inv(lidar[first]) @ lidar[second], _ALIGN_DISTANCE)
        match = surfaces.polish(points, rough)
        near = surfaces.match(points, match.map_from_scan, _CORRESPONDENCE_DISTANCE)
        kept = np.abs(near.residuals(match.map_from_scan)) < SURFACE_NOISE
        if match.fitness > MIN_FITNESS and kept.any():
            inliers = PlaneMatches(near.points[kept], near.anchors[kept], near.normals[kept])
            pairs.append(_Pair(np.linalg.inv(ins[first]) @ ins[second], inliers))
    return pairs


def _most_turned(times: Floats, poses: Floats) -> list[tuple[int, int]]:
    """Pairs of overlapping scans, each scan in one at most. Those that face different ways tell most."""
    distances = np.linalg.norm(poses[:, None, :3, 3] - poses[:, :3, 3], axis=2)
    turned = 3 - np.einsum("aij,bij->ab", poses[:, :3, :3], poses[:, :3, :3])
    worth = np.where((distances < _OVERLAP) & (times - times[:, None] > MIN_SECONDS_APART), 1 + turned, 0)
    pairs: list[tuple[int, int]] = []
    while worth.any() and len(pairs) < MAX_PAIRS:
        first, second = map(int, np.unravel_index(worth.argmax(), worth.shape))
        pairs.append((first, second))
        worth[[first, second]] = worth[:, [first, second]] = 0
    return sorted(pairs)
