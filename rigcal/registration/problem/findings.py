"""What the problem's solution means for the user, whatever kind of data it came from."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from rigcal.arrays import Bools, Floats
from rigcal.geometry.transform import Transform
from rigcal.registration.intrinsics.given import wrong_lens
from rigcal.registration.problem.posterior import SensorResult
from rigcal.registration.problem.sensors import (
    ASPECT,
    CENTRE,
    DEPARTED,
    DISTORTION,
    DOUBT,
    EXTRINSIC_GROUPS,
    FOCAL_LENGTH,
    ROTATION,
    TRANSLATION,
)
from rigcal.registration.problem.unknowns import GLASS, READOUT, TIME_OFFSET
from rigcal.registration.stereo.refinement import Parameter
from rigcal.verdict import Finding, Severity

# Each group's numbers as users get them, and the factor from radians, metres, seconds and shares.
_NUMBERS = {
    ROTATION: ([f"rotation_{axis}_deg" for axis in "xyz"], 180 / np.pi),
    TRANSLATION: ([f"translation_{axis}_mm" for axis in "xyz"], 1e3),
    TIME_OFFSET: (["time_offset_ms"], 1e3),
    READOUT: (["readout_ms"], 1e3),
    FOCAL_LENGTH: (["focal_percent"], 100),
}
_PARTS_OF_OPTICS = {
    FOCAL_LENGTH: "focal length",
    DISTORTION: "radial distortion",
    CENTRE: "principal point",
    ASPECT: "pixels' aspect",
    GLASS: "glass",
}
# Snapshots leave the time offset at its prior, and nobody expects one of them.
_NO_MOTION = 0.99
# A rotation that is left less sure than this is of no use.
_WEAK_ROTATION = np.radians(0.4)
_WEAK_FOCAL = 0.008
_CANNOT_TELL = ("unobserved", "undecided", "too_few_views")

# A result this many of a guess's usual errors from it contradicts the user.
_GUESS_SIGMAS = 3.0
# A look-alike explanation counts against a calibration if it matters by this many of its sigmas.
_LOOK_ALIKE_SIGMAS = 2.0

_NOT_RIGID = (
    "Check that the mount is firm, which `rigcal monitor` shows; the intrinsics; and that the scans' points have times."
)
MORE_PLACES = "Take snapshots at five places or more, or drive."
BETTER_DRIVE = "Drive for ten seconds or more in daylight, among buildings, poles and parked cars, and turn a corner."


def parameters_of(result: SensorResult) -> dict[str, Parameter]:
    parameters: dict[str, Parameter] = {}
    for group, (names, factor) in _NUMBERS.items():
        if measured := result.measured.get(group):
            changes = factor * np.where(measured.having("moved"), result.change[group], measured.value)
            numbers = zip(changes.tolist(), (factor * measured.sigmas).tolist(), measured.statuses, strict=True)
            parameters |= {name: Parameter(*number) for name, number in zip(names, numbers, strict=True)}
    return parameters


def lens_fates(result: SensorResult) -> dict[str, str]:
    """For each part of a camera's optics, in words: whether the recording fitted it or held it."""
    fates = {}
    for group, part in _PARTS_OF_OPTICS.items():
        if measured := result.measured.get(group):
            is_moved = measured.having("moved")
            fate = "fitted" if is_moved.all() else "partly fitted" if is_moved.any() else "held"
            if group == FOCAL_LENGTH and is_moved.any():
                fate += f" to {result.sigmas[group][0]:.2%} (one sigma)"
            fates[part] = "held, and found to be off" if measured.found and result.has_wrong_lens else fate
    return fates


def doubts(name: str, reference: str, result: SensorResult) -> list[Finding]:
    """What any command must say of a sensor that was aligned with no board. Unsound evidence accuses nothing."""
    if result.challenge.is_one_place:
        message = f"{name} was seen from one place only, so nothing can be left out to test the result on."
        return [Finding("failure", "too_few_views", message, MORE_PLACES)]
    if veto := result.challenge.veto:
        message = (
            f"The kinds of measurement disagree about {name}: its {veto.kind} put it {np.degrees(veto.angle):.2f} deg "
            f"and {1e3 * veto.distance:.0f} mm from where the others do."
        )
        return [Finding("failure", "inconsistent", message, _NOT_RIGID)]
    if result.rejected and (left_out := result.challenge.left_out):
        message = f"A correction of {name} is better on only {left_out.better_on} of {left_out.parts} parts left out."
        return [Finding("failure", "inconsistent", message, _NOT_RIGID)]
    if result.has_wrong_lens and result.lenses:
        return [wrong_lens(name, *result.lenses, is_distortion=result.measured[DISTORTION].found)]
    return [*_fitted_optics(name, result), *_blind_spots(name, result), *_unobserved(name, reference, result)]


def against_guess(name: str, guess: Transform, found: Transform) -> list[Finding]:
    angle, distance = found.difference(guess)
    if angle < _GUESS_SIGMAS * DOUBT["guess"].rotation and distance < _GUESS_SIGMAS * DOUBT["guess"].translation:
        return []
    message = f"{name} was found {np.degrees(angle):.0f} deg and {distance:.2f} m from its `guess`."
    advice = (
        "Check that the guess is root_from_sensor, with optical axes for a camera, and that the data is this sensor's."
    )
    return [Finding("warning", "disagreement", message, advice)]


def softened(findings: Iterable[Finding], is_drive: bool) -> list[Finding]:
    """Beside a stereo pair, which can be judged with no LiDAR. A few scans that are no drive only help."""
    if not is_drive:
        return [replace(finding, severity="note") for finding in findings]
    return [
        replace(finding, severity="warning")
        if finding.severity == "failure" and finding.code in _CANNOT_TELL
        else finding
        for finding in findings
    ]


def correction(name: str, reference: str, result: SensorResult) -> Finding:
    """What ``refine`` did to a sensor."""
    if not result.moved:
        return holds(name, reference, result)
    message = f"{name} was corrected against {reference} by {_described(result.change)}."
    if left_out := result.challenge.left_out:
        message += (
            f" That is better on {left_out.better_on} of {left_out.parts} parts of the recording, each left out of "
            "the fit."
        )
    return Finding("note", "corrected", message)


def holds(name: str, reference: str, result: SensorResult) -> Finding:
    angle = np.degrees(np.linalg.norm(result.measured[ROTATION].value))
    return Finding("note", "holds", f"{name} fits {reference}: the recording's own rotation is {angle:.2f} deg away.")


def misfit(name: str, reference: str, as_stated: SensorResult, as_exact: SensorResult) -> Finding | None:
    """Why ``check`` fails a sensor: under the uncertainty that its calibration states, or as if it stated none.

    What a calibration states may largely cancel against its lens, and must not excuse a gap that matters.
    """
    if not as_stated.is_credible or as_stated.has_wrong_lens:
        return None
    resolution, off = as_stated.sensor.resolution, {}
    for result, limits in ((as_stated, resolution.fails_from), (as_exact, resolution.matters)):
        for group in EXTRINSIC_GROUPS:
            measured = result.measured.get(group)
            if measured and measured.found and np.linalg.norm(measured.value) > limits.of(group):
                off[group] = measured.value
            elif measured and (instead := measured.instead) and not off:
                surely = np.linalg.norm(instead.value) - _LOOK_ALIKE_SIGMAS * instead.sigmas.max()
                off |= {group: instead.value} if surely > limits.of(group) else {}
    if not off:
        return None
    message = f"{name} is off against {reference} by {_described(off)}."
    return Finding("failure", "moved", message, "Correct it with `rigcal refine`, or calibrate again.")


def _described(changes: Mapping[str, Floats]) -> str:
    wording = {
        ROTATION: lambda change: f"{np.degrees(np.linalg.norm(change)):.2f} deg",
        TRANSLATION: lambda change: f"{1e3 * np.linalg.norm(change):.0f} mm",
        TIME_OFFSET: lambda change: f"{1e3 * change[0]:+.1f} ms in its time offset",
        READOUT: lambda change: f"{1e3 * change[0]:+.1f} ms in its readout time",
        FOCAL_LENGTH: lambda change: f"{change[0]:+.2%} in its focal length",
        DISTORTION: lambda change: f"{np.linalg.norm(change):.2%} in its distortion",
        CENTRE: lambda change: f"{np.degrees(np.linalg.norm(change)):.2f} deg in its principal point",
        ASPECT: lambda change: f"{change[0]:+.2%} in its pixels' aspect",
        GLASS: lambda change: f"{np.linalg.norm(change):.2%} of the image's diagonal in its glass",
    }
    return ", ".join(wording[group](change) for group, change in changes.items() if change.any())


def blind_spot(name: str, group: str, size: float, severity: Severity) -> Finding:
    error = _described({group: np.array([size])}).removeprefix("+")
    message = f"The recording cannot vouch for {name}: it would not have shown an error of {error}."
    return Finding(severity, "unobserved", message, BETTER_DRIVE)


def _fitted_optics(name: str, result: SensorResult) -> Iterator[Finding]:
    if result.sensor.lens.fits_lens or result.sensor.lens.glass == "fitted":
        fates = "; ".join(f"{part}, {fate}" for part, fate in lens_fates(result).items())
        yield Finding("note", "lens_from_drive", f"The optics of {name}: {fates}. All other coefficients are held.")
    if result.sensor.refines_lens and FOCAL_LENGTH in result.sigmas and result.sigmas[FOCAL_LENGTH][0] > _WEAK_FOCAL:
        message = f"The recording gives the focal length of {name} only to {result.sigmas[FOCAL_LENGTH][0]:.1%}."
        yield Finding("failure", "unobserved", message, BETTER_DRIVE)


def _blind_spots(name: str, result: SensorResult) -> Iterator[Finding]:
    """Where an earlier calibration states how well it knows a number, the recording need not show it again."""
    severity: Severity = "warning" if result.mends_a_knock else "failure"
    for group, size in result.challenge.blind_to.items():
        yield blind_spot(name, group, size, "note" if group in result.stated else severity)


def _unobserved(name: str, reference: str, result: SensorResult) -> Iterator[Finding]:
    limits = result.sensor.resolution.observed
    # What a fitted principal point adds to the rotation's sigma, it takes back in the image.
    weak = np.hypot(_WEAK_ROTATION, np.linalg.norm(result.sigmas.get(CENTRE, 0)))
    if (axes := result.sigmas[ROTATION] > weak).any() and result.measured[ROTATION].found:
        message = f"The recording does not show the rotation of {name} about {_axes(axes, reference)}."
        yield Finding("failure", "unobserved", message, BETTER_DRIVE)
    if (axes := result.measured[TRANSLATION].sigmas > limits.translation).any():
        message = (
            f"The recording does not show the translation of {name} along {_axes(axes, reference)}, which stays "
            f"uncertain by {1e3 * result.sigmas[TRANSLATION][axes].max():.0f} mm (one sigma)."
        )
        advice = "Start, stop and turn close to poles or parked cars; or measure it, and give it as the `guess`."
        yield Finding("note" if result.sensor.source == "calibration" else "warning", "unobserved", message, advice)
    clock = result.measured[TIME_OFFSET]
    if not result.sensor.has_clock:
        if clock.found and abs(clock.value[0]) > result.sensor.resolution.matters.time_offset:
            message = f"The images of {name} were not taken with their scans, or it sits elsewhere along the road."
            yield Finding("warning", "unobserved", message, "Give the frames' times as `timestamps`, which tell which.")
    elif clock.statuses == ("unobserved",) and clock.sigmas[0] < _NO_MOTION * DEPARTED.time_offset:
        message = f"The recording does not show the time offset of {name}, which stays as it was."
        advice = "At a steady speed it looks like a shift along the road. Start, stop or turn during the recording."
        yield Finding("note", "unobserved", message, advice)


def _axes(which: Bools, reference: str) -> str:
    return "any axis" if which.all() else f"{' and '.join(np.array(list('xyz'))[which])} of {reference}"
