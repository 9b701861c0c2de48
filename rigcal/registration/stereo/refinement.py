"""A stereo pair's health and correction as users get them: a calibration, degrees, pixels and per cent."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from rigcal.arrays import Floats
from rigcal.formats.calibration import Calibration
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.registration.stereo import pair as unknown
from rigcal.registration.stereo.health import State
from rigcal.registration.stereo.observability import Estimate, Status
from rigcal.registration.stereo.online_calibrator import Check
from rigcal.registration.stereo.pair import Pair, turn_jacobian
from rigcal.verdict import Verdict

_LENS_UNITS = {"focal_percent": 100, "cx_px": 1, "cy_px": 1, "radial": 1}
_UNITS = {
    **dict.fromkeys(("pitch_deg", "yaw_deg", "roll_deg", "baseline_across_deg", "baseline_forward_deg"), 180 / np.pi),
    **{f"{camera}_{name}": factor for camera in ("first", "second") for name, factor in _LENS_UNITS.items()},
}


@dataclass(frozen=True)
class FrameHealth:
    """One frame's own figures; its ``state`` rests on the last few frames. An undecided frame has no figures.

    ``epipolar_px`` is the median distance from the epipolar curves.
    """

    frame: str
    state: State
    matches: int
    inlier_ratio: float | None = None
    epipolar_px: float | None = None


@dataclass(frozen=True)
class Parameter:
    """One number's ``change`` from the calibration, and one standard deviation of what the data says of it.

    Only a "moved" one changes. A "confirmed" one is observed and fits as it is, an "unobserved" one is not observed
    well enough, and a "fixed" one was not allowed to move.
    """

    change: float
    sigma: float
    status: Status


@dataclass(frozen=True, eq=False)
class Refinement:
    """``calibration`` is the new one if ``adopted``, else the old one. The second of the ``cameras`` is what moves.

    ``parameters`` describe the change that was tried, and ``covariance`` is the 6x6 one of first_from_second after it.
    ``left_out`` holds each kind of median error, before and after, on data that the fit did not see.
    ``sources`` names what the fit rests on: "two views", "three views", "navigation" and "LiDAR".
    """

    calibration: Calibration
    adopted: bool
    cameras: tuple[str, str]
    parameters: Mapping[str, Parameter]
    covariance: Floats | None
    left_out: Mapping[str, tuple[float, float]]
    sources: tuple[str, ...]
    verdict: Verdict


def frame_health(frame: str, check: Check) -> FrameHealth:
    figures = (float(check.reading.inlier_ratio), float(check.reading.error)) if check.reading else ()
    return FrameHealth(frame, check.state, len(check.matches), *figures)


def parameters_of(estimate: Estimate) -> dict[str, Parameter]:
    return {
        name: Parameter(float(estimate.change[at] * factor), float(estimate.sigmas[at] * factor), estimate.statuses[at])
        for at, (name, factor) in enumerate(_UNITS.items())
    }


def pose_covariance(pair: Pair, estimate: Estimate) -> Floats:
    jacobian = np.zeros((6, unknown.SIZE))
    jacobian[:3, unknown.TURN] = turn_jacobian(pair, estimate.change[unknown.TURN])
    jacobian[3:, unknown.BASELINE] = pair.baseline * pair.across
    jacobian[3:, unknown.LENGTH] = pair.baseline * pair.direction
    return jacobian @ estimate.covariance @ jacobian.T


def with_pair(calibration: Calibration, names: tuple[str, str], pair: Pair, covariance: Floats) -> Calibration:
    """The second camera moves alone: every other frame stays where it is on the vehicle, whatever hangs from what."""
    first, second = names
    tree = calibration.tree
    others = tree.with_parents(first, {frame: first for frame in tree.frames if frame not in names})
    star = others.attached(second, Joint(first, pair.first_from_second), covariance)
    if tree.joint_covariance is None and others.joints:
        # The others' uncertainty is unknown, and must not read as zero.
        star = FrameTree(first, star.joints)
    hung = star.with_parents(tree.root, {child: joint.parent for child, joint in tree.joints.items()})
    return replace(calibration, tree=hung, cameras={**calibration.cameras, first: pair.first, second: pair.second})


def pair_of(calibration: Calibration, names: tuple[str, str]) -> Pair:
    return Pair(calibration.camera(names[0]), calibration.camera(names[1]), calibration.transform(*names))
