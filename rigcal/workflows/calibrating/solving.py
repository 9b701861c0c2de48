"""The stages of a calibration, in order."""

from __future__ import annotations

from rigcal.config.rig import Rig
from rigcal.formats.calibration import Calibration
from rigcal.progress import logged_stage
from rigcal.registration.estimate import Estimate
from rigcal.registration.rig.result import Method
from rigcal.verdict import Finding, Verdict
from rigcal.workflows.calibrating.boards import BoardStage, calibrate_with_board
from rigcal.workflows.calibrating.outcome import Outcome
from rigcal.workflows.calibrating.scenes import calibrate_beams, complete_tree

_USABLE = Finding(
    "note",
    "usable",
    "Nothing casts doubt on this calibration.",
    "Hand it to your stack with `rigcal export`, and test it on new views with `rigcal check`.",
)


def solve_rig(rig: Rig, method: Method, cache: bool) -> Outcome:
    with logged_stage("per-beam corrections"):
        estimate = calibrate_beams(rig)
    board = None
    if rig.target or rig.cameras:
        with logged_stage("the board"):
            board = calibrate_with_board(rig, method, cache, estimate.lidars)
            estimate = estimate.merged(board.estimate)
    with logged_stage("LiDAR to LiDAR, the ground and declared frames"):
        estimate = complete_tree(rig, estimate)
    return _concluded(rig, estimate, board)


def _concluded(rig: Rig, estimate: Estimate, board: BoardStage | None) -> Outcome:
    assert estimate.tree is not None
    unplaced = [name for name in rig.lidars | rig.cameras if name not in estimate.frames]
    reasons = board.why_unplaced(rig, unplaced) if board else [_unlinked(name) for name in unplaced]
    verdict = Verdict((*estimate.findings, *reasons))
    if verdict.level == "good":
        verdict = Verdict((*verdict.findings, _USABLE))
    cameras = {name: camera for name, camera in estimate.cameras.items() if name in estimate.frames}
    lidars = {name: estimate.lidar(name) for name in rig.lidars if name in estimate.frames}
    calibration = Calibration(estimate.tree, cameras, lidars, estimate.time_offsets, verdict)
    return Outcome(verdict, calibration if cameras or lidars else None, board)


def _unlinked(lidar: str) -> Finding:
    advice = "Give it a `guess` and a scene that another LiDAR sees too, or use a board."
    return Finding("failure", "unlinked", f"{lidar} has no link to the other sensors.", advice)
