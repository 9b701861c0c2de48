"""Apollo's extrinsics, one file a frame, and its intrinsics. Its camera frames are optical, as rigcal's are."""

from typing import Any

import numpy as np

from rigcal.files.yaml_files import dump_yaml
from rigcal.formats.calibration import Calibration
from rigcal.formats.exchange.fragment import Fragment, Link
from rigcal.formats.exchange.names import Files, identifiers
from rigcal.formats.exchange.source import ImportedFile, find, name_from, named_numbers, need
from rigcal.geometry.transform import Transform
from rigcal.models.optics.camera import Camera

LENSES = ("standard",)


def read(source: ImportedFile) -> Fragment | None:
    """Extrinsics. The intrinsics are a camera_info message, and are read as one."""
    fields = source.content
    if find(fields, "child_frame_id") is None:
        return None
    transform = need(fields, "transform")
    pose = Transform.from_quaternion_xyzw(
        named_numbers(need(transform, "rotation"), *"xyzw"), named_numbers(need(transform, "translation"), *"xyz")
    )
    parent, child = need(need(fields, "header"), "frame_id"), need(fields, "child_frame_id")
    return Fragment([Link(name_from(parent), name_from(child), pose)])


def write(calibration: Calibration) -> Files:
    stems, files = identifiers(calibration.tree.frames), Files()
    for child, joint in calibration.tree.joints.items():
        pose = joint.parent_from_child
        transform = {
            "translation": dict(zip("xyz", pose.translation, strict=True)),
            "rotation": dict(zip("xyzw", pose.quaternion_xyzw, strict=True)),
        }
        document = {"header": _header(joint.parent), "child_frame_id": child, "transform": transform}
        files[f"{stems[child]}_extrinsics.yaml"] = dump_yaml(document)
    for name, camera in calibration.cameras.items():
        document = _intrinsics(name, camera)
        files[f"{stems[name]}_intrinsics.yaml"] = dump_yaml(document)
        # Some releases read eight coefficients, and fail on a list of five.
        padded = document | {"D": np.pad(camera.distortion, (0, 3))}
        files[f"eight_coefficients/{stems[name]}_intrinsics.yaml"] = dump_yaml(padded)
    return files


def _header(frame: str) -> dict[str, Any]:
    return {"seq": 0, "stamp": {"secs": 0, "nsecs": 0}, "frame_id": frame}


def _intrinsics(name: str, camera: Camera) -> dict[str, Any]:
    return {
        "header": _header(name),
        "height": camera.image_size[1],
        "width": camera.image_size[0],
        "distortion_model": "plumb_bob",
        "D": camera.distortion,
        "K": camera.matrix.ravel(),
        "R": np.eye(3).ravel(),
        "P": (camera.matrix @ np.eye(3, 4)).ravel(),
        "binning_x": 0,
        "binning_y": 0,
        "roi": {"x_offset": 0, "y_offset": 0, "height": 0, "width": 0, "do_rectify": False},
    }
