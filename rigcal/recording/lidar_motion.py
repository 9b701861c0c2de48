"""A LiDAR's own motion through a recording."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice

import numpy as np

from rigcal.arrays import Floats
from rigcal.errors import InputError, warn
from rigcal.geometry.trajectory import Trajectory
from rigcal.geometry.transform import Transform
from rigcal.models.lidar import Lidar
from rigcal.models.scan import Scan
from rigcal.progress import track
from rigcal.recording.recording import Recording
from rigcal.registration.drive.bundle_adjustment import bundle_adjusted
from rigcal.registration.drive.odometry import MAX_GAP, MIN_FITNESS, Odometry, as_trajectory, follow
from rigcal.registration.drive.scan_matching import MIN_POINTS, in_range, search_motion, transformed
from rigcal.registration.drive.submap import MIN_POSES
from rigcal.registration.drive.sweep_detection import MIN_SPEED, ScanPair, detect_timing
from rigcal.registration.drive.sweeps import SweepTiming, twist_of

# The motion is sampled once in so many scans, at no more than so many places.
_SCANS_A_PROBE = 25
MAX_PROBES = 16
# A few probes at this speed, in metres a second, decide the sweep's timing. Each compares two scans that
# are this many seconds apart.
_GOOD_SPEED = 4.0
_TIMING_PROBES = 2
_TIMING_SPAN = 1.0


@dataclass(frozen=True, eq=False)
class Probe:
    """The LiDAR's rate of turn and velocity at one scan, and how firmly the scene there holds them."""

    index: int
    twist: Floats
    degeneracy_eigenvalue: float
    fitness: float

    @property
    def speed(self) -> float:
        return float(np.linalg.norm(self.twist[3:]))


@dataclass(frozen=True, eq=False)
class LidarMotion:
    """``navigated_from_lidar``, where it is known, lets the recording's INS seed the odometry.

    ``time_offset`` is the one that the recording's stamps were given.
    """

    recording: Recording
    lidar: str
    model: Lidar = Lidar()  # noqa: RUF009
    navigated_from_lidar: Transform | None = None
    time_offset: float = 0
    _probed: dict[int, Probe | None] = field(default_factory=dict, init=False, repr=False)

    @property
    def stamps(self) -> Floats:
        times = self.recording.times[self.lidar]
        return np.full(len(self.recording.samples[self.lidar]), np.nan) if times is None else times

    @cached_property
    def period(self) -> float:
        """The usual seconds between scans; infinite if they have no times."""
        steps = np.diff(self.stamps[np.isfinite(self.stamps)])
        return float(np.median(steps)) if len(steps) and np.median(steps) > 0 else np.inf

    @property
    def is_continuous(self) -> bool:
        """Whether the scans follow each other closely enough for odometry."""
        return self.period < MAX_GAP and len(self.stamps) >= MIN_POSES

    @property
    def probes(self) -> list[Probe]:
        return list(track(self._probes(), "Surveying the drive"))

    @property
    def is_moving(self) -> bool:
        return bool(self._moving_probes)

    @property
    def is_registered(self) -> bool:
        """Whether scans that follow each other show the same scene. Those of different places fit by 0.05 or less."""
        return bool(self.probes) and np.median([probe.fitness for probe in self.probes]) > MIN_FITNESS

    @cached_property
    def timing(self) -> SweepTiming:
        if not self.is_continuous:
            return SweepTiming(own_times=True)
        pairs = []
        for probe in self._moving_probes or list(islice(self._probes(), 1)):
            # The two lie to either side of the probe, whose motion is then the mean of theirs.
            half = max(round(_TIMING_SPAN / 2 / self.period), 1)
            ends = np.clip([probe.index - half + 1, probe.index + half], 0, len(self.stamps) - 1)
            first, second = map(self.scan, ends.tolist())
            if first and second and min(len(in_range(scan.points)) for scan in (first, second)) >= MIN_POINTS:
                pairs.append(ScanPair((first, second), tuple(self.stamps[ends]), probe.twist))
        pairs = [pair for pair in pairs if np.isfinite(pair.stamps).all()]
        return detect_timing(self.period, pairs) if pairs else SweepTiming(own_times=True)

    def scan(self, index: int) -> Scan | None:
        """None if it is unreadable. Whoever streams the scans names it."""
        try:
            return self._corrected(self._as_stamped.scan(self.lidar, index))
        except InputError:
            return None

    def scans(self, start: int = 0, stop: int | None = None) -> Iterator[tuple[float, Scan]]:
        for index, scan in self._as_stamped.scans(self.lidar, start, stop):
            yield float(self.stamps[index]), self._corrected(scan)

    def seed(self, start: float, end: float) -> Floats | None:
        """The LiDAR's step between two times, by the INS."""
        navigation = self.navigated_from_lidar and self.recording.navigation
        if not navigation or not self.navigated_from_lidar or not navigation.timed:
            return None
        if not navigation.covers([start, end]).all():
            return None
        first, second = navigation.matrices([start, end]) @ self.navigated_from_lidar.matrix
        return np.linalg.inv(first) @ second

    def trajectory(self) -> Trajectory | None:
        """world_from_lidar at the middle of each sweep, where the world is the LiDAR's frame at the first."""
        odometry = self.odometry(0, len(self.stamps))
        return odometry.trajectory if odometry else None

    def odometry(self, start: int, stop: int, kept_scans: int = 0, min_eigenvalue: float = 0) -> Odometry | None:
        """None if the scans give none. One that is not registered, or has under ``min_eigenvalue``, leaves a gap."""
        if not self.is_continuous:
            return None
        times, poses, kept, lost = list[float](), [], [], 0
        scans = track(self.scans(start, stop), "LiDAR odometry", stop - start)
        for pose in bundle_adjusted(follow(scans, self.timing, self.seed)):
            lost += not pose.tracked
            if not pose.tracked or pose.degeneracy_eigenvalue < min_eigenvalue:
                continue
            if kept_scans and len(times) % ((stop - start) // kept_scans + 1) == 0:
                points = transformed(np.linalg.inv(pose.world_from_lidar), pose.points)
                kept.append((pose.time, points.astype(np.float32)))
            times.append(pose.time)
            poses.append(pose.world_from_lidar)
        if lost:
            warn(f"The odometry of {self.lidar} lost its way on {lost} scans. Its poses may jump there.")
        return Odometry(as_trajectory(times, poses), kept) if len(times) > max(lost, 1) else None

    @cached_property
    def _moving_probes(self) -> list[Probe]:
        """The first few at a good speed, or failing that the fastest."""
        fast = list(islice((probe for probe in self._probes() if probe.speed > _GOOD_SPEED), _TIMING_PROBES))
        return (
            fast or sorted((p for p in self._probes() if p.speed > MIN_SPEED), key=lambda p: -p.speed)[:_TIMING_PROBES]
        )

    def _probes(self) -> Iterator[Probe]:
        count = int(np.clip(len(self.stamps) // _SCANS_A_PROBE, 2, MAX_PROBES))
        for index in np.unique(((np.arange(count) + 0.5) / count * (len(self.stamps) - 1)).astype(int)).tolist():
            if index not in self._probed:
                self._probed[index] = self._probe(index)
            if probe := self._probed[index]:
                yield probe

    @cached_property
    def _as_stamped(self) -> Recording:
        """A recording leaves alone those points' times that lie near their scan's stamp, whatever its offset."""
        times = self.recording.times[self.lidar]
        return (
            self.recording if times is None else replace(self.recording, times={self.lidar: times - self.time_offset})
        )

    def _corrected(self, scan: Scan) -> Scan:
        if self.time_offset and scan.time is not None:
            scan = replace(scan, time=scan.time + self.time_offset)
        return scan if self.model == Lidar() else replace(scan, points=self.model.correct(scan.points))

    def _probe(self, index: int) -> Probe | None:
        stamps = self.stamps[index : index + 2]
        if len(stamps) < 2 or not 0 < stamps[1] - stamps[0] < MAX_GAP:
            return None
        clouds = [scan.points[in_range(scan.points)] for scan in (self.scan(index), self.scan(index + 1)) if scan]
        if len(clouds) < 2 or min(map(len, clouds)) < MIN_POINTS:
            return None
        match = search_motion(clouds[0], clouds[1], self.seed(*stamps))
        return Probe(
            index, twist_of(match.map_from_scan, stamps[1] - stamps[0]), match.degeneracy_eigenvalue, match.fitness
        )
