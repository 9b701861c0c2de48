"""What a motion sensor's mounting means for the user."""

from __future__ import annotations

import numpy as np

from rigcal.registration.navigation.mounting import Mounting, Refusal
from rigcal.registration.navigation.solver import LEVER_ARM, TIME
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


def _in_units(index: int, value: float) -> str:
    if index == TIME:
        return f"{1e3 * value:.1f} ms"
    return f"{np.degrees(value):.2f} deg" if index < LEVER_ARM.start else f"{1e3 * value:.0f} mm"
