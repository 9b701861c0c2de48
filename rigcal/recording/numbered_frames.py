"""Frames that have numbers and no times. If each scan shows the scene of the one before, they are a drive."""

from dataclasses import replace

import numpy as np

from rigcal.models.lidar import Lidar
from rigcal.recording.lidar_motion import LidarMotion
from rigcal.recording.recording import Recording
from rigcal.registration.drive.sweep_detection import USUAL_TURN
from rigcal.sync.names import numbers_in


def as_drive(recording: Recording, lidar: str, model: Lidar) -> Recording | None:
    """The recording with a nominal time for every frame, at a LiDAR's usual rate. None if they are no drive."""
    if recording.times[lidar] is not None:
        return None
    scan_times = USUAL_TURN * _frame_numbers(recording, lidar)
    times = {name: np.full(len(samples), np.nan) for name, samples in recording.samples.items()}
    for group in (group for group in recording.groups if lidar in group.members):
        for name, index in group.members.items():
            times[name][index] = scan_times[group.members[lidar]]
    timed = replace(recording, times=times | {lidar: scan_times})
    motion = LidarMotion(timed, lidar, model)
    return timed if motion.is_continuous and motion.is_registered else None


def _frame_numbers(recording: Recording, lidar: str) -> np.ndarray:
    """In steps of the usual difference between two names' numbers, so that a dropped frame leaves its gap."""
    numbers = np.array([(numbers_in(sample.name) or (np.nan,))[-1] for sample in recording.samples[lidar]], float)
    steps = np.diff(numbers)
    if not len(steps) or not (steps > 0).all():
        return np.arange(len(numbers), dtype=float)
    return (numbers - numbers[0]) / np.median(steps)
