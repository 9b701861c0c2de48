"""The rig in 3D: its frames, its cameras' fields of view, and a coloured scan."""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.geometry.frame_tree import FrameTree
from rigcal.geometry.planes import scattered_picks
from rigcal.geometry.transform import BODY_FROM_OPTICAL, Transform
from rigcal.models.optics.camera import Camera
from rigcal.report.page import Scene

MAX_POINTS = 60_000
# Points are stored as 16-bit multiples of this many metres.
_UNIT = 0.004
_AXIS_COLOURS = ("#ff5252", "#4cd964", "#4d9bff")
_FIELD_COLOUR = "#ffd24d"
# Lengths as shares of the viewer's first distance, which is at least this many metres with a scan to show.
_AXIS_SHARE = 0.025
_FIELD_SHARE = 0.09
_SCAN_DISTANCE = 6.0
_RIM_POINTS = 8


def rig_scene(tree: FrameTree, cameras: Mapping[str, Camera], points: Floats, rgb: Image) -> Scene:
    """``points`` are in the root, and may be none."""
    # An optical root is drawn in body axes, so that up is up.
    upright = BODY_FROM_OPTICAL if tree.root in cameras else Transform()
    poses = {frame: upright @ tree.transform(tree.root, frame) for frame in tree.frames}
    origins = np.array([pose.translation for pose in poses.values()])
    distance = max(4 * float(np.ptp(origins, axis=0).max()), _SCAN_DISTANCE if len(points) else 1)
    ahead = next((poses[name].rotation[:, 2] for name in cameras if name in poses), np.array([1.0, 0, 0]))

    lines: list[dict[str, Any]] = []
    for frame, pose in poses.items():
        if frame in cameras:
            lines += _field_of_view(cameras[frame], pose, _FIELD_SHARE * distance)
        for axis, colour in zip(pose.rotation.T, _AXIS_COLOURS, strict=True):
            lines.append(_line(np.array([pose.translation, pose.translation + _AXIS_SHARE * distance * axis]), colour))
    counts = np.rint(upright.apply(points) / _UNIT)
    kept = np.flatnonzero((np.abs(counts) < 2**15).all(axis=1))
    kept = kept[scattered_picks(len(kept), MAX_POINTS)]
    centre = origins.mean(axis=0) + (distance / 4 * ahead if len(points) else 0)
    content = {
        "view": {"centre": centre, "distance": distance, "yaw": np.arctan2(ahead[1], ahead[0]) - 0.5, "pitch": 0.4},
        "lines": lines,
        "labels": [{"text": frame, "point": pose.translation.round(4)} for frame, pose in poses.items()],
        "unit": _UNIT,
        "points": _encoded(counts[kept].astype("<i2")),
        "colours": _encoded(np.column_stack([rgb[kept], np.full(len(kept), 255)]).astype(np.uint8)),
    }
    caption = "The frames (x red, y green, z blue) and the cameras' fields. Drag to turn; click, then scroll to zoom."
    return Scene(content, f"{caption} Points that no camera sees are slate blue." if len(points) else caption)


def _field_of_view(camera: Camera, pose: Transform, length: float) -> list[dict[str, Any]]:
    corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)]) * (np.array(camera.image_size) - 1)
    places = np.linspace(0, 4, 4 * _RIM_POINTS + 1)
    rays = camera.unproject(np.column_stack([np.interp(places, range(5), along) for along in corners.T]))
    # A fisheye's corners may lie outside its image circle.
    rim = pose.apply(length * rays[np.isfinite(rays).all(axis=1)])
    spokes = [np.array([pose.translation, end]) for end in rim[:: max(len(rim) // 4, 1)]]
    return [_line(points, _FIELD_COLOUR) for points in (rim, *spokes)]


def _line(points: Floats, colour: str) -> dict[str, Any]:
    return {"points": points.round(4), "colour": colour}


def _encoded(values: np.ndarray) -> str:
    return base64.b64encode(values.tobytes()).decode()
