"""The stage of ``calibrate`` for a rig with no board."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from rigcal.config.rig import Rig
from rigcal.models.lidar import Lidar
from rigcal.registration.drive.judgement import drive_estimate
from rigcal.registration.drive.observability import MountEstimate
from rigcal.registration.estimate import Estimate
from rigcal.workflows.driving.aligning import DriveOutcome, align_sensors
from rigcal.workflows.driving.opening import guessed_starts, open_uncalibrated


def calibrate_from_drive(rig: Rig, models: Mapping[str, Lidar]) -> tuple[Estimate, DriveOutcome | None]:
    """A further LiDAR that the drive cannot place is left to the registration of standing scans, which follows."""
    drive = open_uncalibrated(rig, models)
    starts = guessed_starts(rig, drive)
    if not (drive.motion.is_continuous and drive.motion.is_moving):
        starts = {name: start for name, start in starts.items() if name in drive.cameras}
    if not starts:
        return Estimate(), None
    outcome = align_sensors(drive, starts)
    # A camera's doubtful estimate stays, with its failure, for `--force`.
    mounts = {
        name: result
        for name, result in outcome.results.items()
        if isinstance(result, MountEstimate) and (name in drive.cameras or name in outcome.estimates)
    }
    findings = [one for name in starts if name in drive.cameras or name in mounts for one in outcome.findings(name)]
    findings += drive.motion.recording.source_findings
    cameras = {name: evidence.camera for name, evidence in drive.cameras.items()}
    return replace(drive_estimate(outcome.lidar, mounts), cameras=cameras, findings=findings), outcome
