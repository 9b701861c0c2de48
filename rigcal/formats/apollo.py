"""Apollo's extrinsics, one file a frame; its intrinsics; and its antennas' lever arms. Camera frames are optical.

Apollo's INS has x right and y ahead. A frame with x ahead is turned on export, and the files say so, which lets an
import turn it back. Apollo's own files are imported as they are, and the calibration notes that in ``made_from``.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from rigcal.config.rig import BASE_LINK
from rigcal.errors import warn
from rigcal.files.yaml_files import dump_yaml
from rigcal.formats import camera_info
from rigcal.formats.calibration import Calibration
from rigcal.formats.exchange.fragment import INS_AXES, Fragment, Link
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
_INS_NAMES = (_USUAL_INS, "imu")
_FORWARD_FROM_APOLLO = Transform.from_rpy((0, 0, -np.pi / 2))
# Our own key, which lists a file's frames that had x ahead before the export.
_TURNED = "turned_from_x_ahead"
_INTRINSICS, _EXTRINSICS = "_intrinsics", "_extrinsics"


def read(source: ImportedFile) -> Fragment | None:
    """Intrinsics are a camera_info message, and are read as one unless they name another frame than their camera."""
    fields = source.content
    if find(fields, "leverarm") is not None:
        return _read_lever_arms(fields)
    if find(fields, "child_frame_id") is None:
        return _read_misnamed_intrinsics(source)
    transform = need(fields, "transform")
    pose = Transform.from_quaternion_xyzw(
        named_numbers(need(transform, "rotation"), *"xyzw"), named_numbers(need(transform, "translation"), *"xyz")
    )
    parent, child = name_from(need(need(fields, "header"), "frame_id")), name_from(need(fields, "child_frame_id"))
    pose = _turned_back(fields, parent) @ pose @ _turned_back(fields, child).inverse()
    axes = _ins_axes(fields, parent, child)
    return Fragment([Link(parent, child, pose)], motion_frames=kinds_by_name([parent, child]), ins_axes=axes)


def _read_misnamed_intrinsics(source: ImportedFile) -> Fragment | None:
    """Some name the camera's parent as their ``frame_id``. The camera is then the child in their extrinsics."""
    fields, stem = source.content, source.path.stem.removesuffix(_INTRINSICS)
    stated = find(find(fields, "header"), "frame_id")
    if stem == source.path.stem or stated is None or not camera_info.holds_camera(fields):
        return None
    beside = source.path.with_stem(stem + _EXTRINSICS)
    extrinsics = source.other(beside).content if beside.is_file() else None
    child = find(extrinsics, "child_frame_id")
    is_parent = child is not None and find(find(extrinsics, "header"), "frame_id") == stated
    if not is_parent and not kinds_by_name([name_from(stated)]):
        return None
    return camera_info.from_fields(source, fields, name_from(child or stem))


def _turned_back(fields: Any, frame: str) -> Transform:
    turned = find(fields, _TURNED)
    return _FORWARD_FROM_APOLLO if isinstance(turned, list) and frame in map(str, turned) else Transform()


def _ins_axes(fields: Any, *frames: str) -> str | None:
    if find(fields, _TURNED) is not None:
        return "flu"
    return "rfu" if set(frames) & set(_INS_NAMES) else None


def _read_lever_arms(fields: Any) -> Fragment:
    """A lever arm has no rotation, so an antenna's extrinsics come first where there are any."""
    ins, arms = name_from(find(fields, "frame_id") or _USUAL_INS), need(fields, "leverarm")
    need(arms, "primary")
    fragment = Fragment(motion_frames={ins: kinds_by_name([ins]).get(ins, "ins")}, ins_axes=_ins_axes(fields, ins))
    for key, usual_name in _ANTENNAS.items():
        if arm := find(arms, key):
            antenna = name_from(find(arm, "frame_id") or usual_name)
            offset = _turned_back(fields, ins).apply(named_numbers(need(arm, "offset"), *"xyz"))
            pose = Transform.from_parts(np.eye(3), offset)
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


def _has_x_ahead(calibration: Calibration, frame: str) -> bool:
    """base_link shows it. Without one, only a frame that came from Apollo has Apollo's axes."""
    if BASE_LINK in calibration.tree.frames:
        ahead = calibration.transform(BASE_LINK, frame).rotation[0]
        return bool(ahead[1] < abs(ahead[0]))
    made_from = calibration.made_from
    is_from_apollo = any(f"{_USUAL_INS}{_EXTRINSICS}" in str(name) for name in made_from.get("imported", ()))
    return made_from.get(INS_AXES, "rfu" if is_from_apollo else "flu") != "rfu"


def _with_apollos_axes(calibration: Calibration) -> tuple[Calibration, list[str]]:
    """Also the frames that were turned."""
    tree, others = calibration.tree, {*calibration.cameras, *calibration.lidars, *frames_of_kind(calibration, "gnss")}
    frames = [frame for frame in tree.frames if frame in (_ins(calibration), *_INS_NAMES) and frame not in others]
    turned = [frame for frame in frames if _has_x_ahead(calibration, frame)]
    for frame in turned:
        tree = tree.with_frame_redefined(frame, _FORWARD_FROM_APOLLO)
    return replace(calibration, tree=tree), turned


def _noting(turned: list[str], *frames: str) -> dict[str, list[str]]:
    among = [frame for frame in frames if frame in turned]
    return {_TURNED: among} if among else {}


def write(calibration: Calibration) -> Files:
    calibration, turned = _with_apollos_axes(calibration)
    if turned:
        warn(
            f"Apollo's INS has x right and y ahead, so {' and '.join(map(repr, turned))} was turned by 90 deg. If its "
            f"log had those axes already, add `{INS_AXES}: rfu` under `made_from` in the calibration."
        )
    stems, files = identifiers(calibration.tree.frames), Files()
    for child, joint in calibration.tree.joints.items():
        pose = joint.parent_from_child
        transform = {
            "translation": dict(zip("xyz", pose.translation, strict=True)),
            "rotation": dict(zip("xyzw", pose.quaternion_xyzw, strict=True)),
        }
        document = {"header": _header(joint.parent), "child_frame_id": child, "transform": transform}
        document |= _noting(turned, joint.parent, child)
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
        files[_LEVER_ARMS] = dump_yaml({"frame_id": ins, "leverarm": arms} | _noting(turned, ins))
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
