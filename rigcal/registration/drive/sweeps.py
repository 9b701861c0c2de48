"""When each point of a scan was measured, and how the vehicle's motion is taken out of it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from rigcal.arrays import Floats
from rigcal.geometry.transform import skew
from rigcal.models.scan import Scan


@dataclass(frozen=True)
class SweepTiming:
    """How to time a LiDAR's points.

    With ``own_times`` they carry their times, in units of ``time_scale`` seconds. Else ``turn`` is the seconds that one
    clockwise turn takes: negative for a LiDAR that spins the other way, and zero for scans that need no deskewing. A
    sweep starts at the azimuth ``cut``, or if that is None with the scan's first point.
    It ``is_in_doubt`` if the scans lean towards another timing, and not clearly.
    """

    own_times: bool = False
    turn: float = 0.0
    cut: float | None = None
    time_scale: float = 1.0
    is_in_doubt: bool = field(default=False, compare=False)

    @property
    def description(self) -> str:
        if self.own_times:
            return "deskewed by each point's time" + ("" if self.time_scale == 1 else ", taken as its share of a turn")
        if not self.turn:
            return "taken as deskewed"
        cut = "" if self.cut is None else f", cut at {np.degrees(self.cut):.0f} deg"
        return f"deskewed by azimuth, at {1e3 * abs(self.turn):.0f} ms a turn{cut}"

    def delays(self, scan: Scan, stamp: float) -> Floats:
        """Each point's time less the scan's stamp."""
        if self.own_times and scan.time is not None:
            return (scan.time - stamp) * self.time_scale
        if not self.turn or len(scan) < 2:
            return np.zeros(len(scan))
        azimuths = azimuths_of(scan.points)
        if self.cut is None:
            # In firing order, drivers stamp a sweep as it starts.
            return abs(self.turn) * self.shares(azimuths - azimuths[0])
        # Sorted afresh, as in KITTI, it is stamped halfway through.
        return abs(self.turn) * (self.shares(azimuths - self.cut) - 1 / 2)

    def shares(self, from_start: Floats) -> Floats:
        """How much of a turn it takes to sweep these differences in azimuth."""
        return (-np.sign(self.turn) * from_start / (2 * np.pi)) % 1


def azimuths_of(points: Floats) -> Floats:
    return np.arctan2(points[..., 1], points[..., 0])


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
