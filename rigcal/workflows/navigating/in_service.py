"""``check`` and ``refine`` for the frames of motion sensors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rigcal.config.rig import BASE_LINK, Rig
from rigcal.formats.calibration import Calibration
from rigcal.formats.refinement import Refinement
from rigcal.geometry.transform import retract
from rigcal.recording.motion_sensors import motion_time_offset
from rigcal.registration.drive.judgement import UNITS
from rigcal.registration.drive.observability import UNSTATED_SIGMAS
from rigcal.registration.estimate import Estimate
from rigcal.registration.navigation.judgement import judge_check, judge_correction, judge_mounting, to_correct
from rigcal.registration.navigation.mounting import Mounting, MountingPrior
from rigcal.registration.stereo.refinement import Parameter
from rigcal.verdict import Finding, Verdict
from rigcal.workflows.calibrating.scenes import complete_tree
from rigcal.workflows.driving.aligning import DriveOutcome
from rigcal.workflows.driving.correcting import with_covariance
from rigcal.workflows.navigating.session import MAX_SECONDS, MotionSession, Placement

# Beside cameras, frames that are placed already are tested on this many seconds, so that a long drive stays quick.
_QUICK_SECONDS = 12.0
# A frame that the user measured counts as exact in the tree. Here it is held to a tape's accuracy at best.
MIN_PRIOR_SIGMAS = np.repeat([np.radians(0.01), 0.002], 3)


@dataclass(frozen=True, eq=False)
class MotionReview:
    """``placements`` are those of the frames that the calibration has. ``is_alone`` if nothing else was judged."""

    rig: Rig
    session: MotionSession
    placements: list[Placement]
    is_alone: bool

    def findings(self, placement: Placement) -> list[Finding]:
        """That the drive cannot tell is a failure only where it was asked nothing else."""
        findings = judge_mounting(placement.frame, placement.reference, placement.result, has_prior=True)
        if self.is_alone:
            return findings
        return [
            replace(one, severity="note" if one.code == "unobserved" else "warning")
            if one.severity == "failure"
            else one
            for one in findings
        ]


def has_only_motion(rig: Rig) -> bool:
    """Whether no camera and no second LiDAR is there to be judged, while a motion sensor or base_link is."""
    return not rig.cameras and len(rig.lidars) < 2 and bool(rig.unknown_frames or rig.base_link)


def review_motion(rig: Rig, calibration: Calibration, drive: DriveOutcome | None) -> MotionReview:
    frames = calibration.tree.frames
    is_whole = all(frame in frames for frame in [*rig.unknown_frames.values(), *([BASE_LINK] if rig.base_link else [])])
    seconds = _QUICK_SECONDS if drive and is_whole else MAX_SECONDS
    session = MotionSession(rig, calibration.lidars, drive, calibration, seconds)
    placements = []
    for sensor, frame in rig.unknown_frames.items():
        if frame in frames:
            stated = calibration.covariance(session.reference_frame, frame)
            covariance = stated if stated is not None and stated.any() else np.diag(UNSTATED_SIGMAS[:6] ** 2)
            pose = calibration.transform(session.reference_frame, frame)
            placements.append(session.place(sensor, MountingPrior(pose, covariance + np.diag(MIN_PRIOR_SIGMAS**2))))
    return MotionReview(rig, session, placements, is_alone=drive is None)


def check_motion(review: MotionReview) -> list[Finding]:
    findings = []
    for placement in review.placements:
        mounting, pose = placement.result, placement.prior.pose
        if isinstance(mounting, Mounting) and mounting.converged and pose:
            findings.append(judge_check(placement.frame, placement.reference, mounting, mounting.step_from(pose)))
        findings += review.findings(placement)
    if review.is_alone and not findings:
        message = "The calibration has no frame of this rig's motion sensors, so there is nothing to check."
        findings.append(Finding("failure", "unlinked", message, "Give each `frame` its name in the calibration."))
    return findings


def refine_motion(review: MotionReview, refined: Refinement) -> tuple[Refinement, list[Placement]]:
    """Frames that are off are corrected, and those that the calibration lacks are added to it."""
    calibration, findings = refined.calibration, list[Finding]()
    sensors, adopted = dict(refined.sensors), refined.adopted
    for placement in review.placements:
        mounting, pose = placement.result, placement.prior.pose
        if isinstance(mounting, Mounting) and mounting.converged and pose:
            step = mounting.step_from(pose)
            moved = to_correct(mounting, step)
            findings.append(judge_correction(placement.frame, placement.reference, step, moved))
            sensors[placement.sensor] = _parameters(mounting, step, moved)
            if moved.any():
                offset = motion_time_offset(review.rig, placement.sensor, calibration) + (step * moved)[-1]
                corrected = replace(mounting, pose=retract(pose, (step * moved)[:6]), time_offset=float(offset))
                estimate = corrected.estimate(placement.reference, placement.sensor, placement.frame)
                assert estimate.tree is not None
                tree = with_covariance(calibration.tree).with_moved(estimate.tree)
                calibration, adopted = _with(calibration, replace(estimate, tree=tree)), True
        findings += review.findings(placement)

    known = Estimate(with_covariance(calibration.tree), lidars=calibration.lidars)
    grown, added = complete_tree(review.rig, known, review.session, only_motion=True, is_needed=review.is_alone)
    if new := [frame for frame in grown.frames if frame not in calibration.tree.frames]:
        findings.append(Finding("note", "corrected", f"The drive added to the tree: {', '.join(new)}."))
        calibration, adopted = _with(calibration, grown), True
    findings += grown.findings
    earlier = calibration.verdict.findings if calibration.verdict else ()
    calibration = replace(calibration, verdict=Verdict((*earlier, *findings)) if findings else calibration.verdict)
    verdict = Verdict((*refined.verdict.findings, *findings))
    refined = replace(refined, calibration=calibration, adopted=adopted, verdict=verdict, sensors=sensors)
    return refined, [*review.placements, *added]


def _with(calibration: Calibration, estimate: Estimate) -> Calibration:
    assert estimate.tree is not None
    return replace(
        calibration,
        tree=estimate.tree,
        time_offsets={**calibration.time_offsets, **estimate.time_offsets},
        motion_frames={**calibration.motion_frames, **estimate.motion_frames},
    )


def _parameters(mounting: Mounting, step: np.ndarray, moved: np.ndarray) -> dict[str, Parameter]:
    """Along the reference's axes, as for a camera."""
    unobserved = mounting.axes**2 @ mounting.unobserved > 1 / 2
    numbers = zip(UNITS.items(), step.tolist(), mounting.sigmas.tolist(), moved, unobserved, strict=False)
    return {
        name: Parameter(
            factor * change, factor * sigma, "unobserved" if is_unseen else "moved" if is_moved else "confirmed"
        )
        for (name, factor), change, sigma, is_moved, is_unseen in numbers
    }
