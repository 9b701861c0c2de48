"""Results in a few lines."""

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rigcal.formats.calibration import Calibration


def describe_calibration(calibration: "Calibration") -> str:
    lines = []
    for child, joint in calibration.tree.joints.items():
        pose = joint.parent_from_child
        place = ", ".join(f"{value:.4f}" for value in pose.translation)
        angles = ", ".join(f"{math.degrees(value):.3f}" for value in pose.rpy)
        lines.append(f"{child} in {joint.parent}: xyz {place} m; rpy {angles} deg")
    for name, camera in calibration.cameras.items():
        centre = f"{camera.cx:.1f}, {camera.cy:.1f}"
        lines.append(f"{name}: {camera.model}, focal length {camera.fx:.1f}, {camera.fy:.1f} px, centre {centre} px")
    for name, lidar in calibration.lidars.items():
        if lidar.range_offset:
            lines.append(f"{name}: range offset {1e3 * lidar.range_offset:+.1f} mm")
    lines += [f"{name}: time offset {1e3 * offset:+.1f} ms" for name, offset in calibration.time_offsets.items()]
    lines += [f"{name}: readout time {1e3 * time:.1f} ms" for name, time in calibration.readout_times.items()]
    return "\n".join(lines)
