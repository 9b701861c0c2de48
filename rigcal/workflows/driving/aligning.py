"""Every sensor of a recording with no board, against its first LiDAR."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rigcal.progress import logged_stage, map_on_all_cores
from rigcal.recording.drive import DriveRecording
from rigcal.registration.drive.camera_alignment import align_camera
from rigcal.registration.drive.camera_evidence import CameraEvidence
from rigcal.registration.drive.fitting import Alignment
from rigcal.registration.drive.judgement import SensorResult, Unaligned, judge_result, usable
from rigcal.registration.drive.lidar_alignment import align_lidar
from rigcal.registration.drive.observability import MountEstimate, Start, settle_mount
from rigcal.registration.drive.odometry import Odometry
from rigcal.registration.drive.submap import Submap
from rigcal.verdict import Finding

_VIEWS_SHOWN = 2
# The median image of a camera is dark if all but its brightest fiftieth stays below this grey level.
_DARK = 25
_NO_ODOMETRY = Unaligned("the scans do not show how the vehicle moved, as in a tunnel or an empty field")


@dataclass(frozen=True, eq=False)
class DriveOutcome:
    """``shown`` holds a few views of each camera, for the report. ``submaps`` are (start, end, metres)."""

    drive: DriveRecording
    starts: Mapping[str, Start]
    results: Mapping[str, SensorResult]
    shown: Mapping[str, CameraEvidence]
    submaps: Sequence[tuple[float, float, float]]
    # Where one submap spans the whole drive, so that the motion sensors need no second pass over the scans.
    odometry: Odometry | None = None

    @property
    def lidar(self) -> str:
        return self.drive.motion.lidar

    @property
    def estimates(self) -> dict[str, MountEstimate]:
        """Those that may go into a calibration."""
        return {name: own for name, own in self.results.items() if isinstance(own, MountEstimate) and usable(own)}

    def findings(self, name: str) -> list[Finding]:
        return judge_result(name, self.lidar, self.results[name], is_new=not self.starts[name].is_calibration)


def align_sensors(drive: DriveRecording, starts: Mapping[str, Start]) -> DriveOutcome:
    with logged_stage("LiDAR odometry"):
        submaps = drive.submaps(drive.well_excited_segments()) if any(map(drive.is_timed, starts)) else []

    def align(name: str) -> tuple[SensorResult, CameraEvidence | None]:
        if drive.is_timed(name) and not submaps:
            return _NO_ODOMETRY, None
        if name in drive.cameras:
            return _camera(drive, name, submaps, starts[name])
        alignment = align_lidar(drive.lidar_samples(name, submaps), starts[name].mount, starts[name].free_sigmas)
        return _settled(alignment, starts[name], "there is no `guess` to start from, and too little motion"), None

    with logged_stage("aligning the sensors"):
        aligned = dict(zip(starts, list(map_on_all_cores(align, starts, "Aligning")), strict=True))
    first = float(np.nanmin(drive.motion.stamps)) if submaps else 0
    return DriveOutcome(
        drive,
        starts,
        {name: result for name, (result, _) in aligned.items()},
        {name: shown for name, (_, shown) in aligned.items() if shown},
        [(own.path.start - first, own.path.end - first, own.length) for own in submaps],
        submaps[0].odometry if len(submaps) == 1 and drive.is_short else None,
    )


def _camera(
    drive: DriveRecording, name: str, submaps: Sequence[Submap], start: Start
) -> tuple[SensorResult, CameraEvidence]:
    evidence = drive.along(name, submaps) if drive.is_timed(name) else drive.in_snapshots(name)
    shown = evidence.with_few_views(_VIEWS_SHOWN)
    if not evidence.views and not evidence.pairs:
        return Unaligned("none of its images was taken during the scans", mismatch=True), shown
    if evidence.views and np.median([np.percentile(view.grey[::4, ::4], 98) for view in evidence.views]) < _DARK:
        return Unaligned("its images are too dark"), shown
    if evidence.stalls > len(evidence.pairs):
        return _NO_ODOMETRY, shown
    alignment = align_camera(evidence, start.mount, start.free_sigmas)
    return _settled(alignment, start, "its images show too little that the scans show too"), shown


def _settled(alignment: Alignment | None, start: Start, why_none: str) -> SensorResult:
    if alignment is None:
        return Unaligned(why_none)
    return Unaligned(alignment.doubt, mismatch=True) if alignment.doubt else settle_mount(alignment, start)
