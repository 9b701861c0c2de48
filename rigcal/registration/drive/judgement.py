"""What a drive's estimates mean for the user."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from rigcal.arrays import Bools
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.registration.drive.observability import FREE_SIGMAS, MIN_PARTS, MountEstimate
from rigcal.registration.drive.path import READOUT, ROTATION, TIME_OFFSET, TRANSLATION
from rigcal.registration.estimate import Estimate, not_converged
from rigcal.verdict import Finding

# A mount's numbers as users get them, with the factor from radians, metres and seconds.
UNITS = {
    **{f"rotation_{axis}_deg": 180 / np.pi for axis in "xyz"},
    **{f"translation_{axis}_mm": 1e3 for axis in "xyz"},
    "time_offset_ms": 1e3,
    "readout_ms": 1e3,
}
# `check` fails a calibration that is off by more than these. They are twice what good methods differ by.
MAX_ANGLE = np.radians(0.3)
MAX_DISTANCE = 0.12
MAX_TIME_OFFSET = 0.02
# Snapshots leave the time offset at its prior, and nobody expects one of them.
_NO_MOTION = 0.99

_BETTER_DRIVE = "Drive for ten seconds or more in daylight, among buildings, poles and parked cars, and turn a corner."
_SAME_DRIVE = (
    "Check that its data and the LiDAR's are of the same drive, that `rigcal sync` pairs them, and its intrinsics. "
    "Snapshots need a start within 3 degrees, and scenes with clear outlines."
)


@dataclass(frozen=True)
class Unaligned:
    """Why a sensor has no estimate, as a clause. ``mismatch`` is true if there was data, and it did not fit."""

    reason: str
    mismatch: bool = False


SensorResult = MountEstimate | Unaligned


def usable(result: SensorResult) -> bool:
    """Whether the result may go into a calibration."""
    if isinstance(result, Unaligned):
        return False
    return result.parts >= MIN_PARTS and not result.rejected and not result.having("unobserved")[ROTATION].any()


def drive_estimate(lidar: str, mounts: Mapping[str, MountEstimate]) -> Estimate:
    """The time offsets are those against the stamps that the mounts were fitted with."""
    joints = {name: Joint(lidar, own.mount.pose) for name, own in mounts.items()}
    covariance = block_diag(*(own.covariance[:6, :6] for own in mounts.values())) if mounts else None
    return Estimate(
        FrameTree(lidar, joints, covariance),
        time_offsets={name: float(own.mount.time_offset) for name, own in mounts.items() if own.mount.time_offset},
        readout_times={name: float(own.mount.readout) for name, own in mounts.items() if own.mount.readout},
    )


def judge_result(name: str, lidar: str, result: SensorResult, *, is_new: bool) -> list[Finding]:
    """What any command must say. ``is_new`` is true where no earlier calibration stands behind what was held."""
    if isinstance(result, Unaligned):
        message = f"{name} cannot be aligned with {lidar}: {result.reason}."
        if result.mismatch:
            return [Finding("failure", "no_match", message, _SAME_DRIVE)]
        return [Finding("failure", "unobserved", message, _BETTER_DRIVE)]
    if result.parts < MIN_PARTS:
        message = f"{name} was seen from one place only, so nothing can be left out to test the result on."
        return [Finding("failure", "too_few_views", message, "Take snapshots at five places or more, or drive.")]
    if result.rejected:
        message = f"A correction of {name} is better on only {result.better_on} of {result.parts} parts left out."
        advice = (
            "The parts of the recording disagree. Check that the mount is firm; `rigcal monitor` shows if it moved."
        )
        return [Finding("failure", "inconsistent", message, advice)]
    return [*not_converged(result.solution, f"The fit of {name}"), *_unobserved(name, lidar, result, is_new)]


def judge_correction(name: str, lidar: str, result: SensorResult) -> list[Finding]:
    if not isinstance(result, MountEstimate) or not usable(result):
        return []
    if not result.moved:
        return [_holds(name, lidar, result)]
    message = (
        f"{name} was corrected against {lidar} by {_describe_change(result)}. That is better on {result.better_on} of "
        f"{result.parts} parts of the recording, each left out of the fit."
    )
    return [Finding("note", "corrected", message)]


def judge_check(name: str, lidar: str, result: SensorResult) -> list[Finding]:
    if not isinstance(result, MountEstimate) or not usable(result):
        return []
    change = result.start.step_to(result.mount)
    angle, distance = np.linalg.norm(change[ROTATION]), np.linalg.norm(change[TRANSLATION])
    if angle < MAX_ANGLE and distance < MAX_DISTANCE and abs(change[TIME_OFFSET]) < MAX_TIME_OFFSET:
        return [_holds(name, lidar, result)]
    message = f"{name} is off against {lidar} by {_describe_change(result)}."
    return [Finding("failure", "moved", message, "Correct it with `rigcal refine`, or calibrate again.")]


def _holds(name: str, lidar: str, result: MountEstimate) -> Finding:
    angle = np.degrees(np.linalg.norm(result.found[ROTATION]))
    return Finding("note", "holds", f"{name} fits {lidar}: the recording's own rotation is {angle:.2f} deg away.")


def _describe_change(result: MountEstimate) -> str:
    change, moved = result.start.step_to(result.mount), result.having("moved")
    parts: list[tuple[int | slice, str]] = [
        (ROTATION, f"{np.degrees(np.linalg.norm(change[ROTATION])):.2f} deg"),
        (TRANSLATION, f"{1e3 * np.linalg.norm(change[TRANSLATION]):.0f} mm"),
        (TIME_OFFSET, f"{1e3 * change[TIME_OFFSET]:+.1f} ms in its time offset"),
        (READOUT, f"{1e3 * change[READOUT]:+.1f} ms in its readout time"),
    ]
    return ", ".join(text for numbers, text in parts if moved[numbers].any())


def _unobserved(name: str, lidar: str, result: MountEstimate, is_new: bool) -> list[Finding]:
    unobserved, findings = result.having("unobserved"), []
    sigmas = np.sqrt(np.diag(result.covariance))
    if unobserved[ROTATION].any():
        message = f"The recording does not show the rotation of {name} about {_axes(unobserved[ROTATION], lidar)}."
        findings.append(Finding("failure", "unobserved", message, _BETTER_DRIVE))
    if unobserved[TRANSLATION].any():
        worst = 1e3 * sigmas[TRANSLATION][unobserved[TRANSLATION]].max()
        message = (
            f"The recording does not show the translation of {name} along {_axes(unobserved[TRANSLATION], lidar)}, "
            f"which stays uncertain by {worst:.0f} mm (one sigma)."
        )
        advice = "Start, stop and turn close to poles or parked cars; or measure it, and give it as the `guess`."
        findings.append(Finding("warning" if is_new else "note", "unobserved", message, advice))
    if unobserved[TIME_OFFSET] and result.sigmas[TIME_OFFSET] < _NO_MOTION * FREE_SIGMAS[TIME_OFFSET]:
        message = f"The recording does not show the time offset of {name}, which stays as it was."
        advice = "At a steady speed it looks like a shift along the road. Start, stop or turn during the recording."
        findings.append(Finding("note", "unobserved", message, advice))
    return findings


def _axes(which: Bools, lidar: str) -> str:
    return "any axis" if which.all() else f"{' and '.join(np.array(list('xyz'))[which])} of {lidar}"
