"""``monitor`` against the first LiDAR: the whole drive, in spans that need nothing of each other."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from threadpoolctl import threadpool_limits

from rigcal.config.rig import Rig
from rigcal.errors import RigcalWarning, warn
from rigcal.formats.calibration import Calibration
from rigcal.progress import map_on_all_cores, track
from rigcal.recording.drive import KEY_INTERVAL, DriveRecording
from rigcal.registration.drive.health import (
    WINDOW_SECONDS,
    WindowHealth,
    camera_window,
    judge_health,
    lidar_window,
    with_states,
)
from rigcal.registration.drive.sensor_state import SensorState
from rigcal.verdict import Verdict
from rigcal.workflows.cluster import map_on_cluster
from rigcal.workflows.route.drive_opening import calibrated_state, open_drive

_WINDOWS_A_SPAN = 4
# Each span is read with this many seconds to either side, where its map and its tracks are thin.
_LEAD_SECONDS = 0.3
# Snapshots are judged this many at a time.
_SNAPSHOTS_A_WINDOW = 3

Health = dict[str, list[WindowHealth]]


@dataclass(frozen=True, eq=False)
class DriveHealth:
    lidar: str
    sensors: Mapping[str, tuple[WindowHealth, ...]]
    verdict: Verdict
    is_drive: bool


# The spans fill the cores already. With one thread, BLAS also rounds here as it does on a cluster's worker.
@threadpool_limits.wrap(1, "blas")
def follow_drive(rig: Rig, calibration: Calibration, scheduler: str | None) -> DriveHealth:
    drive = open_drive(rig, calibration, calibration.lidars)
    job = _SpanJob(drive, {name: calibrated_state(calibration, drive.motion.lidar, name) for name in drive.sensors})
    health: Health = {name: [] if drive.is_timed(name) else job.snapshots(name) for name in drive.sensors}
    if any(map(drive.is_timed, drive.sensors)):
        # Settled here once, and not by each worker.
        _ = [motion.timing for motion in (drive.motion, *drive.lidars.values())]
        count = max(round((np.nanmax(drive.motion.stamps) - job.origin) / WINDOW_SECONDS), 1)
        spans = list(pairwise([*range(0, count, _WINDOWS_A_SPAN), count]))
        if scheduler:
            judged = track(map_on_cluster(job.with_warnings, spans, scheduler), "Monitoring", len(spans))
        else:
            judged = ((windows, []) for windows in map_on_all_cores(job, spans, "Monitoring"))
        for windows, messages in judged:
            for name, of_sensor in windows.items():
                health[name] += of_sensor
            for message in messages:
                warn(message)
    sensors = {name: with_states(windows) for name, windows in health.items()}
    verdict = Verdict(tuple(judge_health(drive.motion.lidar, sensors)))
    return DriveHealth(drive.motion.lidar, sensors, verdict, drive.is_drive)


@dataclass(frozen=True, eq=False)
class _SpanJob:
    drive: DriveRecording
    given: Mapping[str, SensorState]

    @property
    def origin(self) -> float:
        return float(np.nanmin(self.drive.motion.stamps))

    def __call__(self, span: tuple[int, int]) -> Health:
        """The windows from the first number up to the second."""
        drive, times, stamps = (
            self.drive,
            (WINDOW_SECONDS * np.arange(*span)).tolist(),
            self.drive.motion.stamps - self.origin,
        )
        inside = np.flatnonzero(
            (stamps > times[0] - _LEAD_SECONDS) & (stamps < times[-1] + WINDOW_SECONDS + _LEAD_SECONDS)
        )
        submaps = drive.submaps([(inside[0], inside[-1] + 1)], KEY_INTERVAL) if len(inside) else []
        bounds = {time: (self.origin + time, self.origin + time + WINDOW_SECONDS) for time in times}
        health: Health = {}
        for name in filter(drive.is_timed, drive.sensors):
            if name in drive.cameras:
                seen = drive.along(name, submaps)
                health[name] = [camera_window(time, seen.during(*bounds[time]), self.given[name]) for time in times]
            else:
                samples = drive.lidar_samples(name, submaps)
                during = {
                    time: [one for one in samples if start <= one.stamp < end] for time, (start, end) in bounds.items()
                }
                health[name] = [lidar_window(time, during[time], self.given[name]) for time in times]
        return health

    def with_warnings(self, span: tuple[int, int]) -> tuple[Health, list[str]]:
        """For a worker, whose own warnings nobody sees."""
        with warnings.catch_warnings(record=True, action="always", category=RigcalWarning) as caught:
            health = self(span)
        return health, [str(warning.message) for warning in caught or () if warning.category is RigcalWarning]

    def snapshots(self, name: str) -> list[WindowHealth]:
        """A window's time is then the number of its first snapshot."""
        sensor = self.given[name]
        if name not in self.drive.cameras:
            return [lidar_window(sample.stamp, [sample], sensor) for sample in self.drive.lidar_samples(name, [])]
        seen = self.drive.in_snapshots(name)
        firsts = range(0, len(seen.views), _SNAPSHOTS_A_WINDOW)
        return [camera_window(first, seen.during(first, first + _SNAPSHOTS_A_WINDOW), sensor) for first in firsts]
