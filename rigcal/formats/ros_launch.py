"""Launch files of static transforms, for ROS 1 and ROS 2, with each camera's camera_info."""

import ast
import json
import re
import shlex
from collections.abc import Mapping, Sequence
from threading import Lock

from rigcal.errors import InputError
from rigcal.formats import camera_info
from rigcal.formats.calibration import Calibration
from rigcal.formats.exchange.fragment import Fragment, Link
from rigcal.formats.exchange.names import NOT_IN_XML, Files, identifiers, refuse_names, words, xml_quoted
from rigcal.formats.exchange.source import ImportedFile, find, name_from, need, numbers
from rigcal.geometry.transform import Transform

# In CPython 3.11, ast.parse fails now and then if two threads call it at once.
_PARSING = Lock()
_PUBLISHER = "static_transform_publisher"
_TRANSLATION = ("x", "y", "z")
_QUATERNION = ("qx", "qy", "qz", "qw")
_ANGLES = ("roll", "pitch", "yaw")
# tf2 forbids a leading slash. The others would be taken for an option or for a remapping.
_NOT_IN_ARGUMENTS = "^[-/]|:=|[\0\ud800-\udfff]"
_ROS2 = '''\
"""The rig's static transforms. Each is the child's pose in its parent's frame."""

from launch import LaunchDescription
from launch_ros.actions import Node


def generate_launch_description():
    return LaunchDescription([
{nodes}    ])
'''
_ROS2_NODE = """\
        Node(
            package="tf2_ros",
            executable="static_transform_publisher",
            name="{name}_tf",
            arguments=[
{arguments}            ],
        ),
"""


def write_ros1(calibration: Calibration) -> Files:
    tree, files = camera_info.write_with_pairs(calibration)
    # roslaunch has no way to escape a substitution.
    refuse_names(tree.frames, rf"{_NOT_IN_ARGUMENTS}|{NOT_IN_XML}|\$\(", "a ROS 1 launch file")
    lines = ['<?xml version="1.0"?>', "<launch>", "  <!-- args: x y z qx qy qz qw parent child -->"]
    for child, node in identifiers(tree.joints).items():
        joint = tree.joints[child]
        arguments = xml_quoted(shlex.join([*_pose_words(joint.parent_from_child), joint.parent, child]))
        lines.append(f'  <node pkg="tf2_ros" type="{_PUBLISHER}" name="{node}_tf" args={arguments}/>')
    return {"static_transforms.launch": "\n".join([*lines, "</launch>\n"])} | files


def write_ros2(calibration: Calibration) -> Files:
    tree, files = camera_info.write_with_pairs(calibration)
    refuse_names(tree.frames, _NOT_IN_ARGUMENTS, "a ROS 2 launch file")
    nodes = ""
    for child, node in identifiers(tree.joints).items():
        joint = tree.joints[child]
        flags = (*_TRANSLATION, *_QUATERNION, "frame-id", "child-frame-id")
        # JSON's strings are Python's too.
        values = [
            json.dumps(word, ensure_ascii=False)
            for word in (*_pose_words(joint.parent_from_child), joint.parent, child)
        ]
        arguments = "".join(f'{16 * " "}"--{flag}", {value},\n' for flag, value in zip(flags, values, strict=True))
        nodes += _ROS2_NODE.format(name=node, arguments=arguments)
    return {"static_transforms.launch.py": _ROS2.format(nodes=nodes)} | files


def _pose_words(pose: Transform) -> list[str]:
    return words([*pose.translation.round(14), *pose.quaternion_xyzw.round(15)])


def read(source: ImportedFile) -> Fragment | None:
    """Publishers whose arguments are written out. The file is never run."""
    if _PUBLISHER not in source.text:
        return None
    try:
        if source.xml.tag == "launch":
            nodes = [node for node in source.xml.iter("node") if _PUBLISHER in (node.get("type"), node.get("exec"))]
            # The older tf package takes a period as its last argument.
            lists = [shlex.split(node.get("args", ""))[: -1 if node.get("pkg") == "tf" else None] for node in nodes]
            return Fragment([_link(arguments) for arguments in lists])
        if source.path.suffix.lower() != ".py":
            return None
        return Fragment([_link(arguments) for arguments in _python_arguments(source.text)])
    except InputError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(f"not a valid launch file: {error}. Check that it is whole.") from None


def _python_arguments(text: str) -> list[list[str]]:
    with _PARSING:
        tree = ast.parse(text)
    found = []
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
        keywords = {keyword.arg: keyword.value for keyword in call.keywords}
        if getattr(keywords.get("executable"), "value", None) == _PUBLISHER:
            items = getattr(keywords.get("arguments"), "elts", [None])
            if not all(isinstance(item, ast.Constant) for item in items):
                raise InputError(f"line {call.lineno}: these arguments are computed. Import a bag's tf_static instead.")
            found.append([str(item.value) for item in items])
    return found


def _link(arguments: Sequence[str]) -> Link:
    if arguments and re.match("--[a-z]", arguments[0]):
        return _named_link(dict(zip((flag.lstrip("-") for flag in arguments[::2]), arguments[1::2], strict=False)))
    if len(arguments) not in (8, 9) or any("$(" in word for word in arguments):
        raise InputError(f"'{shlex.join(arguments)}' is no plain transform. Import a bag's tf_static instead.")
    keys = (*_TRANSLATION, *(_QUATERNION if len(arguments) == 9 else _ANGLES[::-1]), "frame-id", "child-frame-id")
    return _named_link(dict(zip(keys, arguments, strict=True)))


def _named_link(flags: Mapping[str, str]) -> Link:
    def values(keys: Sequence[str]) -> list[float]:
        return [numbers(flags.get(key, int(key == "qw")), key, 1)[0] for key in keys]

    if find(flags, *_QUATERNION) is None:
        pose = Transform.from_rpy(values(_ANGLES), values(_TRANSLATION))
    else:
        pose = Transform.from_quaternion_xyzw(values(_QUATERNION), values(_TRANSLATION))
    parent, child = (name_from(need(flags, key).removeprefix("/")) for key in ("frame-id", "child-frame-id"))
    return Link(parent, child, pose)
