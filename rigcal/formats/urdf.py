"""URDF: a link for each frame and a fixed joint for each transform; also as a xacro macro."""

import re
from collections.abc import Callable, Iterator
from xml.etree.ElementTree import Element

from rigcal.errors import InputError
from rigcal.formats.calibration import Calibration
from rigcal.formats.exchange.fragment import Fragment, Link
from rigcal.formats.exchange.names import NOT_IN_XML, Files, refuse_names, words, xml_quoted
from rigcal.formats.exchange.source import ImportedFile, name_from, numbers
from rigcal.geometry.frame_tree import FrameTree
from rigcal.geometry.transform import Transform

_XACRO = "http://www.ros.org/wiki/xacro"


def read(source: ImportedFile) -> Fragment | None:
    if source.xml.tag != "robot":
        return None
    if any("xacro" in element.tag for element in source.xml.iter()):
        raise InputError("this is a xacro file. Expand it first: xacro FILE > robot.urdf")
    joints = source.xml.findall("joint")
    moving = [str(joint.get("name")) for joint in joints if joint.get("type") != "fixed"]
    notes = [f"{source.path}: joints that move are taken at position zero: {', '.join(moving)}."] if moving else []
    return Fragment([link_of(joint) for joint in joints], notes=notes)


def link_of(joint: Element) -> Link:
    def attribute(tag: str, key: str, default: str | None = None) -> str | None:
        element = joint.find(tag)
        return default if element is None else element.get(key, default)

    rpy, xyz = (
        numbers(attribute("origin", key, "0 0 0"), f"{key} of {joint.get('name')}", 3) for key in ("rpy", "xyz")
    )
    parent, child = (name_from(attribute(tag, "link")) for tag in ("parent", "child"))
    return Link(parent, child, Transform.from_rpy(rpy, xyz))


def origin_attributes(pose: Transform) -> str:
    xyz, rpy = (" ".join(words(values.round(14))) for values in (pose.translation, pose.rpy))
    return f'xyz="{xyz}" rpy="{rpy}"'


def write(calibration: Calibration) -> Files:
    tree = calibration.tree
    refuse_names(tree.frames, NOT_IN_XML, "URDF")
    plain = [f"<link name={xml_quoted(tree.root)}/>", *_elements(tree, xml_quoted)]
    macro = [
        "<!-- The robot that calls this macro must have the root's link already. -->",
        '<xacro:macro name="rigcal_sensors" params="">',
        *(f"  {line}" for line in _elements(tree, _inert)),
        "</xacro:macro>",
    ]
    return {"rig.urdf": _robot('name="rig"', plain), "rig.urdf.xacro": _robot(f'xmlns:xacro="{_XACRO}"', macro)}


def _inert(name: str) -> str:
    """xacro expands $(...) and ${...}; one more dollar sign keeps them text."""
    return xml_quoted(re.sub(r"\$+[({]", r"$\g<0>", name))


def _elements(tree: FrameTree, quote: Callable[[str], str]) -> Iterator[str]:
    for child, joint in tree.joints.items():
        yield f"<link name={quote(child)}/>"
        yield f'<joint name={quote(child + "_joint")} type="fixed">'
        yield f"  <parent link={quote(joint.parent)}/>"
        yield f"  <child link={quote(child)}/>"
        yield f"  <origin {origin_attributes(joint.parent_from_child)}/>"
        yield "</joint>"


def _robot(attributes: str, lines: list[str]) -> str:
    return "\n".join(['<?xml version="1.0"?>', f"<robot {attributes}>", *(f"  {line}" for line in lines), "</robot>\n"])
