"""Changes to a calibration's frames that leave its geometry as it is."""

import re
from collections.abc import Mapping
from dataclasses import replace

from rigcal.errors import InputError, suggest
from rigcal.formats.calibration import Calibration
from rigcal.formats.exchange.names import rekeyed
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.geometry.transform import BODY_FROM_OPTICAL, Transform


def require_renamable(names: Mapping[str, str], known: list[str]) -> None:
    for old, new in names.items():
        if old not in known:
            raise InputError(f"There is no frame '{old}' to rename. {suggest(old, known)}")
        if not new.strip():
            raise InputError(f"The new name of '{old}' is empty. Write OLD=NEW.")


def require_distinct(names: list[str]) -> None:
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two frames would be named '{twice[0]}'. Rename one of them.")


def renamed(calibration: Calibration, names: Mapping[str, str]) -> Calibration:
    tree = calibration.tree
    require_renamable(names, tree.frames)
    new = {frame: names.get(frame, frame) for frame in tree.frames}
    require_distinct(list(new.values()))
    joints = {new[child]: replace(joint, parent=new[joint.parent]) for child, joint in tree.joints.items()}
    return replace(
        calibration,
        tree=FrameTree(
            new[tree.root],
            joints,
            tree.joint_covariance,
            tree.sensor_covariance and tree.sensor_covariance.renamed(new),
        ),
        cameras=rekeyed(calibration.cameras, names),
        lidars=rekeyed(calibration.lidars, names),
        time_offsets=rekeyed(calibration.time_offsets, names),
        readout_times=rekeyed(calibration.readout_times, names),
        motion_frames=rekeyed(calibration.motion_frames, names),
    )


def body_frame(camera: str) -> str:
    """The name of a camera's frame with x forward, y left and z up."""
    return re.sub("_optical(_frame|_link)?$", "", camera) + "_link"


def with_body_frames(calibration: Calibration) -> Calibration:
    """Each camera hangs from its body frame, as is usual in ROS. A frame that has that name already is left alone."""
    tree = calibration.tree
    joints = dict(tree.joints)
    for camera in calibration.cameras:
        body = body_frame(camera)
        if body == tree.root or body in joints:
            continue
        mount = joints.pop(camera, Joint(camera, Transform()))
        joints[body] = Joint(mount.parent, mount.parent_from_child @ BODY_FROM_OPTICAL.inverse())
        if camera != tree.root:
            joints[camera] = Joint(body, BODY_FROM_OPTICAL)
    return replace(calibration, tree=FrameTree(tree.root, joints))
