"""A rig's motion sensors against one reference: the first LiDAR's odometry, or a recorded trajectory."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rigcal.config.rig import BASE_LINK, Rig
from rigcal.formats.calibration import Calibration
from rigcal.geometry.frame_tree import FrameTree
from rigcal.geometry.trajectory import Trajectory
from rigcal.geometry.transform import Transform
from rigcal.models.lidar import Lidar
from rigcal.models.motion import Fixes, ImuSamples
from rigcal.progress import logged_stage
from rigcal.recording.drive import MIN_DEGENERACY_EIGENVALUE
from rigcal.recording.lidar_motion import LidarMotion
from rigcal.recording.motion_sensors import Motion, motion_time_offset, on_timeline_of, open_motion
from rigcal.recording.navigated_frame import of_navigated_frame
from rigcal.recording.recording import open_recording
from rigcal.registration.drive.odometry import Odometry
from rigcal.registration.estimate import Estimate
from rigcal.registration.navigation.antenna import fit_antenna
from rigcal.registration.navigation.hand_eye import PARKED
from rigcal.registration.navigation.inertial import fit_imu
from rigcal.registration.navigation.judgement import judge_mounting
from rigcal.registration.navigation.mounting import Mounting, MountingPrior, Refusal
from rigcal.registration.navigation.paths import Reference
from rigcal.registration.navigation.poses import fit_poses
from rigcal.registration.navigation.sharpness import sharpened
from rigcal.registration.problem.evidence import Evidence
from rigcal.registration.problem.nuisances import ODOMETRY_SKEW
from rigcal.registration.problem.sensors import DOUBT
from rigcal.sensors.navigation.log import TooFewSamplesError
from rigcal.sensors.navigation.reading import Reading
from rigcal.sync.clock import Clock
from rigcal.verdict import Finding
from rigcal.workflows.route.drive import DriveStage

# Of a long drive, the odometry follows the stretch of this many seconds that turns most.
MAX_SECONDS = 150.0
# Beside cameras, frames that are placed already are tested on this many seconds, so that a long drive stays quick.
_QUICK_SECONDS = 12.0
_KEPT_SCANS = 80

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
    reading: Reading

    @property
    def estimate(self) -> Estimate:
        if isinstance(self.result, Refusal):
            return Estimate()
        return self.result.estimate(self.reference, self.sensor, self.frame)

    @property
    def evidence(self) -> Evidence | None:
        if isinstance(self.result, Refusal) or not self.result.converged:
            return None
        return self.result.evidence(self.reference, self.frame)

    def findings(self, *, is_needed: bool) -> list[Finding]:
        """Where the frame is not what the run is for, as beside a board or a camera, it cannot fail the run."""
        findings = judge_mounting(self.frame, self.reference, self.result, self.prior)
        findings += [Finding("note", "reading", f"{self.sensor}: {note}") for note in self.reading.notes]
        for reason, (count, place) in self.reading.skipped.items():
            findings.append(Finding("note", "reading", f"{self.sensor}: {count} skipped, as {reason} ({place})."))
        return [
            replace(finding, severity="note" if finding.code == "unobserved" else "warning")
            if finding.severity == "failure" and not is_needed
            else finding
            for finding in findings
        ]


class MotionSession:
    """Nothing is read until it is needed. With a ``calibration``, the stamps have its time offsets in them.

    ``drive`` is what the cameras were aligned on, if they were.
    """

    def __init__(
        self,
        rig: Rig,
        models: Mapping[str, Lidar],
        drive: DriveStage | None = None,
        calibration: Calibration | None = None,
    ) -> None:
        self._rig, self._models, self._drive, self._calibration = rig, models, drive, calibration
        wanted = {*rig.unknown_frames.values(), *([BASE_LINK] if rig.base_link else [])}
        is_whole = calibration is not None and wanted <= set(calibration.tree.frames)
        self._seconds = _QUICK_SECONDS if drive and is_whole else MAX_SECONDS
        self._odometries: dict[str, Odometry | None] = {}
        self._motions: dict[str, LidarMotion] = {drive.lidar: drive.recording.motion} if drive else {}

    @property
    def reference_frame(self) -> str:
        return self._rig.frame_of(self._recorded[0]) if self._recorded else self._rig.anchor

    def place(self, sensor: str, prior: MountingPrior) -> Placement:
        reading = Reading()
        with logged_stage(f"the motion of {sensor}"):
            try:
                result = self._fit(sensor, prior, reading)
            except TooFewSamplesError as error:
                if not self._rig.cameras and not self._rig.target:
                    raise
                result = Refusal("unobserved", str(error).rstrip("."), "Remove the sensor if it was not recording.")
        if isinstance(result, Refusal):
            result = replace(result, advice=reading.with_labels(result.advice))
        return Placement(sensor, self._rig.frame_of(sensor), self.reference_frame, prior, result, reading)

    def place_from_guess(self, sensor: str, tree: FrameTree) -> Placement:
        """A guess is root_from_sensor. Where the sensor is the root, the reference's own guess tells the same."""
        rig, reference = self._rig, self.reference_frame
        guess = rig.motion_sensors[sensor].guess
        root_from_sensor = Transform() if rig.frame_of(sensor) == rig.root_frame else guess.transform if guess else None
        root_from_reference = None
        if rig.root_frame in tree.frames:
            root_from_reference = tree.transform(rig.root_frame, reference)
        elif reference in rig.lidars and (of_reference := rig.lidars[reference].guess):
            root_from_reference = of_reference.transform
        if root_from_sensor is None or root_from_reference is None:
            return self.place(sensor, MountingPrior())
        return self.place(sensor, MountingPrior(root_from_reference.inverse() @ root_from_sensor, is_guess=True))

    def review(self) -> list[Placement]:
        """What the drive says of the frames that the calibration has. Its covariance counts in the joint problem."""
        given, covariance = self._calibration, np.diag(DOUBT["calibration"].pose ** 2)
        assert given is not None
        return [
            self.place(sensor, MountingPrior(given.transform(self.reference_frame, frame), covariance))
            for sensor, frame in self._rig.unknown_frames.items()
            if frame in given.tree.frames
        ]

    def time_offset(self, sensor: str) -> float:
        return motion_time_offset(self._rig, sensor, self._calibration)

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

    def _fit(self, sensor: str, prior: MountingPrior, reading: Reading) -> Mounting | Refusal:
        reference = self._reference
        if isinstance(reference, Refusal):
            return reference
        motion = self._open(sensor, reference.epoch, reading)
        if isinstance(motion, ImuSamples):
            return fit_imu(reference, motion, prior)
        if isinstance(motion, Fixes):
            return fit_antenna(reference, motion, prior)
        if not motion.timed:
            return _NO_TIMES
        result = fit_poses(reference, motion, prior, reading.convergences)
        odometry = None if self._recorded else self.odometry(reference.frame)
        if odometry is None or isinstance(result, Refusal) or result.north is None:
            return result
        return sharpened(result, odometry, result.north.undone(motion))

    @cached_property
    def _reference(self) -> Reference | Refusal:
        if self._recorded:
            return Reference.of(self.reference_frame, self._recorded[1])
        if not self._rig.lidars:
            return _NO_REFERENCE
        lidar = self._rig.anchor
        if odometry := self.odometry(lidar):
            return Reference.of(lidar, odometry.trajectory, attitude_sigma=ODOMETRY_SKEW)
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
            if isinstance(motion := self._open(name, self._first_scan_time(), Reading()), Trajectory) and motion.timed:
                return name, motion
        return None

    def _open(self, sensor: str, near: float, reading: Reading) -> Motion:
        clocks: Mapping[str, Clock] = self._motion(self._rig.anchor).recording.clocks if self._rig.lidars else {}
        spec = self._rig.motion_sensors[sensor]
        # A calibration's time offset may hold the date that the log lacks.
        motion = open_motion(spec, near - self.time_offset(sensor), reading)
        reading.log(spec.data)
        if isinstance(motion, Trajectory) and spec.type == "navigation":
            # The calibration cannot carry the poses to a frame that they are to test.
            tree = self._calibration.tree if self._calibration and sensor not in self._rig.unknown_frames else None
            motion = of_navigated_frame(motion, self._rig, spec, tree, reading)
        return on_timeline_of(self._rig, sensor, motion, clocks, self._calibration)

    def _first_scan_time(self) -> float:
        return self._motion(self._rig.anchor).recording.start_time if self._rig.lidars else 0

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
