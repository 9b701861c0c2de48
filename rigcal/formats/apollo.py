"""Apollo's extrinsics, one file a frame; its intrinsics; and its antennas' lever arms. Camera frames are optical."""

from typing import Any

import numpy as np

from rigcal.files.yaml_files import dump_yaml
from rigcal.formats.calibration import Calibration
from rigcal.formats.exchange.fragment import Fragment, Link
from rigcal.formats.exchange.motion import frames_of_kind, kinds_by_name
from rigcal.formats.exchange.names import Files, identifiers
from rigcal.formats.exchange.source import ImportedFile, find, name_from, named_numbers, need
from rigcal.geometry.frame_tree import FrameTree
from rigcal.geometry.transform import Transform
from rigcal.models.optics.camera import Camera

LENSES = ("standard",)
_LEVER_ARMS = "ant_imu_leverarm.yaml"
# Apollo's keys for its two antennas, and their frames where a file names none.
_ANTENNAS = {"primary": "gnss", "secondary": "gnss2"}
_USUAL_INS = "novatel"
_LOCALIZATION = "localization"


def read(source: ImportedFile) -> Fragment | None:
    """Extrinsics. The intrinsics are a camera_info message, and are read as one."""
    fields = source.content
    if find(fields, "leverarm") is not None:
        return _read_lever_arms(fields)
    if find(fields, "child_frame_id") is None:
        return None
    transform = need(fields, "transform")
    pose = Transform.from_quaternion_xyzw(
        named_numbers(need(transform, "rotation"), *"xyzw"), named_numbers(need(transform, "translation"), *"xyz")
    )
    parent, child = name_from(need(need(fields, "header"), "frame_id")), name_from(need(fields, "child_frame_id"))
    return Fragment([Link(parent, child, pose)], motion_frames=kinds_by_name([parent, child]))


def _read_lever_arms(fields: Any) -> Fragment:
    """A lever arm has no rotation, so an antenna's extrinsics come first where there are any."""
    ins, arms = name_from(find(fields, "frame_id") or _USUAL_INS), need(fields, "leverarm")
    need(arms, "primary")
    fragment = Fragment(motion_frames={ins: kinds_by_name([ins]).get(ins, "ins")})
    for key, usual_name in _ANTENNAS.items():
        if arm := find(arms, key):
            antenna = name_from(find(arm, "frame_id") or usual_name)
            pose = Transform.from_parts(np.eye(3), named_numbers(need(arm, "offset"), *"xyz"))
            fragment.spare_links.append(Link(ins, antenna, pose))
            fragment.motion_frames[antenna] = "gnss"
    return fragment


def hung_from_ins(calibration: Calibration) -> FrameTree:
    """Apollo's localisation places the INS in the world, and reads a LiDAR's extrinsics as its pose on the INS."""
    ins = _ins(calibration)
    if ins is None:
        return calibration.tree
    # Apollo's own trees have one frame above the INS.
    tree = calibration.tree if calibration.tree.root == _LOCALIZATION else calibration.tree.rerooted(ins)
    parents = {child: joint.parent for child, joint in tree.joints.items()}
    if tree.root == ins:
        parents |= {name: ins for name in calibration.lidars if parents.get(name, name) not in calibration.lidars}
    return tree.with_parents(tree.root, parents)


def _ins(calibration: Calibration) -> str | None:
    return next(iter(frames_of_kind(calibration, "ins", "imu")), None)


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
    ins, antennas = _ins(calibration), frames_of_kind(calibration, "gnss")
    if ins and antennas:
        arms = {key: _lever_arm(calibration, ins, name) for key, name in zip(_ANTENNAS, antennas, strict=False)}
        files[_LEVER_ARMS] = dump_yaml({"frame_id": ins, "leverarm": arms})
    return files


def _lever_arm(calibration: Calibration, ins: str, antenna: str) -> dict[str, Any]:
    offset, covariance = calibration.transform(ins, antenna).translation, calibration.covariance(ins, antenna)
    arm = {"frame_id": antenna, "offset": dict(zip("xyz", offset, strict=True))}
    if covariance is not None and covariance.any():
        arm["uncertainty"] = dict(zip("xyz", np.sqrt(np.abs(covariance.diagonal()[3:])), strict=True))
    return arm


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
