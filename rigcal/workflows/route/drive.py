"""The stage of a recording with no board: every sensor against its first LiDAR."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rigcal.config.rig import Rig
from rigcal.formats.calibration import Calibration
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.progress import logged_stage, map_on_all_cores
from rigcal.recording.drive import DriveRecording
from rigcal.registration.drive.camera_alignment import align_camera, fits_mirrored
from rigcal.registration.drive.camera_observations import CameraObservations
from rigcal.registration.drive.fitting import Alignment
from rigcal.registration.drive.joint_fit import drive_evidence
from rigcal.registration.drive.lidar_alignment import align_lidar
from rigcal.registration.drive.odometry import Odometry
from rigcal.registration.drive.refusals import (
    ENOUGH_SPARSE_PLACES,
    MIRRORED,
    NO_LENS,
    NO_ODOMETRY,
    ONE_PLACE,
    Unaligned,
    too_sparse,
    unfit_images,
)
from rigcal.registration.drive.submap import Submap
from rigcal.registration.estimate import Estimate, not_converged
from rigcal.registration.problem.challenge import MIN_PARTS
from rigcal.registration.problem.evidence import Evidence
from rigcal.registration.problem.posterior import solve_posterior, would_gain
from rigcal.registration.problem.sensors import MATTERS_ON_A_DRIVE, Resolution, Sensor, Sizes
from rigcal.registration.problem.unknowns import GLASS
from rigcal.verdict import Finding
from rigcal.workflows.route.drive_opening import Start, calibrated_starts, guessed_starts, open_drive, with_lens_plans
from rigcal.workflows.route.lens_start import with_searched_lenses
from rigcal.workflows.route.outcome import Outcome

# A sensor's origin is itself a matter of a centimetre or two. Rolling shutters take 8 ms or more, and a lens's error
# feigns a few.
DRIVE_RESOLUTION = Resolution(
    observed=Sizes(np.radians(0.17), 0.025, 0.006, 0.005),
    least=Sizes(0, 0.035, 0, 0.006),
    fails_from=MATTERS_ON_A_DRIVE,
    matters=MATTERS_ON_A_DRIVE,
)
_VIEWS_SHOWN = 2


@dataclass(frozen=True, eq=False)
class DriveStage:
    """``shown`` holds a few views of each camera, for the report. ``segments`` are (start, end, metres)."""

    recording: DriveRecording
    starts: Mapping[str, Start]
    alignments: Mapping[str, Alignment]
    unaligned: Mapping[str, Unaligned]
    shown: Mapping[str, CameraObservations]
    segments: Sequence[tuple[float, float, float]]
    # Where one submap spans the whole drive, so that the motion sensors need no second pass over the scans.
    odometry: Odometry | None = None

    @property
    def lidar(self) -> str:
        return self.recording.motion.lidar

    def sensors(self) -> dict[str, Sensor]:
        starts, has_clock = {name: self.starts[name] for name in self.alignments}, self.recording.has_clock
        return {
            name: Sensor(start.source, DRIVE_RESOLUTION, start.lens.fits_lens, has_clock=has_clock, lens=start.lens)
            for name, start in starts.items()
        }

    def onward_starts(self) -> dict[str, Start]:
        """For the next batch: where this one ended, under the same prior for the optics."""
        starts = {}
        for name, alignment in self.alignments.items():
            sensor = replace(alignment.fit.sensor, camera=alignment.prior.mean.camera, glass=None)
            starts[name] = Start(sensor, "calibration", alignment.prior.lens)
        return starts

    @cached_property
    def evidence(self) -> list[Evidence]:
        """Snapshots may have been taken on the move, and a sweep's timing may be in doubt."""
        if not self.alignments:
            return []
        recording = self.recording
        has_unseen_motion = not all(map(recording.is_timed, self.alignments)) or recording.motion.timing.is_in_doubt
        return drive_evidence(self.lidar, list(self.alignments.values()), has_unseen_motion)

    def findings(self) -> list[Finding]:
        """A further LiDAR that has no calibration, and that the drive cannot place, is left to its standing scans."""
        findings = [
            why.finding(name, self.lidar)
            for name, why in self.unaligned.items()
            if name in self.recording.cameras or self.starts[name].source == "calibration"
        ]
        for name, alignment in self.alignments.items():
            findings += not_converged(alignment.fit.converged, f"The fit of {name}")
        return findings + self.recording.motion.recording.source_findings


def with_drive(rig: Rig, given: Calibration | None, outcome: Outcome, writes: bool) -> Outcome:
    """A long drive is taken a batch at a time, for as long as that adds information. Only the evidence is kept."""
    recording = open_drive(rig, given, outcome.known.lidars)
    starts = calibrated_starts(given, recording) if given else guessed_starts(rig, recording)
    if not starts:
        return outcome
    if writes:
        starts = with_lens_plans(starts, rig, recording)
    batches = recording.well_excited_segments() if any(map(recording.is_timed, starts)) else iter([[]])
    stage = _first_stage(recording, starts, next(batches), outcome.known if given else None)
    outcome = replace(outcome, drive=stage, known=outcome.known if given else outcome.known.merged(_proposed(stage)))
    if not stage.alignments:
        return outcome
    sensors, evidence = stage.sensors(), list(stage.evidence)
    for batch, spans in enumerate(batches, 1):
        if not would_gain(outcome.known, sensors, evidence):
            break
        later = align_sensors(stage.recording, stage.onward_starts(), _submaps(recording, spans))
        evidence += [replace(one, batch=batch) for one in later.evidence]
        stage = replace(stage, segments=sorted([*stage.segments, *later.segments]))
    return replace(outcome, sensors=sensors, evidence=evidence, drive=stage)


def _first_stage(
    recording: DriveRecording, starts: Mapping[str, Start], spans: Sequence[tuple[int, int]], known: Estimate | None
) -> DriveStage:
    """Glass is tested to first order. Where it is found, the sensors are aligned again with it free."""
    submaps = _submaps(recording, spans)
    with logged_stage("the search for a lens"):
        recording, starts = with_searched_lenses(recording, starts, submaps)
    stage = align_sensors(recording, starts, submaps)
    tested = [name for name in stage.alignments if starts[name].lens.glass == "tested"]
    if not tested:
        return stage
    results = solve_posterior(known or _proposed(stage), stage.sensors(), stage.evidence).sensors
    glazed = {
        name: replace(starts[name], lens=replace(starts[name].lens, glass="fitted"))
        for name in tested
        if results[name].measured[GLASS].found
    }
    return align_sensors(recording, {**starts, **glazed}, submaps) if glazed else stage


def _submaps(recording: DriveRecording, spans: Sequence[tuple[int, int]]) -> list[Submap]:
    with logged_stage("LiDAR odometry"):
        return recording.submaps(spans) if spans else []


def align_sensors(drive: DriveRecording, starts: Mapping[str, Start], submaps: Sequence[Submap]) -> DriveStage:
    def align(name: str) -> tuple[Alignment | Unaligned, CameraObservations | None]:
        start = starts[name]
        if drive.is_timed(name) and not submaps:
            return NO_ODOMETRY, None
        if name in drive.cameras:
            return _camera(drive, name, submaps, start)
        alignment = align_lidar(drive.lidar_samples(name, submaps), start.wide_prior, start.has_pose)
        return _accepted(alignment, "there is no `guess` to start from, and too little motion"), None

    with logged_stage("aligning the sensors"):
        aligned = dict(zip(starts, list(map_on_all_cores(align, starts, "Aligning")), strict=True))
    first = float(np.nanmin(drive.motion.stamps)) if submaps else 0
    return DriveStage(
        drive,
        starts,
        {name: result for name, (result, _) in aligned.items() if isinstance(result, Alignment)},
        {name: result for name, (result, _) in aligned.items() if isinstance(result, Unaligned)},
        {name: shown for name, (_, shown) in aligned.items() if shown},
        [(submap.path.start - first, submap.path.end - first, submap.length) for submap in submaps],
        submaps[0].odometry if len(submaps) == 1 and drive.is_short and drive.has_clock else None,
    )


def _camera(
    drive: DriveRecording, name: str, submaps: Sequence[Submap], start: Start
) -> tuple[Alignment | Unaligned, CameraObservations]:
    seen = drive.along(name, submaps) if drive.is_timed(name) else drive.in_snapshots(name)
    shown = seen.with_few_views(_VIEWS_SHOWN)
    if refusal := unfit_images(seen):
        return refusal, shown
    if seen.place_count < MIN_PARTS:
        return ONE_PLACE, shown
    if name in drive.unknown_lenses:
        return NO_LENS, shown
    alignment = align_camera(seen, start.wide_prior, start.searched or (start.sensor if start.has_pose else None))
    if alignment is None or alignment.doubt:
        if fits_mirrored(seen, start.wide_prior):
            return MIRRORED, shown
        if seen.is_sparse and len(seen.views) < ENOUGH_SPARSE_PLACES:
            return too_sparse(seen), shown
    return _accepted(alignment, "its images show too little that the scans show too"), shown


def _accepted(alignment: Alignment | None, why_none: str) -> Alignment | Unaligned:
    if alignment is None:
        return Unaligned(why_none)
    if alignment.doubt:
        return Unaligned(alignment.doubt, "no_match")
    return ONE_PLACE if alignment.place_count < MIN_PARTS else alignment


def _proposed(stage: DriveStage) -> Estimate:
    """The guess's translation, or none, and the rotation that was found, as a guess's may be far off."""
    joints = {
        name: Joint(stage.lidar, alignment.prior.about(alignment.fit.sensor).mean.pose)
        for name, alignment in stage.alignments.items()
    }
    unknown = [name for name in stage.unaligned if stage.starts[name].lens.is_unknown]
    cameras = {name: seen.camera for name, seen in stage.recording.cameras.items() if name not in unknown}
    return Estimate(FrameTree(stage.lidar, joints), cameras)
