"""``check`` and ``refine`` against the first LiDAR."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rigcal.config.rig import Rig
from rigcal.formats.calibration import Calibration
from rigcal.formats.refinement import Refinement
from rigcal.geometry.frame_tree import FrameTree
from rigcal.geometry.transform import Transform, local_coordinates
from rigcal.registration.drive.judgement import SensorResult, drive_estimate, judge_check, judge_correction
from rigcal.registration.drive.observability import UNSTATED_SIGMAS
from rigcal.report.drive_pages import parameters_of
from rigcal.verdict import Finding, Verdict
from rigcal.workflows.driving.aligning import DriveOutcome, align_sensors
from rigcal.workflows.driving.opening import calibrated_starts, open_calibrated

# What an earlier run said on these points is replaced. The rest of its verdict still stands.
_SUPERSEDED = ("usable", "unobserved", "no_match", "inconsistent", "corrected", "holds")
# Two sensors have kept their places against each other if they are within this many sigmas of them, on every axis.
_RIGID_SIGMAS = 2.5


def align_calibrated(rig: Rig, calibration: Calibration) -> DriveOutcome:
    drive = open_calibrated(rig, calibration)
    return align_sensors(drive, calibrated_starts(calibration, drive))


def checked(outcome: DriveOutcome) -> Verdict:
    return _verdict(outcome, judge_check)


def refinement_of(outcome: DriveOutcome, given: Calibration) -> Refinement:
    verdict, estimates = _verdict(outcome, judge_correction), outcome.estimates
    found = drive_estimate(outcome.lidar, estimates)
    tree = given.tree
    if estimates and found.tree:
        # Where all the others are off alike, it is the LiDAR that moved, and they keep their places in the tree.
        first, *others = estimates
        together = all(own.moved for own in estimates.values()) and all(kept_rigid(outcome, first, o) for o in others)
        tree = with_covariance(tree).with_moved(found.tree.rerooted(first) if others and together else found.tree)
    offsets = {name: given.time_offsets.get(name, 0) + change for name, change in found.time_offsets.items()}
    calibration = replace(
        given,
        tree=tree,
        time_offsets={**given.time_offsets, **offsets},
        readout_times={**given.readout_times, **found.readout_times},
    )
    calibration = with_drive_verdict(calibration, given, verdict.findings)
    adopted = any(own.moved for own in estimates.values())
    sensors = {name: parameters_of(result) for name, result in outcome.results.items()}
    return Refinement(calibration, adopted, tuple(outcome.drive.cameras), {}, None, {}, ("LiDAR",), verdict, sensors)


def with_drive_verdict(calibration: Calibration, given: Calibration, findings: Sequence[Finding]) -> Calibration:
    earlier = [one for one in (given.verdict.findings if given.verdict else ()) if one.code not in _SUPERSEDED]
    return replace(calibration, verdict=Verdict((*earlier, *findings)))


def kept_rigid(outcome: DriveOutcome, first: str, second: str) -> bool:
    """Whether the recording puts two sensors where the calibration has them against each other."""
    ends = outcome.estimates[first], outcome.estimates[second]
    return agrees_with(outcome, second, ends[0].mount.pose @ ends[0].start.pose.inverse() @ ends[1].start.pose, first)


def agrees_with(outcome: DriveOutcome, name: str, lidar_from_sensor: Transform, resting_on: str) -> bool:
    """Whether a pose that rests on another sensor's is the recording's own for this one, within their uncertainty."""
    own, other = outcome.estimates[name], outcome.estimates[resting_on]
    step = local_coordinates(own.mount.pose, lidar_from_sensor)
    return bool((np.abs(step) < _RIGID_SIGMAS * np.hypot(own.sigmas, other.sigmas)[:6]).all())


def _verdict(outcome: DriveOutcome, judge: Callable[[str, str, SensorResult], list[Finding]]) -> Verdict:
    findings = [(*judge(name, outcome.lidar, own), *outcome.findings(name)) for name, own in outcome.results.items()]
    return Verdict(tuple(finding for own in findings for finding in own))


def with_covariance(tree: FrameTree) -> FrameTree:
    """A tree that states no uncertainty is given a wide one, so that the corrected frames can keep theirs."""
    if tree.joint_covariance is not None:
        return tree
    return replace(tree, joint_covariance=np.diag(np.tile(UNSTATED_SIGMAS[:6] ** 2, len(tree.joints))))
