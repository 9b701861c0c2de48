"""Intrinsics that the user gives: how far off they usually are, and the finding for when they are further."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rigcal.arrays import Floats
from rigcal.models.optics.camera import Camera, pixel_grid
from rigcal.optim.least_squares import Prior
from rigcal.optim.normal_equations import Key
from rigcal.registration.problem.nuisances import LENS_ASPECT, LENS_CENTRE, LENS_DISTORTION, LENS_FOCAL
from rigcal.verdict import Finding

# Over fx, fy, cx and cy.
FOCAL_DIRECTION = np.array([[1.0], [1], [0], [0]])
CENTRE_DIRECTIONS = np.array([[0.0, 0], [0, 0], [1, 0], [0, 1]])

# Errors past these, as shares of the focal length, are mistakes. Each has a limit for a warning, then for a failure.
FOCAL_LIMITS = (0.0045, 0.025)
CENTRE_LIMITS = (np.radians(0.8), np.radians(1.5))
# A first coefficient that fits at under this share of the given one is as good as none.
_NO_DISTORTION = 0.35

# Intrinsics that are given as a start may be off by this many times what a careful calibration leaves.
_START_LOOSENESS = 30

ADVICE = (
    "Check that they are this camera's, at this focus, crop and size. Or set `refine_intrinsics: true`, or remove "
    "`intrinsics`, to have them fitted."
)


def usual_errors(lens: Camera) -> Floats:
    """The covariance of a given lens's parameters."""
    rays = lens.unproject(pixel_grid(lens.image_size, 8).reshape(-1, 2))
    d_parameters = lens.linearize(np.vstack([rays[np.isfinite(rays).all(axis=1)], (0.1, 0.1, 1)])).d_parameters
    displacements = np.sqrt((d_parameters[..., 4:] ** 2).sum(axis=1).mean(axis=0))
    coefficients = LENS_DISTORTION / np.maximum(displacements, 1e-3)
    covariance = np.diag(np.r_[[LENS_ASPECT] * 2, [LENS_CENTRE] * 2, coefficients] ** 2)
    covariance[:2, :2] += LENS_FOCAL**2
    return lens.fx**2 * covariance


def loose_prior(key: Key, lens: Camera) -> Prior:
    """For a lens that is given only as a start."""
    return Prior(key, lens.parameters, np.linalg.cholesky(np.linalg.inv(usual_errors(lens))).T / _START_LOOSENESS)


def wrong_focal_length(name: str, given: Camera, share: float) -> Finding:
    """``share`` is the change that fits."""
    message = (
        f"The focal length given for camera '{name}' is {abs(1 / (1 + share) - 1):.1%} too "
        f"{'long' if share < 0 else 'short'}: fx {given.fx * (1 + share):.1f} and fy {given.fy * (1 + share):.1f} fit "
        f"this recording, not {given.fx:.1f} and {given.fy:.1f}."
    )
    return Finding("failure" if abs(share) > FOCAL_LIMITS[1] else "warning", "intrinsics", message, ADVICE)


def wrong_lens(name: str, given: Camera, fitting: Camera, *, is_distortion: bool) -> Finding:
    """For a drive, on which a wrong lens moves the camera by decimetres. ``fitting`` is the lens when it is freed."""
    if not is_distortion:
        return replace(wrong_focal_length(name, given, fitting.fx / given.fx - 1), severity="failure")
    if np.abs(fitting.distortion[0]) < _NO_DISTORTION * np.abs(given.distortion[0]):
        cause = "The images fit better with none, as if they were rectified already"
    else:
        cause = f"Its first two coefficients fit as {fitting.distortion[0]:.3f} and {fitting.distortion[1]:.3f}"
    message = (
        f"The distortion given for camera '{name}' does not fit. {cause}, with fx {fitting.fx:.1f} and "
        f"fy {fitting.fy:.1f}."
    )
    return Finding("failure", "intrinsics", message, f"{ADVICE} Behind glass, try `model: windshield`.")


def wrong_centre(name: str, given: Camera, change: Floats) -> Finding:
    parts = [
        f"{axis} is {abs(pixels):.0f} px too {'large' if pixels < 0 else 'small'} ({value + pixels:.1f} fits)"
        for axis, value, pixels in zip(("cx", "cy"), (given.cx, given.cy), change, strict=True)
        if abs(pixels) > np.abs(change).max() / 2
    ]
    message = f"The principal point given for camera '{name}' is off, as after a crop: {' and '.join(parts)}."
    failed = np.linalg.norm(change) > CENTRE_LIMITS[1] * given.fx
    return Finding("failure" if failed else "warning", "intrinsics", message, ADVICE)
