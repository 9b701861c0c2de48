"""Whether an existing calibration agrees with what new views say by themselves."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rigcal.geometry.frame_tree import FrameTree
from rigcal.geometry.transform import local_coordinates
from rigcal.optim.normal_equations import Layout
from rigcal.registration.problem.decisions import Likelihood
from rigcal.registration.problem.evidence import Evidence
from rigcal.registration.problem.sensors import Resolution, Sizes
from rigcal.registration.problem.unknowns import POSE
from rigcal.registration.rig.observability import helpful_pose
from rigcal.registration.rig.result import SolvedRig
from rigcal.verdict import Finding

# Any calibration may be off by about this step, beside the covariance that it states.
_ALLOWED = np.repeat([np.radians(0.05), 0.003], 3)
# The length of a whitened step, over its six directions, that chance passes once in a thousand.
_LIMIT = 4.74
# What a check should be able to notice, and the share of that which matters.
_NOTICED = Sizes(np.radians(0.5), 0.03, np.inf, np.inf)
_MATTERS = 0.6
BOARD_RESOLUTION = Resolution(
    observed=Sizes(_NOTICED.rotation / _LIMIT, _NOTICED.translation / _LIMIT, 0, 0),
    least=Sizes(0, 0, 0, 0),
    fails_from=Sizes(0, 0, 0, 0),
    matters=Sizes(_MATTERS * _NOTICED.rotation, _MATTERS * _NOTICED.translation, np.inf, np.inf),
)


@dataclass(frozen=True)
class Gap:
    """Between the calibration's a_from_b and the new views' own: radians, metres, and standard deviations.

    ``sensitive`` says whether half a degree or three centimetres, along any one axis, would have shown.
    """

    a: str
    b: str
    angle: float
    distance: float
    sigmas: float
    sensitive: bool


def board_evidence(fresh: SolvedRig) -> Evidence:
    """It leaves out the errors that the calibration's own views shared with these."""
    tree = fresh.uncertainty.repeatable
    covariance = np.asarray(tree.joint_covariance) + np.diag(np.tile(_ALLOWED**2, len(tree.joints)))
    likelihood = Likelihood(np.linalg.inv(np.linalg.cholesky(covariance)), np.zeros(len(covariance)))
    poses = {name: joint.parent_from_child for name, joint in tree.joints.items()}
    return Evidence("board", tree.root, poses, {}, Layout({(POSE, name): 6 for name in poses}, 0, 0), likelihood)


def measure_gaps(fresh: SolvedRig, tree: FrameTree) -> list[Gap]:
    gaps = []
    for a, b in fresh.strongest_links():
        old, new = tree.transform(a, b), fresh.tree.transform(a, b)
        of_views = np.asarray(fresh.uncertainty.repeatable.covariance(a, b)) + np.diag(_ALLOWED**2)
        step, stated = local_coordinates(new, old), tree.covariance(a, b)
        sigmas = np.sqrt(step @ np.linalg.solve(of_views if stated is None else of_views + stated, step))
        sensitive = bool((_NOTICED.pose * np.sqrt(np.diag(np.linalg.inv(of_views))) > _LIMIT).all())
        gaps.append(Gap(a, b, *old.difference(new), float(sigmas), sensitive))
    return gaps


def judge_fitting_gaps(fresh: SolvedRig, tree: FrameTree) -> Iterator[Finding]:
    """For a calibration that was not found to be off."""
    for gap in measure_gaps(fresh, tree):
        message = (
            f"These views put {gap.b} against {gap.a} {np.degrees(gap.angle):.2f} deg and {1e3 * gap.distance:.0f} mm "
            f"from where the calibration does, which is {gap.sigmas:.1f} sigma"
        )
        if gap.sensitive:
            yield Finding("note", "fits", f"{message}: it still fits.")
        else:
            message += ". That fits, but they might miss half a degree or 3 cm in their weakest direction."
            yield Finding("warning", "weak_check", message, helpful_pose(fresh, gap.a, gap.b))
