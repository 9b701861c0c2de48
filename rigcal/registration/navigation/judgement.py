"""What a motion sensor's mounting means for the user."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri

from rigcal.arrays import Bools, Floats
from rigcal.registration.drive.judgement import MAX_ANGLE, MAX_DISTANCE, MAX_TIME_OFFSET
from rigcal.registration.navigation.mounting import Mounting, Refusal
from rigcal.registration.navigation.solver import LEVER_ARM, ROTATION, SHARED, TIME
from rigcal.verdict import Finding

NUMBERS = ("roll", "pitch", "yaw", "lever arm along the vehicle", "lever arm to the side", "height", "time offset")
_TURN = "Take a few tight turns, to both sides."
_MANOEUVRES = (
    _TURN,
    _TURN,
    "Drive for a minute or more, and brake and speed up on the way.",
    _TURN,
    _TURN,
    "For the height, take ramps or speed bumps at an angle.",
    "Start, stop and turn.",
)
_GROUPS = (ROTATION, LEVER_ARM, slice(TIME, SHARED))
# `check` allows a calibration this much error of its own: radians, metres and seconds. It fails a gap that chance gives
# less often than the first of these, and `refine` corrects one that chance gives less often than the second.
_ALLOWED = np.array([*[np.radians(0.1)] * 3, *[0.03] * 3, 0.004])
_CHECK_CHANCE = 0.01
_REFINE_CHANCE = 0.001


def judge_mounting(frame: str, reference: str, result: Mounting | Refusal, *, has_prior: bool) -> list[Finding]:
    """What any command must say. With no prior, an unobserved number has nothing better to stay at."""
    if isinstance(result, Refusal):
        message = f"{frame} cannot be placed against {reference}: {result.reason}."
        return [Finding("failure", result.code, message, result.advice)]
    if not result.converged:
        message = f"The fit of {frame} did not converge, so neither its result nor its uncertainty holds."
        return [Finding("failure", "not_converged", message, "Drive for longer, with turns to both sides.")]
    indices, sigmas = np.flatnonzero(result.unobserved).tolist(), result.vehicle_sigmas
    if not indices:
        return []
    listed = ", ".join(f"{NUMBERS[index]} (sigma {_in_units(index, sigmas[index])})" for index in indices)
    advice = " ".join(dict.fromkeys(_MANOEUVRES[index] for index in indices))
    message = f"The drive does not show these numbers of {frame}: {listed}."
    if has_prior:
        return [Finding("note", "unobserved", message, advice)]
    return [Finding("warning", "unobserved", message, f"{advice} Or measure them, and give them as its `guess`.")]


def to_correct(mounting: Mounting, step: Floats) -> Bools:
    """The numbers that ``refine`` moves: the rotation, the lever arm and the time offset, each whole or not at all."""
    return _beyond_chance(mounting, step, mounting.covariance, _REFINE_CHANCE)


def judge_correction(frame: str, reference: str, step: Floats, moved: Bools) -> Finding:
    if not moved.any():
        return _holds(frame, reference, step)
    return Finding("note", "corrected", f"{frame} was corrected against {reference} by {_describe(step, moved)}.")


def judge_check(frame: str, reference: str, mounting: Mounting, step: Floats) -> Finding:
    off = _beyond_chance(mounting, step, mounting.covariance + np.diag(_ALLOWED**2), _CHECK_CHANCE)
    for group, limit in zip(_GROUPS, (MAX_ANGLE, MAX_DISTANCE, MAX_TIME_OFFSET), strict=True):
        off[group] &= np.linalg.norm(step[group]) > limit
    if not off.any():
        return _holds(frame, reference, step)
    message = f"{frame} is off against {reference} by {_describe(step, off)}."
    return Finding("failure", "moved", message, "Correct it with `rigcal refine`, or calibrate again.")


def _beyond_chance(mounting: Mounting, step: Floats, covariance: Floats, chance: float) -> Bools:
    beyond = np.zeros(SHARED, bool)
    for group in _GROUPS:
        freedom = len(step[group]) - round(np.sum(mounting.held[group] ** 2))
        square = step[group] @ np.linalg.pinv(covariance[group, group]) @ step[group]
        beyond[group] = freedom > 0 and square > chdtri(freedom, chance)
    return beyond


def _holds(frame: str, reference: str, step: Floats) -> Finding:
    message = f"{frame} fits {reference}, as far as the drive shows. Its own result is {_describe(step)} away."
    return Finding("note", "holds", message)


def _describe(step: Floats, which: Bools | None = None) -> str:
    groups = [group for group in _GROUPS if step[group].any() and (which is None or which[group].any())]
    return ", ".join(_in_units(group.start, float(np.linalg.norm(step[group]))) for group in groups) or "nothing"


def _in_units(index: int, value: float) -> str:
    if index == TIME:
        return f"{1e3 * value:.1f} ms"
    return f"{np.degrees(value):.2f} deg" if index < LEVER_ARM.start else f"{1e3 * value:.0f} mm"
