"""The sensors in a bag or a capture."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np

from rigcal.files.listing import list_files, version_of
from rigcal.recording.discovery.found import Entry, Found, Kind, PassedOver, name_from
from rigcal.sensors.bags.bag import Bag, Messages, open_bag
from rigcal.sensors.bags.sensor_frames import with_optical_axes
from rigcal.sensors.bags.static_frames import read_static_frames, static_transform
from rigcal.sensors.bags.unread_topics import why_unread
from rigcal.sensors.cameras.bag import IMAGE_TYPES
from rigcal.sensors.cameras.camera_info import INFO_TYPES
from rigcal.sensors.lidars.bag import LIDAR_TYPES, PACKETS_TYPE
from rigcal.sensors.navigation.tables import FIX_TYPES, IMU_TYPES, POSE_TYPES
from rigcal.sensors.velodyne.capture_index import index_captures
from rigcal.sensors.velodyne.pcap import CAPTURE_SUFFIXES

_KINDS: dict[Kind, tuple[str, ...]] = {
    "lidar": LIDAR_TYPES,
    "camera": IMAGE_TYPES,
    "navigation": POSE_TYPES,
    "imu": IMU_TYPES,
    "gnss": FIX_TYPES,
}
# Pictures of range, and clouds made from pictures.
_DERIVED = re.compile(r"depth|disparity|(range|noise|intensity|signal|reflec|nearir)_image", re.IGNORECASE)


def sensors_in_bag(data: Path) -> list[Entry]:
    bag = open_bag(data)
    found: dict[tuple[Kind, str], Found] = {}
    for kind, types in _KINDS.items():
        for messages in sorted(bag.of_types(types).values(), key=_rawest_first):
            topic = messages.topic.name
            name = name_from(topic, kind)
            if _DERIVED.search(topic) or ((kind, name) in found and _is_twin(messages, found[kind, name], bag)):
                continue
            description = f"{len(messages)} messages of {messages.topic.type}"
            key = (kind, topic if (kind, name) in found else name)
            found[key] = Found(kind, name, data, description, {"topic": topic})
    sensors = list(found.values())
    _add_guesses([found for found in sensors if found.kind != "navigation"], bag)
    unused = passed_over_in_bag(data, [found.keys["topic"] for found in sensors])
    return [*sensors, *(PassedOver(f"{data}, {topic}", reason) for topic, reason in unused.items())]


def passed_over_in_bag(data: Path, taken: Collection[str]) -> dict[str, str]:
    """For each topic that is not ``taken``, and serves no sensor that is: why not."""
    bag = open_bag(data)
    readable = bag.of_types([kind for types in _KINDS.values() for kind in types])
    reasons = {}
    for name, messages in bag.topics.items():
        if why := why_unread(messages.topic):
            reasons[name] = f"it holds {why}"
        elif name in readable and name not in taken:
            reasons[name] = "it looks derived from another topic, or repeats one."
        elif name not in taken and messages.topic.type not in INFO_TYPES and not name.endswith("tf_static"):
            reasons[name] = f"rigcal has no use for {messages.topic.type}."
    return reasons


def passed_over_in_captures(data: Path) -> dict[str, str]:
    """For each sender of a LiDAR's packets that rigcal does not decode: what they are."""
    index = index_captures(tuple(map(version_of, list_files(data, CAPTURE_SUFFIXES))), None)
    return {address: f"it sent {maker}" for (address, _), maker in index.other_lidars.items()}


def sensors_in_captures(data: Path) -> list[Entry]:
    files = list_files(data, CAPTURE_SUFFIXES)
    senders = index_captures(tuple(map(version_of, files)), None).sweeps
    sensors = [
        Found(
            "lidar",
            "lidar",
            data,
            f"{len(sweeps)} Velodyne scans from {address}",
            {"options": {"address": address, "port": port}} if len(senders) > 1 else {},
        )
        for (address, port), sweeps in senders.items()
    ]
    unused = passed_over_in_captures(data)
    return [*sensors, *(PassedOver(f"{data}, {address}", reason) for address, reason in unused.items())]


def _rawest_first(messages: Messages) -> tuple[bool, bool, bool, str]:
    topic = messages.topic
    return (
        topic.type != PACKETS_TYPE,
        "rect" in topic.name,
        not topic.type.endswith(("/Image", "/PointCloud2")),
        topic.name,
    )


def _is_twin(messages: Messages, earlier: Found, bag: Bag) -> bool:
    """Topics that differ only in words like ``raw`` and ``compressed`` are one sensor, unless their frames differ."""
    return messages.frame_id == bag.topics[earlier.keys["topic"]].frame_id


def _add_guesses(sensors: list[Found], bag: Bag) -> None:
    """Each sensor's place by /tf_static, as seen from the first LiDAR, which is the root."""
    frames = read_static_frames(bag)
    if not frames or not sensors or sensors[0].kind != "lidar":
        return
    root, *others = (bag.topics[found.keys["topic"]].frame_id for found in sensors)
    for sensor, frame in zip(sensors[1:], others, strict=True):
        root_from_sensor = static_transform(frames, root, frame)
        if root_from_sensor is None or frame == root:
            continue
        if sensor.kind == "camera":
            root_from_sensor = with_optical_axes(root_from_sensor, frame)
        sensor.keys["guess"] = {
            "translation": root_from_sensor.translation.round(4) + 0.0,
            "rpy_deg": np.degrees(root_from_sensor.rpy).round(3) + 0.0,
        }
