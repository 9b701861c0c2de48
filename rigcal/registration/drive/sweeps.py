"""When each point of a scan was measured, and whether the vehicle's motion is still in it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from rigcal.arrays import Floats
from rigcal.geometry.transform import skew
from rigcal.geometry.voxels import one_per_voxel
from rigcal.models.scan import Scan
from rigcal.registration.drive.scan_matching import SurfaceMap, in_range

# Most LiDARs turn at 10 Hz, and a recording may keep only some of the turns. Seconds.
_USUAL_TURN = 0.1
_LONGEST_TURN = 0.21
# A scan that leaves more than this many of 12 sectors empty is not from a full turn.
_SECTORS = 12
MAX_EMPTY_SECTORS = 5
# Below this speed, in metres a second, the skew is too small to tell one timing from another.
MIN_SPEED = 1.5
# Raw scans at town speeds give 1.8 to 3.4, and deskewed ones about 1.
MIN_CONE_CONTRAST = 1.4
_ELEVATION_BIN = np.radians(0.03)
_LASER_HEIGHTS = np.arange(-0.05, 0.26, 0.025)
_CLEARLY_BETTER = 1.02
_MAP_VOXEL = 0.3
_SCAN_VOXEL = 0.5
_ALIGN_DISTANCE = 1.0


@dataclass(frozen=True)
class SweepTiming:
    """How to time a LiDAR's points.

    With ``own_times`` they carry their times. Else ``turn`` is the seconds that one clockwise turn takes: negative
    for a LiDAR that spins the other way, and zero for scans that are deskewed already.
    """

    own_times: bool = False
    turn: float = 0.0

    @property
    def description(self) -> str:
        if self.own_times:
            return "deskewed by each point's time"
        return f"deskewed by azimuth, at {1e3 * abs(self.turn):.0f} ms a turn" if self.turn else "taken as deskewed"

    def delays(self, scan: Scan, stamp: float) -> Floats:
        """Each point's time less the scan's stamp."""
        if self.own_times and scan.time is not None:
            return scan.time - stamp
        if not self.turn or len(scan) < 2:
            return np.zeros(len(scan))
        azimuths = np.arctan2(scan.points[:, 1], scan.points[:, 0]) * -np.sign(self.turn)
        steps = np.diff(azimuths)
        if np.sum(steps[np.abs(steps) < np.pi / 2]) > np.pi:
            # Stored in firing order: the sweep starts with the first points, at its stamp.
            turned = (azimuths - azimuths[0]) % (2 * np.pi)
            return abs(self.turn) * turned / (2 * np.pi)
        # Sorted afresh, as in KITTI: the sweep is cut behind, and stamped as the beams pass the x axis.
        return abs(self.turn) * azimuths / (2 * np.pi)


@dataclass(frozen=True, eq=False)
class ScanPair:
    """Two scans some metres apart. ``twist`` is the LiDAR's rate of turn and velocity, along its own axes."""

    scans: tuple[Scan, Scan]
    stamps: tuple[float, float]
    twist: Floats


def twist_of(step: Floats, seconds: float) -> Floats:
    """The steady rate of turn and velocity that give this 4x4 step."""
    rotation = Rotation.from_matrix(step[:3, :3]).as_rotvec()
    chord = Rotation.from_rotvec(-rotation / 2).apply(step[:3, 3])
    return np.concatenate([rotation, chord]) / seconds


def step_of(twist: Floats, seconds: float) -> Floats:
    step = np.eye(4)
    step[:3, :3] = Rotation.from_rotvec(twist[:3] * seconds).as_matrix()
    step[:3, 3] = Rotation.from_rotvec(twist[:3] * seconds / 2).apply(twist[3:] * seconds)
    return step


def deskew_steadily(points: Floats, delays: Floats, twist: Floats) -> Floats:
    """p + t u + t^2 / 2 (w x u), with u = w x p + v: the points at delay zero, to second order."""
    turning = skew(twist[:3])
    # By rows of coordinates, as numpy is slow along an axis of three.
    velocities = turning @ points.T + twist[3:, None]
    return points + (delays * (velocities + delays / 2 * (turning @ velocities))).T


def detect_timing(period: float, pairs: Sequence[ScanPair]) -> SweepTiming:
    """Deskewing twice does as much harm as never, so the scans themselves must say which they need.

    In a raw scan each laser's points lie on its cone, and deskewing blurs the cones. That picks the likeliest timing.
    Another is taken only if scans from different places agree clearly better under it.
    """
    raw = _raw_timings(pairs[0].scans[0], period)
    moving = [pair for pair in pairs if np.linalg.norm(pair.twist[3:]) > MIN_SPEED]
    if not raw or not moving:
        return raw[0] if raw else SweepTiming()
    if np.median([_cone_contrast(pair, raw[0]) for pair in moving]) > MIN_CONE_CONTRAST:
        candidates = raw
    else:
        # A solid-state LiDAR has no cones to show.
        candidates = [SweepTiming(), raw[0]] if _is_full_turn(pairs[0].scans[0]) else [raw[0], SweepTiming()]
    if len(candidates) == 1:
        return candidates[0]
    agreements = np.array([sum(_agreement(pair, timing) for pair in moving) for timing in candidates])
    agreements[0] *= _CLEARLY_BETTER
    return candidates[int(agreements.argmax())]


def _is_full_turn(scan: Scan) -> bool:
    azimuths = np.arctan2(scan.points[:, 1], scan.points[:, 0])
    return bool(np.sum(np.histogram(azimuths, _SECTORS, (-np.pi, np.pi))[0] == 0) <= MAX_EMPTY_SECTORS)


def _raw_timings(scan: Scan, period: float) -> list[SweepTiming]:
    """The ways in which the scan may have been swept, the likeliest first."""
    if scan.time is not None and np.ptp(scan.time) > 0:
        return [SweepTiming(own_times=True)]
    if not _is_full_turn(scan):
        return []
    turn = period if period < 1.5 * _USUAL_TURN else _USUAL_TURN
    slow = [SweepTiming(turn=period)] if turn < period < _LONGEST_TURN else []
    return [SweepTiming(turn=turn), SweepTiming(turn=-turn), *slow]


def _cone_contrast(pair: ScanPair, timing: SweepTiming) -> float:
    """How much sharper the lasers' elevations are as the scan stands than once it is deskewed, either way round."""
    scan = pair.scans[0]
    kept = in_range(scan.points)[::3]
    points, delays = scan.points[kept], timing.delays(scan, pair.stamps[0])[kept]
    delays = delays - delays.mean()
    blurred = max(_cone_sharpness(deskew_steadily(points, sign * delays, pair.twist)) for sign in (-1, 1))
    return _cone_sharpness(points) / max(blurred, 1)


def _cone_sharpness(points: Floats) -> float:
    """The pairs of points that share an elevation, as seen from the best height of the lasers above the origin."""
    level = np.hypot(points[:, 0], points[:, 1])
    elevations = (np.arctan2(points[:, 2] - height, level) + np.pi / 2 for height in _LASER_HEIGHTS)
    counts = (np.bincount((elevation / _ELEVATION_BIN).astype(int)) for elevation in elevations)
    return max(float(count @ (count - 1)) for count in counts)


def _agreement(pair: ScanPair, timing: SweepTiming) -> float:
    clouds = []
    for scan, stamp, voxel in zip(pair.scans, pair.stamps, (_MAP_VOXEL / 2, _SCAN_VOXEL), strict=True):
        kept = in_range(scan.points)
        kept = kept[one_per_voxel(scan.points[kept], voxel)]
        clouds.append(deskew_steadily(scan.points[kept], timing.delays(scan, stamp)[kept], pair.twist))
    surfaces = SurfaceMap.of(clouds[0], _MAP_VOXEL)
    start = surfaces.align(clouds[1][::3], step_of(pair.twist, pair.stamps[1] - pair.stamps[0]), _ALIGN_DISTANCE)
    return surfaces.polish(clouds[1], start).fitness
