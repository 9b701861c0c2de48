"""A rig's INSs, IMUs and antennas, on the timeline of its LiDARs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

from rigcal.config.rig import Rig
from rigcal.config.sensors import MotionSpec
from rigcal.formats.calibration import Calibration
from rigcal.geometry.trajectory import Trajectory
from rigcal.models.motion import Fixes, ImuSamples
from rigcal.sensors.bags.bag import find_bag_files
from rigcal.sensors.navigation.fixes import holds_fixes, open_fixes
from rigcal.sensors.navigation.imu import open_imu
from rigcal.sensors.navigation.poses import open_navigation
from rigcal.sensors.navigation.reading import Reading
from rigcal.sync.clock import Clock, host_offset_at
from rigcal.sync.timeline import host_reference

Motion = Trajectory | ImuSamples | Fixes
AnyMotion = TypeVar("AnyMotion", bound=Motion)


def open_motion(spec: MotionSpec, near: float = 0, reading: Reading | None = None) -> Motion:
    """``near`` is a time within the drive, for a log that has no date. ``reading`` is told how the log was taken."""
    if spec.type == "imu":
        return open_imu(spec, near, reading)
    return (open_fixes if spec.type == "gnss" or holds_fixes(spec) else open_navigation)(spec, near, reading)


def on_timeline_of(
    rig: Rig, sensor: str, motion: AnyMotion, clocks: Mapping[str, Clock], calibration: Calibration | None
) -> AnyMotion:
    """A bag's samples carry the host's stamps, and are moved to the timeline; a file's are taken as UTC."""
    is_bag = bool(find_bag_files(rig.motion_sensors[sensor].data))
    ahead = host_offset_at(motion.times, host_reference(clocks)) if is_bag else None
    times = motion.times + motion_time_offset(rig, sensor, calibration) - (0 if ahead is None else ahead)
    return replace(motion, times=times)


def motion_time_offset(rig: Rig, sensor: str, calibration: Calibration | None) -> float:
    """A calibration from another rig.yaml, or an imported one, may know the sensor only by its frame."""
    if calibration is None:
        return 0
    offsets, frame = calibration.time_offsets, rig.frame_of(sensor)
    return offsets.get(sensor, offsets.get(frame, 0) if frame in calibration.motion_frames else 0)
