"""Autoware's sensor_kit_calibration.yaml and sensors_calibration.yaml.

Autoware places a camera by its body axes, as NAME/camera_link. rigcal's frame NAME is that camera's optical frame.
"""

from typing import Any

import numpy as np

from rigcal.errors import warn
from rigcal.files.yaml_files import dump_yaml
from rigcal.formats import camera_info
from rigcal.formats.calibration import Calibration
from rigcal.formats.exchange.fragment import Fragment, Link
from rigcal.formats.exchange.frames import require_distinct
from rigcal.formats.exchange.motion import kinds_by_name
from rigcal.formats.exchange.names import Files
from rigcal.formats.exchange.source import ImportedFile, find, name_from, named_numbers
from rigcal.geometry.transform import BODY_FROM_OPTICAL, Transform

BASE = "base_link"
KIT = "sensor_kit_base_link"
_BODY = "/camera_link"
_OPTICAL = "/camera_optical_link"
_KEYS = ("x", "y", "z", "roll", "pitch", "yaw")


def read(source: ImportedFile) -> Fragment | None:
    groups = source.content if isinstance(source.content, dict) else {}
    entries = [
        (parent, child, pose)
        for parent, children in groups.items()
        if isinstance(children, dict)
        for child, pose in children.items()
    ]
    if not any(find(pose, "yaw") is not None for *_, pose in entries):
        return None
    links = []
    for parent, child, pose in entries:
        values, name = named_numbers(pose, *_KEYS), name_from(child)
        links.append(Link(name_from(parent), name, Transform.from_rpy(values[3:], values[:3])))
        if name.endswith(_BODY) and name != _BODY:
            links.append(Link(name, name.removesuffix(_BODY), BODY_FROM_OPTICAL))
    return Fragment(links, motion_frames=kinds_by_name(link.child for link in links))


def write(calibration: Calibration) -> Files:
    poses, on_base = _poses(calibration), {KIT}
    tree = calibration.tree
    if KIT in tree.frames:
        on_base |= {_autoware_name(calibration, frame) for frame in tree.children(BASE)}
    # With no frame of its own, the kit sits on the sensor that the others were calibrated against.
    top = _autoware_name(calibration, tree.root)
    kit = poses.setdefault(KIT, poses[top if top in poses else tree.root + _BODY])
    if BASE not in poses:
        warn(
            f"The calibration has no '{BASE}', so sensors_calibration.yaml puts the kit at zero. Measure and enter it."
        )
    base = poses.pop(BASE, kit)
    of_kit = {name: _entry(kit.inverse() @ pose) for name, pose in poses.items() if name not in on_base}
    of_base = {name: _entry(base.inverse() @ pose) for name, pose in poses.items() if name in on_base}
    return camera_info.write(calibration, suffix="_camera_info") | {
        "sensor_kit_calibration.yaml": dump_yaml({KIT: of_kit}),
        "sensors_calibration.yaml": dump_yaml({BASE: of_base}),
    }


def _autoware_name(calibration: Calibration, frame: str) -> str:
    return frame.removesuffix(_OPTICAL).removesuffix(_BODY) + _BODY if frame in calibration.cameras else frame


def _poses(calibration: Calibration) -> dict[str, Transform]:
    """root_from_frame by Autoware's names. Optical frames are left to Autoware's camera description."""
    tree, cameras = calibration.tree, calibration.cameras
    require_distinct([_autoware_name(calibration, camera) for camera in cameras])
    poses = {
        frame: tree.transform(tree.root, frame)
        for frame in tree.frames
        if frame not in cameras and frame + _BODY not in tree.frames
    }
    for camera in cameras:
        poses[_autoware_name(calibration, camera)] = tree.transform(tree.root, camera) @ BODY_FROM_OPTICAL.inverse()
    return poses


def _entry(pose: Transform) -> dict[str, Any]:
    return dict(zip(_KEYS, np.concatenate([pose.translation, pose.rpy]).round(14) + 0.0, strict=True))
