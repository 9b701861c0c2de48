"""Where a bag's /tf_static puts the frames that rigcal calibrates."""

import re

from rigcal.config.sensors import SourceSpec
from rigcal.geometry.transform import BODY_FROM_OPTICAL, Transform
from rigcal.sensors.bags.bag import find_bag_files, open_bag
from rigcal.sensors.bags.static_frames import read_static_frames, static_transform
from rigcal.sensors.lidars.bag import LIDAR_TYPES

_VEHICLE_FRAME = re.compile(
    r"(.*/)?(base(_link|_footprint)?|vehicle|ego(_vehicle)?|car|chassis|body|rear_axle)(_link)?"
)
_LIDAR_FRAME = re.compile(r"lidar|laser|velo|vlp|hdl|ouster|(^|[_/])os\d?($|[_/])|livox|hesai|pandar|robosense")
_NO_LIDAR_FRAME = re.compile(r"imu|cam|mount|bracket")
_MERGED_TOPIC = re.compile(r"concat|merge|fus(ed|ion)|combined")
# No camera on a car looks so steeply up or down.
_MAX_UPWARD = 0.8
# Frames that lie within this many metres of each other are one LiDAR's: its housing and its optical centre.
_SAME_SENSOR = 0.1


def with_optical_axes(level_from_frame: Transform, frame: str) -> Transform:
    """Many drivers stamp images with the camera's body frame, whose z points up."""
    is_body = "optical" not in frame and abs(level_from_frame.rotation[2, 2]) > _MAX_UPWARD
    return level_from_frame @ BODY_FROM_OPTICAL if is_body else level_from_frame


def lidar_in_vehicle_frame(spec: SourceSpec) -> Transform | None:
    """The LiDAR's pose among its points, if those are in a vehicle's frame and /tf_static shows which LiDAR it is."""
    if spec.source not in (None, "bag") or not find_bag_files(spec.data):
        return None
    bag = open_bag(spec.data)
    clouds = bag.messages(spec.topic, LIDAR_TYPES)
    if not _VEHICLE_FRAME.fullmatch(clouds.frame_id.lower()) or _MERGED_TOPIC.search(clouds.topic.name):
        return None
    frames = read_static_frames(bag)
    poses = {
        frame: pose
        for frame in frames
        if _LIDAR_FRAME.search(frame.lower()) and not _NO_LIDAR_FRAME.search(frame.lower())
        if (pose := static_transform(frames, clouds.frame_id, frame))
    }
    shared = {frame: len(_words(frame) & _words(clouds.topic.name)) for frame in poses}
    best = [poses[frame] for frame in poses if shared[frame] == max(shared.values())]
    is_one = all(abs(pose.translation - best[-1].translation).max() < _SAME_SENSOR for pose in best)
    return best[-1] if best and is_one else None


def _words(name: str) -> set[str]:
    return set(re.findall(r"[a-z]+|\d+", name.lower()))
