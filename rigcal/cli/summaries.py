"""Results in a few lines."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rigcal.formats.calibration import Calibration


def describe_calibration(calibration: "Calibration") -> str:
    """One line a frame. After +- stands one sigma, along the direction that is known least well."""
    lines = {frame: "; ".join(_facts(calibration, frame)) for frame in calibration.tree.frames}
    return "\n".join(f"  {frame}: {line}" for frame, line in lines.items())


def _facts(calibration: "Calibration", frame: str) -> Iterator[str]:
    from rigcal.geometry.transform import worst_sigmas

    if joint := calibration.tree.joints.get(frame):
        pose, covariance = joint.parent_from_child, calibration.covariance(joint.parent, frame)
        angle, distance = (0, 0) if covariance is None else worst_sigmas(covariance)
        place = ", ".join(f"{value:.4f}" for value in pose.translation)
        angles = ", ".join(f"{math.degrees(value):.3f}" for value in pose.rpy)
        yield f"in {joint.parent} at {place} m" + (f" +- {1e3 * distance:.1f} mm" if distance else "")
        yield f"rpy {angles}" + (f" +- {math.degrees(angle):.3f}" if angle else "") + " deg"
    else:
        yield "the root"
    if camera := calibration.cameras.get(frame):
        yield f"{camera.model}, focal length {camera.fx:.1f} px"
    if frame in calibration.lidars and (offset := calibration.lidars[frame].range_offset):
        yield f"range offset {1e3 * offset:+.1f} mm"
    if frame in calibration.time_offsets:
        yield f"time offset {1e3 * calibration.time_offsets[frame]:+.1f} ms"
    if frame in calibration.readout_times:
        yield f"readout time {1e3 * calibration.readout_times[frame]:.1f} ms"
