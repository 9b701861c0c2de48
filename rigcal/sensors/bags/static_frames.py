"""The fixed transforms that a bag carries on /tf_static."""

from rigcal.errors import InputError, warn
from rigcal.geometry.transform import Transform
from rigcal.sensors.bags.bag import Bag

# For each child frame: its parent, and parent_from_child.
StaticFrames = dict[str, tuple[str, Transform]]


def read_static_frames(bag: Bag) -> StaticFrames:
    frames = {}
    for name, messages in bag.of_types(("tf2_msgs/TFMessage",)).items():
        for _, message in messages.readable() if name.endswith("tf_static") else ():
            for link in message.transforms:
                position, rotation = link.transform.translation, link.transform.rotation
                try:
                    pose = Transform.from_quaternion_xyzw(
                        (rotation.x, rotation.y, rotation.z, rotation.w), (position.x, position.y, position.z)
                    )
                    frames[link.child_frame_id.strip("/")] = link.header.frame_id.strip("/"), pose
                except InputError as error:
                    warn(f"{bag.data}, {name}, {link.child_frame_id}: {error} Skipped.")
    return frames


def static_transform(frames: StaticFrames, a: str, b: str) -> Transform | None:
    """a_from_b; None if nothing links the two."""
    (top_of_a, top_from_a), (top_of_b, top_from_b) = _from_top(frames, a), _from_top(frames, b)
    return top_from_a.inverse() @ top_from_b if top_of_a == top_of_b else None


def _from_top(frames: StaticFrames, frame: str) -> tuple[str, Transform]:
    top, top_from_frame, left = frame.strip("/"), Transform(), dict(frames)
    while top in left:  # each link once, so that a loop ends
        top, parent_from_child = left.pop(top)
        top_from_frame = parent_from_child @ top_from_frame
    return top, top_from_frame
