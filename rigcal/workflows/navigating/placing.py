"""Motion sensors that have no place in the tree yet."""

from __future__ import annotations

from dataclasses import replace

from rigcal.config.rig import Rig
from rigcal.geometry.frame_tree import FrameTree
from rigcal.geometry.transform import Transform
from rigcal.registration.estimate import Estimate
from rigcal.registration.navigation.judgement import judge_mounting
from rigcal.registration.navigation.mounting import Mounting, MountingPrior
from rigcal.workflows.navigating.session import Placement


def guessed_prior(rig: Rig, tree: FrameTree, reference: str, sensor: str) -> MountingPrior:
    """A guess is root_from_sensor. Where the sensor is the root, the reference's own guess tells the same."""
    root, frame = rig.root_frame, rig.frame_of(sensor)
    guess = rig.motion_sensors[sensor].guess
    root_from_sensor = Transform() if frame == root else guess.transform if guess else None
    root_from_reference = None
    if root in tree.frames:
        root_from_reference = tree.transform(root, reference)
    elif reference in rig.lidars and (own := rig.lidars[reference].guess):
        root_from_reference = own.transform
    if root_from_sensor is None or root_from_reference is None:
        return MountingPrior()
    return MountingPrior(root_from_reference.inverse() @ root_from_sensor)


def estimate_of(placement: Placement, *, is_needed: bool) -> Estimate:
    """Where the frame is not what the run is for, such as beside a board, failing to place it is only a warning."""
    frame, reference, result = placement.frame, placement.reference, placement.result
    findings = judge_mounting(frame, reference, result, has_prior=placement.prior.pose is not None)
    if not is_needed and any(finding.severity == "failure" for finding in findings):
        return Estimate(
            findings=[replace(one, severity="warning", message=f"{one.message} It is left out.") for one in findings]
        )
    placed = result.estimate(reference, placement.sensor, frame) if isinstance(result, Mounting) else Estimate()
    return replace(placed, findings=findings)
