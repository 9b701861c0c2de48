"""LiDAR odometry: each scan is deskewed and registered on a map of the last few keyframes.

The loop is KISS-ICP's (Vizzo et al., RA-L 2023): predict at constant velocity, deskew, register, update the map.
A pose is that of the middle of its sweep, where an error in the velocity matters least.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from rigcal.arrays import Floats
from rigcal.geometry.trajectory import Trajectory
from rigcal.geometry.voxels import one_per_voxel, voxel_centroids
from rigcal.models.scan import Scan
from rigcal.registration.drive.scan_matching import (
    MIN_POINTS,
    ScanMatch,
    SurfaceMap,
    in_range,
    search_motion,
    transformed,
)
from rigcal.registration.drive.sweeps import SweepTiming, deskew_steadily, step_of, twist_of

# Voxel sizes in metres: of the points that are kept of a scan, of the map, and of the points that are registered.
_KEPT_VOXEL = 0.15
_MAP_VOXEL = 0.35
_SCAN_VOXEL = 0.6
_KEYFRAMES = 6
_KEYFRAME_DISTANCE = 2.5
_KEYFRAME_ANGLE = np.radians(8)
_ALIGN_DISTANCE = 0.8
# The most points of a scan that the coarse alignment and the fine fit use.
_ALIGN_POINTS = 1000
_POLISH_POINTS = 4000
# After a gap this long, in seconds, a constant velocity predicts nothing.
MAX_GAP = 1.0
# A scan that fits the map less well than this is lost.
MIN_FITNESS = 0.12

# From two times to the LiDAR's 4x4 step between them, as an INS has it; None where it does not know.
Seed = Callable[[float, float], Floats | None]


@dataclass(frozen=True, eq=False)
class ThinnedScan:
    """Points as measured. ``time`` is the sweep's middle, and ``delays`` count from it."""

    time: float
    points: Floats
    delays: Floats


@dataclass(frozen=True, eq=False)
class OdometryPose:
    """``points`` is ``scan``, deskewed, in the world. ``tracked`` is false where the pose is only predicted."""

    scan: ThinnedScan
    world_from_lidar: Floats
    points: Floats
    degeneracy_eigenvalue: float
    tracked: bool = True

    @property
    def time(self) -> float:
        return self.scan.time


@dataclass(frozen=True, eq=False)
class Odometry:
    """world_from_lidar, and some of the scans: each one's time, and its deskewed points in the LiDAR's frame."""

    trajectory: Trajectory
    scans: Sequence[tuple[float, Floats]]


def follow(
    scans: Iterable[tuple[float, Scan]], timing: SweepTiming, seed: Seed | None = None
) -> Iterator[OdometryPose]:
    """A pose for each (stamp, scan) that has enough points. It holds only a few scans at a time."""
    odometry, waiting = None, None
    for stamp, scan in scans:
        thinned = _thinned(scan, stamp, timing)
        latest = odometry.latest.time if odometry else waiting.time if waiting else -np.inf
        if thinned is None or not thinned.time > latest:
            continue
        if odometry is None and waiting is not None:
            odometry = _Tracker(waiting, thinned, seed)
            yield odometry.latest
        if odometry is None:
            waiting = thinned
        else:
            yield odometry.add(thinned)


def as_trajectory(times: Sequence[float], poses: Sequence[Floats]) -> Trajectory:
    matrices = np.array(poses)
    return Trajectory(np.array(times), matrices[:, :3, 3], Rotation.from_matrix(matrices[:, :3, :3]).as_quat())


def _thinned(scan: Scan, stamp: float, timing: SweepTiming) -> ThinnedScan | None:
    kept = in_range(scan.points)
    if len(kept) < MIN_POINTS or not np.isfinite(stamp):
        return None
    delays = timing.delays(scan, stamp)
    middle = float(delays.min() + delays.max()) / 2
    kept = kept[one_per_voxel(scan.points.take(kept, axis=0), _KEPT_VOXEL)]
    return ThinnedScan(stamp + middle, scan.points.take(kept, axis=0), delays[kept] - middle)


class _Tracker:
    def __init__(self, first: ThinnedScan, second: ThinnedScan, seed: Seed | None) -> None:
        self._seed = seed
        # Each keyframe's voxel centroids, and the latest one's pose.
        self._keyframes: deque[Floats] = deque(maxlen=_KEYFRAMES)
        self._world_from_keyframe: Floats = np.eye(4)
        match = search_motion(first.points, second.points, seed(first.time, second.time) if seed else None)
        self._twist = twist_of(match.map_from_scan, second.time - first.time)
        self.latest = self._placed(first, match, np.eye(4))
        self._add_keyframe()

    def add(self, scan: ThinnedScan) -> OdometryPose:
        elapsed = scan.time - self.latest.time
        seeded = self._seed(self.latest.time, scan.time) if self._seed else None
        steady = step_of(self._twist, elapsed)
        match = self._register(scan, steady if seeded is None else seeded)
        if match.fitness < MIN_FITNESS and seeded is not None:
            match = self._register(scan, steady)
        tracked = match.fitness >= MIN_FITNESS and (elapsed < MAX_GAP or match.fitness > 2 * MIN_FITNESS)
        pose = match.map_from_scan if tracked else self.latest.world_from_lidar @ steady
        self._twist = twist_of(np.linalg.inv(self.latest.world_from_lidar) @ pose, elapsed)
        self.latest = self._placed(scan, match, pose, tracked)
        if not tracked:
            self._keyframes.clear()
        if not tracked or self._far_from_keyframe():
            self._add_keyframe()
        return self.latest

    def _register(self, scan: ThinnedScan, step: Floats) -> ScanMatch:
        before, elapsed = self.latest.world_from_lidar, scan.time - self.latest.time
        chosen = one_per_voxel(scan.points, _SCAN_VOXEL)
        chosen = chosen[:: len(chosen) // _POLISH_POINTS + 1]
        points, delays = scan.points[chosen], scan.delays[chosen]
        few = slice(None, None, len(points) // _ALIGN_POINTS + 1)
        rough = self._map.align(deskew_steadily(points[few], delays[few], self._twist), before @ step, _ALIGN_DISTANCE)
        twist = twist_of(np.linalg.inv(before) @ rough, elapsed)
        return self._map.polish(deskew_steadily(points, delays, twist), rough)

    def _placed(self, scan: ThinnedScan, match: ScanMatch, pose: Floats, tracked: bool = True) -> OdometryPose:
        points = transformed(pose, deskew_steadily(scan.points, scan.delays, self._twist))
        return OdometryPose(scan, pose, points, match.degeneracy_eigenvalue, tracked)

    def _far_from_keyframe(self) -> bool:
        moved = twist_of(np.linalg.inv(self._world_from_keyframe) @ self.latest.world_from_lidar, 1)
        # A young map takes keyframes sooner, as one scan's rings make poor surfaces.
        share = len(self._keyframes) / _KEYFRAMES
        return bool(
            np.linalg.norm(moved[3:]) > share * _KEYFRAME_DISTANCE or np.linalg.norm(moved[:3]) > _KEYFRAME_ANGLE
        )

    def _add_keyframe(self) -> None:
        self._keyframes.append(voxel_centroids(self.latest.points, _MAP_VOXEL))
        self._world_from_keyframe = self.latest.world_from_lidar
        self._map = SurfaceMap.of(np.vstack(self._keyframes), _MAP_VOXEL)
