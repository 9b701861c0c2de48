"""Simulated recordings with one ordinary mistake in them."""

from dataclasses import replace

import numpy as np
import yaml

from rigcal.arrays import unit
from rigcal.geometry.transform import Transform, retract
from rigcal.simulation.boards import chessboard
from rigcal.simulation.capture import simulate
from rigcal.simulation.folder import write_capture

VIEWS = 18
# The range of each one's size: degrees, shares, pixels or metres.
SIZES = {
    "knocked lidar": (0.3, 12),
    "knocked camera": (0.3, 5),
    "focal length": (0.007, 0.04),
    "centre": (15, 80),
    "square": (0.007, 0.04),
    "aspect": (0.003, 0.01),
    "origin": (0.5, 2.5),
    "mirror": (1, 1),
}
CODES = {
    "knocked lidar": "moved_during_recording",
    "knocked camera": "moved_during_recording",
    "focal length": "intrinsics",
    "centre": "intrinsics",
    "square": "scale",
    "aspect": "board_aspect",
    "origin": "scan_origin",
    "mirror": "mirrored",
}


def record(folder, rig, seed, mistake=None, size=0, real_intrinsics=False, views=VIEWS):
    """The path of rig.yaml, and the true camera_from_lidar at the recording's end, for the points as they are saved."""
    rng = np.random.default_rng([seed, 9])
    board = chessboard(off_centre=tuple(rng.uniform(-0.02, 0.02, 2)))
    if mistake == "aspect":
        inked = board.inked
        board = replace(board, points=board.points * (1, 1 + size, 1), inked=lambda x, y: inked(x, y / (1 + size)))
    capture, saved_from_lidar = simulate(rig, views, seed=seed, boards=[board]), Transform()
    if mistake in ("knocked lidar", "knocked camera"):
        sensor, step = mistake.split()[1], np.r_[np.radians(size) * unit(rng.normal(size=3)), 0, 0, 0]
        rig = replace(rig, mounts={**rig.mounts, sensor: retract(rig.mounts[sensor], step)})
        split = rng.integers(4, views - 3)
        capture = replace(
            capture, views=[*capture.views[:split], *simulate(rig, views, seed=seed, boards=[board]).views[split:]]
        )
    if mistake == "origin":
        saved_from_lidar = Transform.from_rpy((0, 0, 0), size * unit(rng.normal(size=3)))
    for view in (view for view in capture.views if view.scans):
        points = saved_from_lidar.apply(view.scans["lidar"].points) * (1, -1 if mistake == "mirror" else 1, 1)
        view.scans["lidar"] = replace(view.scans["lidar"], points=points)

    path = write_capture(capture, folder)
    content, signed = yaml.safe_load(path.read_text()), size * rng.choice([-1, 1])
    if lens := content["sensors"]["camera"].get("intrinsics"):
        zoom = 1 + signed * (mistake == "focal length") + real_intrinsics * rng.normal(0, 0.0015)
        offset = size * (mistake == "centre") * unit(rng.normal(size=2)) + real_intrinsics * rng.normal(0, 1.1, 2)
        lens.update(fx=lens["fx"] * zoom, fy=lens["fy"] * zoom, cx=lens["cx"] + offset[0], cy=lens["cy"] + offset[1])
        lens.update({key: float(lens[key]) for key in ("fx", "fy", "cx", "cy")})
    content["target"]["square"] *= float(1 + signed * (mistake == "square") + real_intrinsics * rng.normal(0, 0.0007))
    path.write_text(yaml.safe_dump(content, sort_keys=False))
    return path, rig.transform("camera", "lidar") @ saved_from_lidar.inverse()
