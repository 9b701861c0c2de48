"""Whether a camera's views fix its intrinsics, and what to capture if they do not."""

from collections.abc import Iterator

import numpy as np

from rigcal.arrays import Floats
from rigcal.models.optics.camera import Camera
from rigcal.models.optics.perspective import PERSPECTIVE_MODELS
from rigcal.registration.intrinsics.adjustment import Adjustment
from rigcal.registration.intrinsics.coverage import resampled, share_covered, share_modelled, tilt_spread
from rigcal.registration.intrinsics.given import ADVICE, CENTRE_LIMITS, FOCAL_LIMITS, wrong_centre, wrong_focal_length
from rigcal.registration.intrinsics.result import CameraFit
from rigcal.verdict import Finding

# Three fix a lens, and one more can then be left out to check it.
MIN_VIEWS = 4
CAPTURE = (
    "Capture 15 views or more, with the board in every part of the image, its corners too, "
    "and tilted by 20 to 45 deg in different directions."
)
_TILT = "Add views with the board tilted by 20 to 45 deg: left, right, up and down."
_SPREAD = "Add views with the board in every part of the image, out to its edges and corners."
_ENOUGH_VIEWS = 8
# Real corners err alike, so a lens's stated sigma is too small. A given number is wrong only past this many.
_MISTAKE_SIGMAS = 5.0
MIN_TILT_SPREAD = np.radians(8)
# Shares of the image: under the first is a warning, and under the last a failure. Under the middle one, a failure if
# most of the image is left uncertain.
_WELL_COVERED = 0.4
_PATCH = 0.28
_SMALL_PATCH = 0.15
# Each pair is a limit for a warning, then for a failure.
_FOCAL_SIGMA = 0.01, 0.05
# These two are angles in radians, so that they mean the same at every resolution.
_UNCERTAINTY = 3e-3, 1.5e-2
_MISFIT = 2e-3, 6e-3
# The share of the image on which a lens must hold.
MIN_MODELLED = 0.98
# Given intrinsics are off if their RMS is this many times a fresh fit's, and this many pixels more.
_WORSE_RATIO = 1.5
_WORSE_PX = 0.1
# The shares of views dropped for a warning, and for a failure.
_DROPPED_SHARE = (0.25, 0.5)
MIN_FOCAL_PX = 500


def too_few_views(name: str, count: int) -> Finding:
    message = f"Camera '{name}' has too few usable views to fix its intrinsics: {count}."
    return Finding("failure", "too_few_views", message, CAPTURE)


def judge_fit(name: str, fit: CameraFit) -> list[Finding]:
    """For a camera that was fitted."""
    assert fit.adjustment is not None
    findings = [*_capture(name, fit.adjustment), *_coverage(name, fit), *_certainty(name, fit), *_agreement(name, fit)]
    lens = fit.adjustment.camera
    if lens.model in PERSPECTIVE_MODELS and (share := share_modelled(lens)) < MIN_MODELLED:
        message = f"The model of camera '{name}' holds on only {share:.0%} of the image, and folds back outside that."
        findings.append(Finding("warning", "valid_field", message, _SPREAD))
    return findings


def judge_given(
    given: Camera, given_rms: float, refit: Adjustment, refit_rms: float, covariance: Floats
) -> list[Finding]:
    """For intrinsics that were held fixed, against a free fit: its left-out views, and its parameters' covariance."""
    name, change = refit.name, refit.camera.parameters[:4] - given.parameters[:4]
    sure = np.abs(change) > _MISTAKE_SIGMAS * np.sqrt(np.diag(covariance)[:4])
    if refit_rms < given_rms:
        if (sure[2:] & (np.abs(change[2:]) > CENTRE_LIMITS[0] * given.fx)).any():
            return [wrong_centre(name, given, change[2:])]
        if sure[:2].all() and abs(share := float(np.mean(change[:2] / (given.fx, given.fy)))) > FOCAL_LIMITS[0]:
            return [wrong_focal_length(name, given, share)]
    if not (given_rms > _WORSE_RATIO * refit_rms and given_rms > refit_rms + _WORSE_PX):
        return []
    lens = refit.camera
    message = (
        f"The intrinsics given for camera '{name}' miss its corners by {given_rms:.2f} px. A fresh fit misses left-out "
        f"views by {refit_rms:.2f} px, with fx {lens.fx:.1f}, fy {lens.fy:.1f}, cx {lens.cx:.1f} and cy {lens.cy:.1f}."
    )
    wrong = given_rms > 4 * refit_rms and given_rms > 1
    return [Finding("failure" if wrong else "warning", "intrinsics", message, ADVICE)]


def _capture(name: str, adjustment: Adjustment) -> Iterator[Finding]:
    if len(adjustment.seen) < _ENOUGH_VIEWS:
        message = f"The intrinsics of camera '{name}' rest on only {len(adjustment.seen)} views."
        yield Finding("warning", "few_views", message, CAPTURE)
    spread = tilt_spread(adjustment.poses)
    if spread < MIN_TILT_SPREAD and "fx" in adjustment.camera.parameter_names:
        message = (
            f"Camera '{name}' saw the board at one tilt only, such as head-on (all within {np.degrees(spread):.0f} "
            "deg), which cannot tell focal length from distance."
        )
        yield Finding("failure", "no_tilt", message, _TILT)


def _coverage(name: str, fit: CameraFit) -> Iterator[Finding]:
    assert fit.adjustment is not None and fit.uncertainty is not None
    covered = share_covered(fit.adjustment.term.pixels, fit.adjustment.camera.image_size, fit.usable)
    if covered < _WELL_COVERED:
        sure = np.mean(_where_usable(fit) < _in_pixels(_UNCERTAINTY, fit)[0])
        failed = covered < (_SMALL_PATCH if sure > 0.5 else _PATCH)
        message = f"The boards cover only {covered:.0%} of the image of camera '{name}'."
        yield Finding("failure" if failed else "warning", "coverage", message, _SPREAD)


def _certainty(name: str, fit: CameraFit) -> Iterator[Finding]:
    assert fit.camera is not None and fit.covariance is not None and fit.uncertainty is not None
    if "fx" in fit.camera.parameter_names:
        share = float(np.sqrt(np.abs(np.diag(fit.covariance)[:2])).max() / abs(fit.camera.fx))
        message = f"The focal length of camera '{name}' is uncertain by {min(share, 1):.1%}."
        yield from _graded(share, _FOCAL_SIGMA, "focal_length", message, _TILT + " Hold it nearer, too.")
    held = (uncertainty := _where_usable(fit))[np.isfinite(uncertainty)]
    typical = float(np.median(held)) if len(held) else float(max(fit.camera.image_size))
    limits = _in_pixels(_UNCERTAINTY, fit)
    if typical > limits[0]:
        message = f"Over half the image of camera '{name}', projection is uncertain by more than {typical:.1f} px."
        advice = " ".join([_SPREAD, *(f"Start {pose}." for pose in fit.next_poses[:1])])
        yield from _graded(typical, limits, "projection_uncertainty", message, advice)


def _agreement(name: str, fit: CameraFit) -> Iterator[Finding]:
    assert fit.left_out_rms is not None
    message = f"The model of camera '{name}' misses left-out views by {fit.left_out_rms:.1f} px."
    advice = "Check that the board is flat, sharp and still, and described correctly; and try 'model: auto'."
    yield from _graded(fit.left_out_rms, _in_pixels(_MISFIT, fit), "misfit", message, advice)
    total = len(fit.dropped) + len(fit.sightings)
    message = f"{len(fit.dropped)} of the {total} views of camera '{name}' do not fit the others."
    advice = "Check that focus, zoom and image size stayed the same, and that the board is described correctly."
    yield from _graded(len(fit.dropped) / total, _DROPPED_SHARE, "dropped_views", message, advice)


def _where_usable(fit: CameraFit) -> Floats:
    assert fit.uncertainty is not None
    return fit.uncertainty[resampled(fit.usable, fit.uncertainty.shape)]


def _in_pixels(angles: tuple[float, float], fit: CameraFit) -> tuple[float, float]:
    """A wild focal length must not excuse itself, nor a coarse sensor be held to less than a pixel."""
    assert fit.camera is not None
    focal = float(np.clip(fit.camera.fx, MIN_FOCAL_PX, max(*fit.camera.image_size, MIN_FOCAL_PX)))
    return angles[0] * focal, angles[1] * focal


def _graded(value: float, limits: tuple[float, float], code: str, message: str, advice: str) -> Iterator[Finding]:
    if not value <= limits[0]:
        yield Finding("warning" if value <= limits[1] else "failure", code, message, advice)
