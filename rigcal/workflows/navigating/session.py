"""A rig's motion sensors against one reference: the first LiDAR's odometry, or a recorded trajectory."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rigcal.config.rig import Rig
from rigcal.formats.calibration import Calibration
from rigcal.geometry.trajectory import Trajectory
from rigcal.models.lidar import Lidar
from rigcal.models.motion import Fixes, ImuSamples
from rigcal.progress import logged_stage
from rigcal.recording.drive import MIN_DEGENERACY_EIGENVALUE
from rigcal.recording.lidar_motion import LidarMotion
from rigcal.recording.motion_sensors import Motion, on_timeline_of, open_motion
from rigcal.recording.navigated_frame import of_navigated_frame
from rigcal.recording.recording import open_recording
from rigcal.registration.drive.odometry import Odometry
from rigcal.registration.navigation.antenna import fit_antenna
from rigcal.registration.navigation.hand_eye import PARKED
from rigcal.registration.navigation.inertial import fit_imu
from rigcal.registration.navigation.mounting import Mounting, MountingPrior, Refusal
from rigcal.registration.navigation.paths import Reference
from rigcal.registration.navigation.poses import fit_poses
from rigcal.registration.navigation.sharpness import sharpened
from rigcal.sync.clock import Clock
from rigcal.workflows.driving.aligning import DriveOutcome

# Of a long drive, the odometry follows the stretch of this many seconds that turns most.
MAX_SECONDS = 150.0
_KEPT_SCANS = 80
# A LiDAR's odometry travels askew by about this angle, from small errors in its beams.
_ODOMETRY_SIGMA = np.radians(0.03)

_NO_REFERENCE = Refusal(
    "unobserved",
    "nothing shows how the vehicle moved",
    "Record a LiDAR's scans, with their times, along streets; or give a trajectory whose `frame` is known.",
)
_NO_TIMES = Refusal("unobserved", "its poses have no times", "Give the sensor a `timestamps` file.")


@dataclass(frozen=True, eq=False)
class Placement:
    sensor: str
    frame: str
    reference: str
    prior: MountingPrior
    result: Mounting | Refusal


class MotionSession:
    """Nothing is read until it is needed. With a ``calibration``, the stamps have its time offsets in them.

    ``drive`` is what the cameras were aligned on, if they were.
    """

    def __init__(
        self,
        rig: Rig,
        models: Mapping[str, Lidar],
        drive: DriveOutcome | None = None,
        calibration: Calibration | None = None,
        seconds: float = MAX_SECONDS,
    ) -> None:
        self._rig, self._models, self._drive, self._calibration, self._seconds = (
            rig,
            models,
            drive,
            calibration,
            seconds,
        )
        self._odometries: dict[str, Odometry | None] = {}
        self._motions: dict[str, LidarMotion] = {drive.lidar: drive.drive.motion} if drive else {}

    @property
    def reference_frame(self) -> str:
        return self._rig.frame_of(self._recorded[0]) if self._recorded else self._rig.anchor

    def place(self, sensor: str, prior: MountingPrior) -> Placement:
        with logged_stage(f"the motion of {sensor}"):
            return Placement(sensor, self._rig.frame_of(sensor), self.reference_frame, prior, self._fit(sensor, prior))

    def odometry(self, lidar: str) -> Odometry | None:
        """None for a LiDAR that stands, or whose scans are too far apart."""
        if self._drive and self._drive.odometry and lidar == self._drive.lidar and self._motion(lidar).is_moving:
            return self._drive.odometry
        if lidar not in self._odometries:
            motion, found = self._motion(lidar), None
            if motion.is_continuous and motion.is_moving:
                found = motion.odometry(*_most_turning(motion, self._seconds), _KEPT_SCANS, MIN_DEGENERACY_EIGENVALUE)
            self._odometries[lidar] = found
        return self._odometries[lidar]

    def _fit(self, sensor: str, prior: MountingPrior) -> Mounting | Refusal:
        reference = self._reference
        if isinstance(reference, Refusal):
            return reference
        motion = self._open(sensor, reference.epoch)
        if isinstance(motion, ImuSamples):
            return fit_imu(reference, motion, prior)
        if isinstance(motion, Fixes):
            return fit_antenna(reference, motion, prior)
        if not motion.timed:
            return _NO_TIMES
        result = fit_poses(reference, motion, prior)
        odometry = None if self._recorded else self.odometry(reference.frame)
        return sharpened(result, odometry, motion) if odometry and isinstance(result, Mounting) else result

    @cached_property
    def _reference(self) -> Reference | Refusal:
        if self._recorded:
            return Reference.of(self.reference_frame, self._recorded[1])
        if not self._rig.lidars:
            return _NO_REFERENCE
        lidar = self._rig.anchor
        if odometry := self.odometry(lidar):
            return Reference.of(lidar, odometry.trajectory, attitude_sigma=_ODOMETRY_SIGMA)
        motion = self._motion(lidar)
        return PARKED if motion.is_continuous and not motion.is_moving else _NO_REFERENCE

    @cached_property
    def _recorded(self) -> tuple[str, Trajectory] | None:
        """A trajectory of a known frame, where it is the LiDAR's own or the scans give none."""
        rig = self._rig
        known = [name for name, spec in rig.motion_sensors.items() if spec.type == "navigation"]
        known = [name for name in known if rig.frame_of(name) not in rig.unknown_frames.values()]
        if known and rig.lidars and self._motion(rig.anchor).is_continuous:
            known = [name for name in known if rig.frame_of(name) == rig.anchor]
        for name in known:
            if isinstance(motion := self._open(name), Trajectory) and motion.timed:
                return name, motion
        return None

    def _open(self, sensor: str, near: float = 0) -> Motion:
        clocks: Mapping[str, Clock] = self._motion(self._rig.anchor).recording.clocks if self._rig.lidars else {}
        spec = self._rig.motion_sensors[sensor]
        motion = open_motion(spec, near)
        if isinstance(motion, Trajectory) and spec.type == "navigation" and sensor not in self._rig.unknown_frames:
            motion = of_navigated_frame(motion, self._rig, spec, self._calibration.tree if self._calibration else None)
        return on_timeline_of(self._rig, sensor, motion, clocks, self._calibration)

    def _motion(self, lidar: str) -> LidarMotion:
        if lidar not in self._motions:
            recording = open_recording(self._rig, self._calibration, only=[lidar])
            offset = self._calibration.time_offsets.get(lidar, 0) if self._calibration else 0
            self._motions[lidar] = LidarMotion(recording, lidar, self._models.get(lidar, Lidar()), None, offset)
        return self._motions[lidar]


def _most_turning(motion: LidarMotion, seconds: float) -> tuple[int, int]:
    count, length = len(motion.stamps), round(seconds / motion.period)
    if count <= length:
        return 0, count
    indices = np.array([probe.index for probe in motion.probes])
    # Driving straight is worth a little too: a tenth of a radian for each 50 m.
    worth = np.array([np.linalg.norm(probe.twist[:3]) + probe.speed / 500 for probe in motion.probes])
    starts = np.clip(indices - length // 2, 0, count - length)
    inside = (indices >= starts[:, None]) & (indices < starts[:, None] + length)
    start = int(starts[np.argmax(inside @ worth)])
    return start, start + length
