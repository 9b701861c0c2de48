"""The sensors in a bag or a capture."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from rigcal.errors import InputError, warn
from rigcal.files.listing import list_files, version_of
from rigcal.geometry.transform import BODY_FROM_OPTICAL
from rigcal.recording.discovery.found import Found, Kind, name_from
from rigcal.sensors.bags.bag import Bag, Messages, open_bag
from rigcal.sensors.bags.static_frames import read_static_frames, static_transform
from rigcal.sensors.cameras.bag import IMAGE_TYPES
from rigcal.sensors.lidars.bag import LIDAR_TYPES, PACKETS_TYPE
from rigcal.sensors.navigation.poses import POSE_TYPES
from rigcal.sensors.velodyne.capture_index import index_captures
from rigcal.sensors.velodyne.pcap import CAPTURE_SUFFIXES

_KINDS: dict[Kind, tuple[str, ...]] = {"lidar": LIDAR_TYPES, "camera": IMAGE_TYPES, "navigation": POSE_TYPES}
# Pictures of range, and clouds made from pictures.
_DERIVED = re.compile(r"depth|disparity|(range|noise|intensity|signal|reflec|nearir)_image", re.IGNORECASE)


def sensors_in_bag(data: Path) -> list[Found]:
    bag = open_bag(data)
    found: dict[tuple[Kind, str], Found] = {}
    for kind, types in _KINDS.items():
        for messages in sorted(bag.of_types(types).values(), key=_rawest_first):
            topic = messages.topic.name
            name = name_from(topic, kind)
            if _DERIVED.search(topic) or ((kind, name) in found and _is_twin(messages, found[kind, name], bag)):
                warn(f"{data}: {topic} looks derived from another topic, and is left out.")
                continue
            description = f"{len(messages)} messages of {messages.topic.type}"
            key = (kind, topic if (kind, name) in found else name)
            found[key] = Found(kind, name, data, description, {"topic": topic})
    sensors = list(found.values())
    _add_guesses([own for own in sensors if own.kind != "navigation"], bag)
    return sensors


def sensors_in_captures(data: Path) -> list[Found]:
    files = list_files(data, CAPTURE_SUFFIXES)
    senders = index_captures(tuple(map(version_of, files)), None).sweeps
    return [
        Found(
            "lidar",
            "lidar",
            data,
            f"{len(sweeps)} Velodyne scans from {address}",
            {"options": {"address": address, "port": port}} if len(senders) > 1 else {},
        )
        for (address, port), sweeps in senders.items()
    ]


def _rawest_first(messages: Messages) -> tuple[bool, bool, bool, str]:
    topic = messages.topic
    return topic.type != PACKETS_TYPE, "rect" in topic.name, "Compressed" in topic.type, topic.name


def _is_twin(messages: Messages, earlier: Found, bag: Bag) -> bool:
    """Topics that differ only in words like ``raw`` and ``compressed`` are one sensor, unless their frames differ."""
    return _frame(messages) == _frame(bag.topics[earlier.keys["topic"]])


def _frame(messages: Messages) -> str:
    with suppress(InputError):
        return str(messages.read(0).header.frame_id)
    return ""


def _add_guesses(sensors: list[Found], bag: Bag) -> None:
    """Each sensor's place by /tf_static, as seen from the first LiDAR, which is the root."""
    frames = read_static_frames(bag)
    if not frames or not sensors or sensors[0].kind != "lidar":
        return
    root, *others = (_frame(bag.topics[own.keys["topic"]]) for own in sensors)
    for sensor, frame in zip(sensors[1:], others, strict=True):
        root_from_sensor = static_transform(frames, root, frame)
        if root_from_sensor is None or frame == root:
            continue
        # Many drivers stamp images with the camera's body frame. No camera on a car looks straight up.
        if sensor.kind == "camera" and "optical" not in frame and abs(root_from_sensor.rotation[2, 2]) > 0.8:
            root_from_sensor = root_from_sensor @ BODY_FROM_OPTICAL
        sensor.keys["guess"] = {
            "translation": root_from_sensor.translation.round(4) + 0.0,
            "rpy_deg": np.degrees(root_from_sensor.rpy).round(3) + 0.0,
        }
