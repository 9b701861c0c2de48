"""What a motion sensor's mounting means for the user."""

from __future__ import annotations

import numpy as np

from rigcal.geometry.transform import local_coordinates
from rigcal.registration.navigation.mounting import GUESS_SIGMAS, MAX_ROTATION_SIGMA, Mounting, MountingPrior, Refusal
from rigcal.registration.navigation.solver import LEVER_ARM, ROTATION, TIME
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
# A result contradicts the guess at this many of their joint sigmas.
_CONTRADICTING_SIGMAS = 3.0
# An angle between the two norths is worth a word if it may be this large.
_NOTABLE_NORTH = np.radians(0.2)
_NAME_THE_GRID = (
    "Name the grid, as in `options: {crs: 'EPSG:32632'}` for UTM 32N. If the attitudes count from the grid's own "
    "north, add `options: {crs: local}`."
)


def judge_mounting(frame: str, reference: str, result: Mounting | Refusal, prior: MountingPrior) -> list[Finding]:
    """What any command must say."""
    if isinstance(result, Refusal):
        message = f"{frame} cannot be placed against {reference}: {result.reason}."
        return [Finding("failure", result.code, message, result.advice)]
    if not result.converged:
        message = f"The fit of {frame} did not converge, so neither its result nor its uncertainty holds."
        return [Finding("failure", "not_converged", message, "Drive for longer, with turns to both sides.")]
    return [*_against_guess(frame, result, prior), *_of_north(frame, result), *_unobserved(frame, result, prior)]


def _against_guess(frame: str, result: Mounting, prior: MountingPrior) -> list[Finding]:
    """A yaw that another north would explain as well may be the one that is wrong, and fails."""
    if prior.pose is None or not prior.is_guess:
        return []
    step = local_coordinates(prior.pose, result.pose)
    covariance = prior.covariance + result.covariance[:6, :6]
    off = [
        f"{factor * np.linalg.norm(step[part]):.0f} {unit}"
        for part, factor, unit in ((ROTATION, np.degrees(1), "deg"), (LEVER_ARM, 1e3, "mm"))
        if step[part] @ np.linalg.solve(covariance[part, part], step[part]) > _CONTRADICTING_SIGMAS**2
    ]
    if not off:
        return []
    message = f"The drive puts {frame} {' and '.join(off)} from its `guess`."
    yaw, north = abs(result.axes[:6, :6].T @ step)[2], result.north
    if north and _CONTRADICTING_SIGMAS * north.sigma > yaw > _CONTRADICTING_SIGMAS * GUESS_SIGMAS[2]:
        message += " Either that is wrong, or the attitudes' world is turned by as much from the positions'."
        advice = (
            "If the yaw counts from north, add `options: {axes: {position: enu, attitude: nwu}}`. "
            "If not, correct the guess."
        )
        return [Finding("failure", "north", message, advice)]
    advice = "Check the guess, which is this frame's pose in the root, and which point and axes the log is of."
    return [Finding("warning", "guess", message, advice)]


def _of_north(frame: str, result: Mounting) -> list[Finding]:
    north = result.north
    if north is None:
        return []
    angle, shown = (
        f"{np.degrees(north.angle):+.2f} deg",
        f"{np.degrees(north.measured):+.2f} +- {np.degrees(north.sigma):.2f}",
    )
    if north.basis == "convergence":
        message = (
            f"The positions of {frame} look like UTM, whose north is {angle} from true north there. The motion shows "
            f"{shown} deg between them and the attitudes, so that convergence was undone."
        )
        return [Finding("note", "north", message, _NAME_THE_GRID)]
    if north.basis == "measured":
        message = (
            f"The attitudes and the positions of {frame} do not share a north. The {angle} between them was fitted."
        )
        advice = f"Its poses need the same correction wherever they are used. {_NAME_THE_GRID}"
        return [Finding("warning", "north", message, advice)]
    if north.basis == "unknown":
        message = (
            f"The positions of {frame} are on a map grid, and grid north is not true north. The yaw rests on the angle "
            f"between them, which the motion shows only as {shown} deg. Its sigma allows for that."
        )
        is_notable = min(north.sigma, north.prior_sigma) > _NOTABLE_NORTH
        return [Finding("warning" if is_notable else "note", "north", message, _NAME_THE_GRID)]
    if north.sigma < MAX_ROTATION_SIGMA:
        return []
    message = f"The yaw of {frame} rests on its attitudes and positions sharing one north, which the drive cannot test."
    return [Finding("note", "north", message, "Bumps and braking would show it. A magnetic heading does not share it.")]


def _unobserved(frame: str, result: Mounting, prior: MountingPrior) -> list[Finding]:
    """With no prior, an unobserved number has nothing better to stay at."""
    indices, sigmas = np.flatnonzero(result.unobserved).tolist(), result.vehicle_sigmas
    if not indices:
        return []
    listed = ", ".join(f"{NUMBERS[index]} (sigma {_in_units(index, sigmas[index])})" for index in indices)
    advice = " ".join(dict.fromkeys(_MANOEUVRES[index] for index in indices))
    message = f"The drive does not show these numbers of {frame}: {listed}."
    if prior.pose is not None:
        return [Finding("note", "unobserved", message, advice)]
    return [Finding("warning", "unobserved", message, f"{advice} Or measure them, and give them as its `guess`.")]


def _in_units(index: int, value: float) -> str:
    if index == TIME:
        return f"{1e3 * value:.1f} ms"
    return f"{np.degrees(value):.2f} deg" if index < LEVER_ARM.start else f"{1e3 * value:.0f} mm"
