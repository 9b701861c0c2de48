"""A user's URDF with the calibration put into its joints' origins, and every other byte left as it is."""

import re
from collections.abc import Mapping
from pathlib import Path
from xml.parsers import expat

from rigcal.errors import InputError, warn
from rigcal.files.text import read_bytes
from rigcal.formats import urdf
from rigcal.formats.calibration import Calibration
from rigcal.formats.exchange.detection import read_fragment
from rigcal.formats.exchange.frames import body_frame
from rigcal.formats.exchange.merging import merge
from rigcal.formats.exchange.source import ImportedFile
from rigcal.geometry.frame_tree import FrameTree
from rigcal.geometry.transform import BODY_FROM_OPTICAL, Transform

_START_TAG = re.compile(rb"""<(?:[^>"']|"[^"]*"|'[^']*')*>""")
_POSE_ATTRIBUTE = re.compile(rb"""\s+(?:xyz|rpy)\s*=\s*(?:"[^"]*"|'[^']*')""")


def updated(calibration: Calibration, path: Path) -> bytes:
    source = ImportedFile(path)
    fragment = read_fragment(source)
    if source.xml.tag != "robot":
        raise InputError(f"{path}: not a URDF, as it has no <robot>. Give the robot's URDF.")
    robot = merge([(path, fragment)]).tree
    wanted = _wanted_poses(calibration, robot)
    if len(wanted) < 2:
        raise InputError(
            f"{path} has fewer than two of the frames {', '.join(calibration.tree.frames)}. Its links are "
            f"{', '.join(robot.frames)}. Match the names with --rename OLD=NEW."
        )
    origins = _new_origins(robot, wanted)
    for joint in source.xml.findall("joint"):
        if joint.get("type") != "fixed" and urdf.link_of(joint).child in origins:
            raise InputError(
                f"{path}: the joint '{joint.get('name')}' moves, so no calibration fits it. Make it fixed."
            )
    raw = read_bytes(path)
    try:
        return _with_origins(
            raw if b"\0" not in raw else re.sub(r"^\s*<\?xml[^>]*>", "", source.text).encode(), origins
        )
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise InputError(f"{path}: not valid XML: {error}. Save it as UTF-8.") from None


def _wanted_poses(calibration: Calibration, robot: FrameTree) -> dict[str, Transform]:
    """Where the robot's links belong, in the calibration's root frame."""
    tree = calibration.tree
    wanted = {frame: tree.transform(tree.root, frame) for frame in tree.frames if frame in robot.frames}
    found = set(wanted)
    for camera in calibration.cameras:
        body, pose = body_frame(camera), tree.transform(tree.root, camera)
        if body in wanted or body not in robot.frames:
            continue
        if camera not in wanted:
            wanted[body] = pose @ BODY_FROM_OPTICAL.inverse()
            found.add(camera)
        elif camera in robot.children(body):
            # The housing moves as a whole, and the optical frame keeps its place in it.
            wanted[body] = pose @ robot.transform(camera, body)
    if len(wanted) > 1 and (missing := [frame for frame in tree.frames if frame not in found]):
        warn(f"The URDF has no link for {', '.join(missing)}, which is left out. --rename OLD=NEW matches names.")
    return wanted


def _new_origins(robot: FrameTree, wanted: Mapping[str, Transform]) -> dict[str, Transform]:
    """The first calibrated link stays where the robot has it, or else the highest one that carries it."""
    anchor = frame = next(iter(wanted))
    while frame != robot.root:
        frame = robot.joints[frame].parent
        anchor = frame if frame in wanted else anchor
    robot_from_root = robot.transform(robot.root, anchor) @ wanted[anchor].inverse()
    poses, origins, waiting = {robot.root: Transform()}, {}, robot.children(robot.root)
    for child in waiting:
        joint = robot.joints[child]
        poses[child] = poses[joint.parent] @ joint.parent_from_child
        if child in wanted and max(poses[child].difference(robot_from_root @ wanted[child])) > 1e-11:
            poses[child] = robot_from_root @ wanted[child]
            origins[child] = poses[joint.parent].inverse() @ poses[child]
        waiting += robot.children(child)
    return origins


def _with_origins(content: bytes, origins: Mapping[str, Transform]) -> bytes:
    for child, start in sorted(_origin_places(content).items(), key=lambda item: -item[1]):
        tag = _START_TAG.match(content, start)
        if child not in origins or tag is None:
            continue
        opening = b"<origin " + urdf.origin_attributes(origins[child]).encode()
        if tag[0].startswith(b"<origin"):
            new = _POSE_ATTRIBUTE.sub(b"", tag[0]).replace(b"<origin", opening, 1)
        else:
            new = tag[0] + opening + b"/>"
        content = content[:start] + new + content[tag.end() :]
    return content


def _origin_places(content: bytes) -> dict[str, int]:
    """By each joint's child: where the joint's origin tag starts, or its own tag if it has no origin."""
    lead = len(content) - len(content.lstrip())
    parser, path, places = expat.ParserCreate(), list[str](), {}
    joint: dict[str, tuple[int, str]] = {}

    def start(tag: str, attributes: dict[str, str]) -> None:
        path.append(tag)
        if path[1:2] == ["joint"] and len(path) <= 3:
            joint.setdefault(tag, (lead + parser.CurrentByteIndex, attributes.get("link", "")))

    def end(_: str) -> None:
        if path[1:] == ["joint"]:
            places[joint["child"][1]] = joint.get("origin", joint["joint"])[0]
            joint.clear()
        path.pop()

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.Parse(content[lead:], True)
    return places
