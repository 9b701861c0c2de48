"""The frames of IMUs, INSs and GNSS antennas, for formats that have a place for one."""

import re
from collections.abc import Iterable

from rigcal.formats.calibration import Calibration
from rigcal.models.motion import MotionKind

_USUAL_NAMES: dict[MotionKind, str] = {"imu": "imu", "ins": "ins|novatel", "gnss": "gnss|gps"}


def kinds_by_name(frames: Iterable[str]) -> dict[str, MotionKind]:
    """For formats that tell a sensor by its name alone, such as ``tamagawa/imu_link``, ``gnss_link`` or ``novatel``."""
    return {
        frame: kind
        for frame in frames
        for kind, word in _USUAL_NAMES.items()
        if re.search(rf"(?<![a-z])({word})\d*(_link|_frame|_antenna)?$", frame.lower())
    }


def frames_of_kind(calibration: Calibration, *kinds: MotionKind) -> list[str]:
    """In the order of ``kinds``."""
    return [frame for kind in kinds for frame, frame_kind in calibration.motion_frames.items() if frame_kind == kind]


def inertial_frame(calibration: Calibration, *kinds: MotionKind) -> str | None:
    """The frame named ``imu``, so that a rename can choose; else one of these kinds; else one with imu in its name."""
    # An antenna's axes mean nothing, whatever it is called.
    barred = [*calibration.cameras, *frames_of_kind(calibration, "gnss")]
    frames = [frame for frame in calibration.tree.frames if frame not in barred]
    exact = [frame for frame in frames if frame == "imu"]
    alike = [frame for frame in frames if re.search(r"(?<![a-z])imu(?![a-z])", frame.lower())]
    return next(iter([*exact, *frames_of_kind(calibration, *kinds), *alike]), None)
