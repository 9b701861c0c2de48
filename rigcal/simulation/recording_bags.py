"""Bags of simulated messages, written by rosbags."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.sensors.bags.message_types import type_store
from rigcal.simulation.recording_clocks import HostClock
from rigcal.simulation.recording_packets import Packet


@dataclass(frozen=True)
class Message:
    """``time`` is the host's. ``fields`` nest as the type's do, in lower case; one that is left out is zero."""

    topic: str
    type: str
    time: float
    fields: Mapping[str, Any]


def stamped(topic: str, kind: str, time: float, frame: str = "", **fields: Any) -> Message:
    return Message(topic, kind, time, {"header": {"stamp": _stamp(time), "frame_id": frame}, **fields})


def image_message(topic: str, time: float, image: Image, frame: str = "camera") -> Message:
    """A topic that ends in ``compressed`` gets a PNG."""
    if topic.endswith("compressed"):
        return stamped(
            topic, "sensor_msgs/CompressedImage", time, frame, format="png", data=cv2.imencode(".png", image)[1].ravel()
        )
    encoding = f"{'mono' if image.ndim == 2 else 'bgr'}{8 * image.itemsize}"
    layout = {"height": image.shape[0], "width": image.shape[1], "step": image[0].nbytes, "encoding": encoding}
    return stamped(topic, "sensor_msgs/Image", time, frame, data=np.frombuffer(image.tobytes(), np.uint8), **layout)


def camera_info_message(
    topic: str, time: float, image_size: tuple[int, int], matrix: Floats, distortion: Sequence[float]
) -> Message:
    lens: dict[str, Any] = {"k": matrix.ravel(), "d": distortion, "distortion_model": "plumb_bob"}
    return stamped(topic, "sensor_msgs/CameraInfo", time, width=image_size[0], height=image_size[1], **lens)


def velodyne_message(topic: str, revolution: Sequence[Packet], host: HostClock, rng: np.random.Generator) -> Message:
    """Stamped with its last packet, as ROS's driver does."""
    times = host.stamp(np.array([packet.utc for packet in revolution]), rng)
    packets = [
        {"stamp": _stamp(time), "data": np.frombuffer(packet.payload, np.uint8)}
        for time, packet in zip(times, revolution, strict=True)
    ]
    return stamped(topic, "velodyne_msgs/VelodyneScan", times[-1], "velodyne", packets=packets)


def write_bag(path: Path, messages: Iterable[Message], *, compressed: bool = False) -> None:
    """A ROS 1 bag if the name ends in .bag; else a ROS 2 folder, of MCAP if it ends in .mcap and of db3 if not."""
    is_ros1 = path.suffix == ".bag"
    encoding = "ros1" if is_ros1 else "cdr"
    store = type_store(encoding)
    connections = {}
    with _writer(path, compressed) as writer:
        for message in messages:
            kind = message.type.replace("/", "/msg/")
            if message.topic not in connections:
                connections[message.topic] = writer.add_connection(message.topic, kind, typestore=store)
            writer.write(connections[message.topic], round(message.time * 1e9), serialised(message, encoding))


def serialised(message: Message, encoding: str) -> bytes:
    store, kind = type_store(encoding), message.type.replace("/", "/msg/")
    serialise = store.serialize_ros1 if encoding == "ros1" else store.serialize_cdr
    return bytes(serialise(_build(store, kind, message.fields), kind))


def _writer(path: Path, compressed: bool) -> Any:
    from rosbags import rosbag1, rosbag2

    if path.suffix == ".bag":
        old = rosbag1.Writer(path)
        if compressed:
            old.set_compression(old.CompressionFormat.LZ4)
        return old
    is_mcap = path.suffix == ".mcap"
    new = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin["MCAP" if is_mcap else "SQLITE3"])
    if compressed:
        new.set_compression(
            rosbag2.CompressionMode["STORAGE" if is_mcap else "MESSAGE"], rosbag2.CompressionFormat.ZSTD
        )
    return new


def _stamp(time: float) -> dict[str, int]:
    return {"sec": int(time), "nanosec": int(time % 1 * 1e9)}


def _build(store: Any, kind: str, fields: Mapping[str, Any]) -> Any:
    values = {name: _value(store, node, fields.get(name.lower())) for name, node in store.fielddefs[kind][1]}
    return store.types[kind](**values)


def _value(store: Any, node: Any, given: Any) -> Any:
    shape, detail = node
    if shape.name == "NAME":
        return _build(store, detail, given or {})
    if shape.name == "BASE":
        return given if given is not None else "" if detail[0] == "string" else 0
    item, length = detail
    if item[0].name == "NAME":
        return [_value(store, item, element) for element in given or ()]
    return np.zeros(length, item[1][0]) if given is None else np.asarray(given, item[1][0])
