"""What several files hold, as one calibration."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rigcal.errors import InputError
from rigcal.files.limits import require_within
from rigcal.formats.calibration import Calibration
from rigcal.formats.exchange.clocks import merged_offsets
from rigcal.formats.exchange.fragment import Fragment, Link
from rigcal.geometry.frame_tree import FrameTree, Joint
from rigcal.geometry.transform import Transform
from rigcal.models.lidar import Lidar
from rigcal.models.optics.camera import Camera
from rigcal.verdict import Verdict

MAX_FRAMES = 1000
# A loop closes if it misses by no more than rounding to three or four decimals explains.
_CLOSED_ANGLE = np.radians(0.02)
_CLOSED_DISTANCE = 1e-3

Part = tuple[Path, Fragment]


class _Forest:
    """Frames in groups. Within a group, each frame's pose is known in one common frame."""

    def __init__(self, frames: Sequence[str]) -> None:
        self.groups = {frame: {frame: Transform()} for frame in frames}
        self.links: list[Link] = []

    def joins(self, link: Link) -> bool:
        return link.child in self.groups[link.parent]

    def mismatch(self, link: Link) -> tuple[float, float]:
        group = self.groups[link.parent]
        return link.parent_from_child.difference(group[link.parent].inverse() @ group[link.child])

    def add(self, link: Link) -> None:
        kept, moved = self.groups[link.parent], self.groups[link.child]
        kept_from_moved = kept[link.parent] @ link.parent_from_child @ moved[link.child].inverse()
        if len(moved) > len(kept):
            kept, moved, kept_from_moved = moved, kept, kept_from_moved.inverse()
        for frame, pose in moved.items():
            kept[frame], self.groups[frame] = kept_from_moved @ pose, kept
        self.links.append(link)


def merge(parts: Sequence[Part], spare_links: Sequence[Link] = ()) -> Calibration:
    """``spare_links`` are used only between frames that nothing else joins."""
    frames = list(dict.fromkeys(frame for _, fragment in parts for frame in fragment.frames))
    where = ", ".join(str(path) for path, _ in parts)
    if not frames:
        raise InputError(f"{where}: no frames or cameras found. Check that this is the right file.")
    require_within(where, "frames", len(frames), MAX_FRAMES, "Import only the rig's own.")
    forest = _link_up(frames, parts)
    fragments = [fragment for _, fragment in parts]
    for link in (*spare_links, *(link for fragment in fragments for link in fragment.spare_links)):
        if not forest.joins(link):
            forest.add(link)
    if len(forest.groups[frames[0]]) < len(frames):
        groups = dict.fromkeys(f"({', '.join(group)})" for group in forest.groups.values())
        raise InputError(
            f"{where}: nothing links these groups of frames: {', '.join(groups)}. Add a file that holds the transforms "
            "between them, match their names with --rename OLD=NEW, or import them one at a time."
        )
    lidars: dict[str, Lidar] = {}
    for _, fragment in parts:
        # A format that only names its LiDAR must not wipe out a model from another file.
        lidars |= {name: lidar for name, lidar in fragment.lidars.items() if lidars.get(name, Lidar()) == Lidar()}
    findings = tuple(finding for part in fragments if part.verdict for finding in part.verdict.findings)
    cameras = _cameras(parts)
    # A frame that one format has to call an IMU may be a LiDAR or a camera in another file.
    kinds = {name: kind for part in reversed(fragments) for name, kind in part.motion_frames.items()}
    return Calibration(
        _hang(frames, forest.links),
        cameras,
        lidars,
        merged_offsets(fragments),
        Verdict(findings) if findings else None,
        readout_times={name: seconds for part in fragments for name, seconds in part.readout_times.items()},
        motion_frames={name: kind for name, kind in kinds.items() if name not in lidars and name not in cameras},
    )


def _link_up(frames: Sequence[str], parts: Sequence[Part]) -> _Forest:
    forest, parents = _Forest(frames), dict[str, tuple[Path, str]]()
    first, second = list[tuple[Path, Link]](), list[tuple[Path, Link]]()
    for path, link in ((path, link) for path, fragment in parts for link in fragment.links):
        is_first = link.reversible or parents.setdefault(link.child, (path, link.parent))[1] == link.parent
        (first if is_first else second).append((path, link))
    for path, link in first:
        if not forest.joins(link):
            forest.add(link)
        elif gap := _gap(forest, link):
            raise InputError(
                f"{path}: its transform from '{link.parent}' to '{link.child}' makes a loop that does not close: it is "
                f"{gap} from what the other transforms give. Leave one out, or rename frames that are not the same."
            )
    # A second parent is harmless where it only repeats what the tree says already.
    for path, link in second:
        gap = _gap(forest, link) if forest.joins(link) else ""
        if gap or not forest.joins(link):
            other_path, other = parents[link.child]
            raise InputError(
                f"'{link.child}' has two parents: '{other}' in {other_path} and '{link.parent}' in {path}"
                f"{f', which place it {gap} apart' if gap else ''}. Leave one out, or first import one file alone "
                "with that frame as --root."
            )
    return forest


def _gap(forest: _Forest, link: Link) -> str:
    """How far the link is from closing its loop, in words; empty if it closes."""
    angle, distance = forest.mismatch(link)
    closes = angle <= _CLOSED_ANGLE and distance <= _CLOSED_DISTANCE
    return "" if closes else f"{np.degrees(angle):.3f} deg and {1e3 * distance:.1f} mm"


def _hang(frames: Sequence[str], links: Sequence[Link]) -> FrameTree:
    """The root is the top of the links that have a direction, so that only reversible ones are turned round."""
    fixed = [link for link in links if not link.reversible] or links
    children = {link.child for link in fixed}
    root = next((link.parent for link in fixed if link.parent not in children), frames[0])
    joints, reached = {}, [root]
    for frame in reached:
        for parent, child, pose, _ in links:
            if parent == frame and child not in reached:
                joints[child] = Joint(frame, pose)
                reached.append(child)
            elif child == frame and parent not in reached:
                joints[parent] = Joint(frame, pose.inverse())
                reached.append(parent)
    return FrameTree(root, joints)


def _cameras(parts: Sequence[Part]) -> dict[str, Camera]:
    found: dict[str, tuple[Path, Camera]] = {}
    for path, fragment in parts:
        for name, camera in fragment.cameras.items():
            other_path, other = found.setdefault(name, (path, camera))
            alike = (camera.model, camera.image_size, len(camera.parameters)) == (
                other.model,
                other.image_size,
                len(other.parameters),
            )
            if not (alike and np.allclose(camera.parameters, other.parameters, rtol=1e-5, atol=1e-6)):
                raise InputError(
                    f"{other_path} and {path} give the camera '{name}' different intrinsics. Leave one out, or if they "
                    f"are two cameras, use --rename '{path.name}:{name}=NEW'."
                )
    return {name: camera for name, (_, camera) in found.items()}
