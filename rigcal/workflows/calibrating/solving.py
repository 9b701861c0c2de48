"""The stages of a calibration, in order."""

from __future__ import annotations

from dataclasses import replace

from rigcal.config.rig import Rig
from rigcal.errors import InputError
from rigcal.formats.calibration import Calibration
from rigcal.geometry.frame_tree import FrameTree
from rigcal.models.lidar import Lidar
from rigcal.registration.intrinsics.result import CameraFit
from rigcal.registration.rig.judge import why_unlinked
from rigcal.registration.rig.model import RANGE_OFFSET
from rigcal.registration.rig.result import Method
from rigcal.verdict import Finding, Verdict
from rigcal.workflows.calibrating.boards import BoardStage, calibrate_with_board
from rigcal.workflows.calibrating.outcome import Outcome
from rigcal.workflows.calibrating.scenes import TreeBuilder, calibrate_beams

_NEXT_STEP = "Hand it to your stack with `rigcal export`, and test it on new views with `rigcal check`."


def solve_rig(rig: Rig, method: Method, cache: bool) -> Outcome:
    lidars, findings = calibrate_beams(rig)
    stage = calibrate_with_board(rig, method, cache, lidars) if rig.target or rig.cameras else None
    solved = stage.result.rig if stage else None
    lidars = {name: lidars.get(name, Lidar()) for name in rig.lidars}
    if solved:
        for name in solved.model.lidars:
            lidars[name] = replace(lidars[name], range_offset=float(solved.model.vectors["lidar", name][RANGE_OFFSET]))

    first = next(iter(stage.result.start.poses if stage and stage.result.start.poses else rig.lidars or rig.cameras))
    builder = TreeBuilder(rig, solved.tree if solved else FrameTree(first), lidars)
    builder.complete()
    tree, fits = builder.rooted(), _final_fits(stage) if stage else {}
    if stage:
        findings += [finding for name, fit in fits.items() for finding in [*fit.findings, *_fit_note(name, fit)]]
        # Clocks matter only where the board moved.
        moved = any(shot.frames for shot in stage.seen.shots.values())
        findings += [
            *stage.result.findings,
            *(f for f in stage.seen.recording.findings if moved or f.code != "host_time"),
        ]
    findings += builder.findings
    unplaced = [name for name in rig.lidars | rig.cameras if name not in tree.frames]
    findings += [_why_unplaced(rig, name, stage) for name in unplaced if name not in fits or fits[name].camera]

    if Verdict(tuple(findings)).level == "good":
        findings.append(Finding("note", "usable", "Nothing casts doubt on this calibration.", _NEXT_STEP))
    verdict = Verdict(tuple(findings))
    cameras = {name: fit.camera for name, fit in fits.items() if fit.camera and name in tree.frames}
    lidars = {name: lidar for name, lidar in lidars.items() if name in tree.frames}
    calibration = Calibration(tree, cameras, lidars, stage.time_offsets if stage else {}, verdict)
    return Outcome(verdict, calibration if cameras or lidars else None, stage, fits)


def _final_fits(stage: BoardStage) -> dict[str, CameraFit]:
    """The joint solve moves the intrinsics that were fitted. Their uncertainty stays that of the camera alone."""
    fits = dict(stage.fits)
    if solved := stage.result.rig:
        for name, camera in solved.model.cameras.items():
            if fits[name].fitted:
                fits[name] = replace(fits[name], camera=camera)
    return fits


def _fit_note(name: str, fit: CameraFit) -> list[Finding]:
    if not fit.fitted or fit.camera is None or fit.left_out_rms is None:
        return []
    message = f"{name}'s {fit.camera.model} model misses views left out of its fit by {fit.left_out_rms:.2f} px."
    return [Finding("note", "camera_fit", message)]


def _why_unplaced(rig: Rig, name: str, stage: BoardStage | None) -> Finding:
    if stage is None:
        advice = "Give it a `guess` and a scene that another LiDAR sees too, or use a board."
        return Finding("failure", "unlinked", f"{name} has no link to the other sensors.", advice)
    if name in rig.lidars and not rig.lidars[name].guess:
        searched = [shot for shot in stage.seen.shots.values() if name in shot.scans]
        if len(searched) > 2 and not any(name in view.scans for view in stage.seen.views):
            raise InputError(
                f"{rig.lidars[name].data}: the board was found in none of the scans of '{name}'. Check the board's "
                f"`square` and `size` in {rig.path}, and that at least three scan lines cross the board."
            )
    return why_unlinked(name, stage.result.start)
