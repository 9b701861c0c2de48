"""The stages of a calibration, in order."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from rigcal.config.rig import Rig
from rigcal.formats.calibration import Calibration
from rigcal.progress import logged_stage
from rigcal.registration.estimate import Estimate
from rigcal.registration.rig.causes import one_cause_first
from rigcal.registration.rig.result import Method
from rigcal.verdict import Finding, Verdict
from rigcal.workflows.calibrating.boards import BoardStage, calibrate_with_board
from rigcal.workflows.calibrating.origins import about_origins, find_origins, in_frames_of_points
from rigcal.workflows.calibrating.outcome import Outcome
from rigcal.workflows.calibrating.scenes import calibrate_beams, complete_tree

# The code for drives and motion sensors takes as long to load as a board takes to solve, so it loads on first use.
if TYPE_CHECKING:
    from rigcal.workflows.driving.aligning import DriveOutcome
    from rigcal.workflows.navigating.session import MotionSession

_USABLE = Finding(
    "note",
    "usable",
    "Nothing casts doubt on this calibration.",
    "Hand it to your stack with `rigcal export`, and test it on new views with `rigcal check`.",
)


def solve_rig(rig: Rig, method: Method, cache: bool, from_view: str | None = None) -> Outcome:
    with logged_stage("the scans' origins"):
        origins = find_origins(rig)
        centred = about_origins(rig, origins)
    with logged_stage("per-beam corrections"):
        estimate = calibrate_beams(centred)
    board, drive = None, None
    if rig.target:
        with logged_stage("the board"):
            board = calibrate_with_board(centred, method, cache, estimate.lidars, from_view)
            estimate = estimate.merged(board.estimate)
    elif rig.cameras or len(rig.lidars) > 1:
        from rigcal.workflows.driving.calibrating import calibrate_from_drive

        with logged_stage("the drive"):
            driven, drive = calibrate_from_drive(centred, estimate.lidars)
            estimate = estimate.merged(driven)
    with logged_stage("LiDAR to LiDAR, the vehicle, declared frames and motion sensors"):
        groups = [in_frames_of_points(group, origins) for group in board.other_groups] if board else []
        motion = _motion_session(rig, estimate, None if origins else drive)
        estimate = in_frames_of_points(estimate, origins)
        estimate, placements = complete_tree(rig, estimate, motion, groups, is_needed=not rig.target)
    return replace(_concluded(rig, estimate, board, drive), placements=placements)


def _motion_session(rig: Rig, estimate: Estimate, drive: DriveOutcome | None) -> MotionSession | None:
    """None where no frame is placed by the vehicle's motion."""
    if not rig.base_link and not rig.unknown_frames:
        return None
    from rigcal.workflows.navigating.session import MotionSession

    return MotionSession(rig, estimate.lidars, drive)


def _concluded(rig: Rig, estimate: Estimate, board: BoardStage | None, drive: DriveOutcome | None) -> Outcome:
    assert estimate.tree is not None
    unplaced = [name for name in rig.lidars | rig.cameras if name not in estimate.frames]
    reasons = board.why_unplaced(rig, unplaced) if board else [_unlinked(n) for n in unplaced if n in rig.lidars]
    verdict = Verdict(tuple(one_cause_first(list(dict.fromkeys([*estimate.findings, *reasons])))))
    if verdict.level == "good":
        verdict = Verdict((*verdict.findings, _USABLE))
    cameras = {name: camera for name, camera in estimate.cameras.items() if name in estimate.frames}
    lidars = {name: estimate.lidar(name) for name in rig.lidars if name in estimate.frames}
    calibration = Calibration(
        estimate.tree,
        cameras,
        lidars,
        estimate.time_offsets,
        verdict,
        readout_times=estimate.readout_times,
        motion_frames=estimate.motion_frames,
    )
    return Outcome(verdict, calibration if cameras or lidars or estimate.motion_frames else None, board, drive)


def _unlinked(lidar: str) -> Finding:
    advice = "Give it a `guess` and a scene that another LiDAR sees too, or use a board."
    return Finding("failure", "unlinked", f"{lidar} has no link to the other sensors.", advice)
