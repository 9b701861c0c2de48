"""An Odometry gives the poses of its ``child_frame_id``, which need not be the frame that rig.yaml means."""

from dataclasses import replace

from scipy.spatial.transform import Rotation

from rigcal.config.rig import Rig
from rigcal.config.sensors import NavigationSpec
from rigcal.errors import InputError, warn
from rigcal.geometry.frame_tree import FrameTree
from rigcal.geometry.trajectory import Trajectory
from rigcal.geometry.transform import Transform
from rigcal.sensors.bags.bag import find_bag_files, open_bag
from rigcal.sensors.bags.sensor_frames import with_optical_axes
from rigcal.sensors.bags.static_frames import read_static_frames, static_transform
from rigcal.sensors.cameras.bag import IMAGE_TYPES
from rigcal.sensors.lidars.bag import LIDAR_TYPES
from rigcal.sensors.navigation.poses import child_frame
from rigcal.sensors.navigation.reading import Reading


def of_navigated_frame(
    trajectory: Trajectory, rig: Rig, spec: NavigationSpec, tree: FrameTree | None, reading: Reading | None = None
) -> Trajectory:
    """The poses of ``spec.frame``, or of the root. A calibration's ``tree`` is trusted before /tf_static."""
    child, wanted = child_frame(spec), spec.frame or rig.root_frame
    if child in ("", wanted):
        return trajectory
    if tree and {child, wanted} <= set(tree.frames) and spec.frame is None:
        child_from_wanted: Transform | None = tree.transform(child, wanted)
    else:
        child_from_wanted = _by_static_frames(rig, spec, child, wanted)
    if reading:
        done = "are taken as those of" if child_from_wanted is None else "were carried to"
        reading.notes.append(f"The poses of its child_frame_id '{child}' {done} '{wanted}'.")
    if child_from_wanted is None:
        if spec.frame is None:
            warn(
                f"{spec.data}: its poses are those of '{child}', which /tf_static does not link to '{wanted}'. They "
                f"are taken as the poses of '{wanted}'. Say which frame they are of, with 'frame' in {rig.path}."
            )
        return trajectory
    rotations = Rotation.from_quat(trajectory.quaternions_xyzw)
    return replace(
        trajectory,
        positions=trajectory.positions + rotations.apply(child_from_wanted.translation.copy()),
        quaternions_xyzw=(rotations * Rotation.from_quat(child_from_wanted.quaternion_xyzw)).as_quat(),
    )


def _by_static_frames(rig: Rig, spec: NavigationSpec, child: str, wanted: str) -> Transform | None:
    """A sensor's frame is known in the bag by its messages' ``frame_id``, and any other by its name."""
    frames, frame = read_static_frames(open_bag(spec.data)), wanted
    sensor = (rig.lidars | rig.cameras).get(wanted)
    if sensor and find_bag_files(sensor.data):
        bag = open_bag(sensor.data)
        frames = read_static_frames(bag) | frames
        try:
            frame = bag.messages(sensor.topic, LIDAR_TYPES if wanted in rig.lidars else IMAGE_TYPES).frame_id or wanted
        except InputError:  # a plugin reads it
            return None
    pose = static_transform(frames, child, frame)
    if pose and wanted in rig.cameras and frame != child:
        return with_optical_axes(pose, frame)
    origin = rig.lidars[wanted].origin if wanted in rig.lidars else None
    return pose @ origin.transform if pose and origin else pose
