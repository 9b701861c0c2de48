"""A stereo pair's health and correction as users get them: in degrees, pixels and per cent."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.registration.estimate import Estimate
from rigcal.registration.stereo.health import HealthState
from rigcal.registration.stereo.observability import PairChange, Status
from rigcal.registration.stereo.online_calibrator import Check
from rigcal.registration.stereo.pair import Pair, pose_by_change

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
    state: HealthState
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


def frame_health(frame: str, check: Check) -> FrameHealth:
    figures = (float(check.reading.inlier_ratio), float(check.reading.error)) if check.reading else ()
    return FrameHealth(frame, check.state, len(check.matches), *figures)


def parameters_of(estimate: PairChange) -> dict[str, Parameter]:
    return {
        name: Parameter(float(estimate.change[at] * factor), float(estimate.sigmas[at] * factor), estimate.statuses[at])
        for at, (name, factor) in enumerate(_UNITS.items())
    }


def pose_covariance(pair: Pair, estimate: PairChange) -> Floats:
    jacobian = pose_by_change(pair, estimate.change)
    return jacobian @ estimate.covariance @ jacobian.T


def pair_estimate(names: tuple[str, str], pair: Pair, covariance: Floats) -> Estimate:
    first, second = names
    tree = FrameTree(first, {second: Joint(first, pair.first_from_second)}, covariance)
    return Estimate(tree, {first: pair.first, second: pair.second})
