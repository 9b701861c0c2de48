"""Some seconds of a drive as the reference LiDAR saw them: its path, a map, and a few whole scans."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial import KDTree

from rigcal.arrays import Bools, Floats, Ints
from rigcal.geometry.deskew import deskew
from rigcal.geometry.planes import principal_axes
from rigcal.geometry.voxels import one_per_voxel, voxel_centroids
from rigcal.models.scan import Scan
from rigcal.registration.drive.bundle_adjustment import bundle_adjusted
from rigcal.registration.drive.odometry import Odometry, OdometryPose, Seed, as_trajectory, follow
from rigcal.registration.drive.path import SmoothPath
from rigcal.registration.drive.scan_edges import line_gap_of
from rigcal.registration.drive.scan_matching import in_range, transformed
from rigcal.registration.drive.sweeps import SweepTiming

_MAP_VOXEL = 0.15
# A plane is fitted to so many points within this radius, the nearest of them within this gate. Metres.
_PLANE_NEIGHBOURS = 10
_PLANE_RADIUS = 0.6
MAP_GATE = 0.35
# Points along one scan line fit any plane through it. This is the least variance across, over that along.
MIN_PLANE_WIDTH = 0.03
# How far a smooth surface of the map may lie from the truth, in metres.
MAP_NOISE = 0.02
# A rough patch of the map, such as a bush, is no surface: its spread counts so many times.
_ROUGHNESS_WEIGHT = 2.0
# The range at which an angular gate is turned into metres.
USUAL_RANGE = 15.0
MIN_POSES = 4
# Tyres give no more than this, in m/s2. Speeds are medians of so many steps, as stamps may jitter.
MAX_ACCELERATION = 11.0
_SPEED_STEPS = 3


@dataclass(frozen=True, eq=False)
class Planes:
    """The plane through the map's points near each query, where one is ``found``.

    ``roughness`` is their spread about it, and ``distances`` how far the nearest of them is, in metres.
    """

    centres: Floats
    normals: Floats
    roughness: Floats
    distances: Floats
    found: Bools

    def noise(self, least: float) -> Floats:
        return np.hypot(least, _ROUGHNESS_WEIGHT * self.roughness)


class PointMap:
    def __init__(self, points: Floats) -> None:
        self.points = voxel_centroids(points, _MAP_VOXEL)

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.points, balanced_tree=False, compact_nodes=False)


def planes_near(maps: Sequence[PointMap | None], map_of: Ints, queries: Floats, angular_gate: float) -> Planes:
    """Each query is looked up in ``maps[map_of]``. It may be off by the angle ``angular_gate``, at a usual range."""
    leeway = 2 * angular_gate * USUAL_RANGE
    near, distances = np.zeros((len(queries), _PLANE_NEIGHBOURS, 3)), np.full((len(queries), _PLANE_NEIGHBOURS), np.inf)
    for point_map in filter(None, dict.fromkeys(maps)):
        in_map = np.array([other is point_map for other in maps])[map_of]
        distances[in_map], indices = point_map.tree.query(
            queries[in_map], _PLANE_NEIGHBOURS, distance_upper_bound=_PLANE_RADIUS + leeway
        )
        near[in_map] = point_map.points.take(indices, axis=0, mode="clip")
    centres, spreads, axes = principal_axes(near)
    planar = np.isfinite(distances[:, -1]) & (spreads[:, 1] ** 2 > MIN_PLANE_WIDTH * spreads[:, 2] ** 2)
    nearest = np.where(planar, distances[:, 0], np.inf)
    return Planes(centres, axes[:, :, 0], spreads[:, 0], nearest, nearest < MAP_GATE + leeway)


@dataclass(frozen=True, eq=False)
class KeyScan:
    """A whole scan: its points as measured, and deskewed in its submap's world. ``time`` is the sweep's middle."""

    time: float
    measured: Floats
    in_world: Floats
    intensity: Floats | None

    @cached_property
    def line_gap(self) -> float:
        return line_gap_of(self.measured)

    @classmethod
    def standing(cls, scan: Scan, time: float = 0) -> KeyScan:
        scan = scan.select(in_range(scan.points))
        points = scan.points.astype(np.float32)
        return cls(time, points, points, scan.intensity)


@dataclass(frozen=True, eq=False)
class Submap:
    """``degeneracy_eigenvalue`` is the usual share of a scan that holds the odometry's weakest direction."""

    path: SmoothPath
    key_scans: list[KeyScan]
    map: PointMap | None = None
    degeneracy_eigenvalue: float = 0

    @property
    def odometry(self) -> Odometry:
        scans = []
        for key in self.key_scans:
            points = transformed(np.linalg.inv(self.path.matrices(np.array([key.time]))[0]), key.in_world)
            scans.append((key.time, points[one_per_voxel(points, _MAP_VOXEL)].astype(np.float32)))
        return Odometry(self.path.trajectory, scans)

    @property
    def length(self) -> float:
        positions = self.path.motion(np.linspace(self.path.start, self.path.end, 20))[1]
        return float(np.linalg.norm(np.diff(positions, axis=0), axis=1).sum())


def build_submaps(
    scans: Iterable[tuple[float, Scan]], timing: SweepTiming, seed: Seed | None, key_every: int
) -> list[Submap]:
    """One submap, or several if the odometry loses its way in between."""
    keys: list[tuple[float, Floats, Floats, Floats | None]] = []

    def keeping_some() -> Iterator[tuple[float, Scan]]:
        for count, (stamp, scan) in enumerate(scans):
            if count % key_every == key_every // 2 and len(kept := in_range(scan.points)):
                delays = timing.delays(scan, stamp)[kept].astype(np.float32)
                intensity = None if scan.intensity is None else scan.intensity[kept].astype(np.float32)
                keys.append((stamp, scan.points[kept].astype(np.float32), delays, intensity))
            yield stamp, scan

    runs: list[list[OdometryPose]] = [[]]
    for pose in bundle_adjusted(follow(keeping_some(), timing, seed)):
        if not pose.tracked:
            runs.append([])
        runs[-1].append(pose)
    submaps = []
    for run in (run for run in map(_drivable_part, runs) if len(run) >= MIN_POSES):
        path = SmoothPath(as_trajectory([pose.time for pose in run], [pose.world_from_lidar for pose in run]))
        key_scans = []
        for stamp, points, delays, intensity in keys:
            middle = stamp + float(delays.min() + delays.max()) / 2
            if path.start <= middle <= path.end:
                key_scans.append(
                    KeyScan(middle, points, deskew(points, stamp + delays.astype(float), path.matrices), intensity)
                )
        eigenvalue = float(np.median([pose.degeneracy_eigenvalue for pose in run]))
        submaps.append(Submap(path, key_scans, PointMap(np.vstack([pose.points for pose in run])), eigenvalue))
    return submaps


def _drivable_part(run: list[OdometryPose]) -> list[OdometryPose]:
    """The longest part with no jump in speed. Along even posts an odometry can hold a wrong speed for a while."""
    if len(run) <= 2 * _SPEED_STEPS:
        return run
    times, positions = np.array([pose.time for pose in run]), np.array([pose.world_from_lidar[:3, 3] for pose in run])
    speeds = np.linalg.norm(np.diff(positions, axis=0), axis=1) / np.diff(times)
    medians = np.median(sliding_window_view(speeds, _SPEED_STEPS), axis=1)
    seconds = (times[2 * _SPEED_STEPS :] - times[: -2 * _SPEED_STEPS]) / 2
    jumps = np.abs(medians[_SPEED_STEPS:] - medians[:-_SPEED_STEPS]) > MAX_ACCELERATION * seconds
    longest = max(np.split(np.arange(len(run)), np.flatnonzero(jumps) + _SPEED_STEPS), key=len)
    return run[longest[0] : longest[-1] + 1]
