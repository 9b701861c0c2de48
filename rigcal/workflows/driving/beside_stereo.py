"""A rig that has a stereo pair and a LiDAR gets both kinds of ``refine`` and ``monitor``. This is how they share it."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np

from rigcal.config.rig import Rig
from rigcal.formats.calibration import Calibration
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.geometry.transform import Transform
from rigcal.recording.synced_frames import MAX_SQUINT
from rigcal.registration.drive.path import TRANSLATION
from rigcal.targets.corner_tables import is_corner_table
from rigcal.verdict import Finding, Verdict
from rigcal.workflows.driving.aligning import DriveOutcome
from rigcal.workflows.driving.correcting import agrees_with, kept_rigid

# A rig's only two cameras are a pair up to this angle between them.
MAX_CONVERGENCE = np.radians(50)
# Where the report against the LiDAR goes, when the output folder itself has the pair's.
DRIVE_FOLDER = "drive"
_CANNOT_TELL = ("unobserved", "undecided", "too_few_views")


def parts_to_run(rig: Rig, calibration: Calibration, asked: tuple[str, str] | None) -> tuple[bool, bool]:
    """Whether to judge the sensors against the LiDAR, and whether a stereo pair against itself."""
    cameras = [name for name in rig.cameras if name in calibration.cameras]
    has_lidar = any(name in calibration.tree.frames for name in rig.lidars)
    tables = any(is_corner_table(spec.data) and not spec.source for spec in rig.cameras.values())
    if asked or tables or not has_lidar:
        return False, True
    widest = MAX_CONVERGENCE if len(cameras) == 2 else MAX_SQUINT
    has_pair = any(calibration.transform(*pair).rotation[2, 2] > np.cos(widest) for pair in combinations(cameras, 2))
    return not (has_pair and rig.target), has_pair


def beside_pair(verdict: Verdict, is_drive: bool) -> tuple[Finding, ...]:
    """A pair can be judged with no LiDAR, so it is no failure if the LiDAR cannot tell. A few scans only help."""
    if not is_drive:
        return tuple(replace(one, severity="note") for one in verdict.findings)
    return tuple(
        replace(one, severity="warning") if one.severity == "failure" and one.code in _CANNOT_TELL else one
        for one in verdict.findings
    )


def start_of_pair(
    outcome: DriveOutcome, given: Calibration, corrected: Calibration, pair: tuple[str, str]
) -> Calibration:
    """The cameras know each other better than the LiDAR knows either, so the second stays with the first.

    It takes its own place against the LiDAR only if the first was corrected, and the two were not off alike.
    """
    first, second = pair
    estimates = outcome.estimates
    if first not in estimates:
        return corrected
    if estimates[first].moved and second in estimates and not kept_rigid(outcome, first, second):
        return corrected
    return _placed(corrected, given, first, second)


def end_of_pair(
    outcome: DriveOutcome, refined: Calibration, corrected: Calibration, pair: tuple[str, str]
) -> Calibration | None:
    """With the second camera where the LiDAR has it, if the pair's own correction fell short of that."""
    first, second = pair
    if not {first, second} <= set(outcome.estimates) or not outcome.estimates[second].moved:
        return None
    if agrees_with(outcome, second, refined.transform(outcome.lidar, second), first):
        return None
    placed = _placed(refined, corrected, outcome.lidar, second)
    if not outcome.estimates[second].having("moved")[TRANSLATION].any():
        return placed
    # The pair knows its baseline's direction and not its length, which the LiDAR gives along the axes that it observes.
    start, end = (refined.transform(outcome.lidar, name).translation for name in pair)
    pose, weights = placed.transform(outcome.lidar, second), outcome.estimates[second].sigmas[TRANSLATION] ** -2
    length = (weights * (end - start)) @ (pose.translation - start) / (weights @ (end - start) ** 2)
    joint = Joint(outcome.lidar, Transform.from_parts(pose.rotation, start + length * (end - start)))
    moved = FrameTree(outcome.lidar, {second: joint}, placed.covariance(outcome.lidar, second))
    return replace(placed, tree=placed.tree.with_moved(moved))


def _placed(calibration: Calibration, source: Calibration, parent: str, child: str) -> Calibration:
    covariance = source.covariance(parent, child)
    if covariance is None:
        covariance = calibration.covariance(parent, child)
    moved = FrameTree(parent, {child: Joint(parent, source.transform(parent, child))}, covariance)
    return replace(calibration, tree=calibration.tree.with_moved(moved))
