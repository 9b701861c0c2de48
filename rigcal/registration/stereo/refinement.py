"""A stereo pair's health and correction as users get them: in degrees, pixels and per cent."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from rigcal.arrays import Floats
from rigcal.registration.problem.decisions import Status
from rigcal.registration.stereo.health import HealthState
from rigcal.registration.stereo.observability import PairChange
from rigcal.registration.stereo.online_calibrator import Check
from rigcal.registration.stereo.pair import BASELINE, ROTATION, Pair, pose_by_change

# An angle that moves by this many of its sigmas shows a knock.
_KNOCK_SIGMAS = 3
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


def untouched_directions(pair: Pair, estimate: PairChange) -> Floats:
    """The 6x6 projector onto the steps of first_from_second of which the calibration still knows what it knew.

    Those are the ones that were held, except that a knock puts every angle in doubt.
    """
    knocked = (np.abs(estimate.change[ROTATION]) > _KNOCK_SIGMAS * estimate.sigmas[ROTATION]).any()
    axes = pair.axes[:, ~estimate.moved[ROTATION] & ~knocked]
    across = pair.across[:, estimate.moved[BASELINE]]
    return block_diag(axes @ axes.T, np.eye(3) - across @ across.T)
