"""ROS messages to and from bytes."""

import struct
from functools import cache
from typing import TYPE_CHECKING, Any

from rigcal.errors import InputError
from rigcal.sensors.bags.records import HEAD_BYTES, Topic

if TYPE_CHECKING:
    from rosbags.typesys.store import Typestore

# Bags often lack these definitions, and rosbags does not ship them all.
_DEFINITIONS = {
    "velodyne_msgs/msg/VelodynePacket": "builtin_interfaces/Time stamp\nuint8[1206] data",
    "velodyne_msgs/msg/VelodyneScan": "std_msgs/Header header\nvelodyne_msgs/VelodynePacket[] packets",
    "tf2_msgs/msg/TFMessage": "geometry_msgs/TransformStamped[] transforms",
    "foxglove_msgs/msg/CompressedVideo": (
        "builtin_interfaces/Time timestamp\nstring frame_id\nuint8[] data\nstring format"
    ),
    "ffmpeg_image_transport_msgs/msg/FFMPEGPacket": (
        "std_msgs/Header header\nint32 width\nint32 height\nstring encoding\nuint64 pts\nuint8 flags\n"
        "bool is_bigendian\nuint8[] data"
    ),
}


@cache
def type_store(encoding: str) -> "Typestore":
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store = get_typestore(Stores.ROS1_NOETIC if encoding == "ros1" else Stores.ROS2_HUMBLE)
    for name, definition in _DEFINITIONS.items():
        if name not in store.types:
            text = definition.replace("builtin_interfaces/Time", "time") if encoding == "ros1" else definition
            store.register(get_types_from_msg(text, name))
    return store


def deserialise(content: bytes, kind: str, encoding: str) -> Any:
    store = type_store(encoding)
    read = store.deserialize_ros1 if encoding == "ros1" else store.deserialize_cdr
    try:
        return read(content, kind.replace("/", "/msg/"))
    except Exception as error:
        raise ValueError(f"it is cut off, or not the usual {kind} ({error or type(error).__name__})") from None


def read_message(content: bytes, topic: Topic, where: str) -> Any:
    try:
        return deserialise(content, topic.type, topic.encoding)
    except ValueError as error:
        raise InputError(f"{where}: cannot be read: {error}.") from None


def header_stamp(head: bytes, topic: Topic) -> float:
    """Both encodings put it four bytes in: behind ROS 1's sequence number, or behind CDR's mark of byte order."""
    if len(head) < HEAD_BYTES:
        return 0.0
    if topic.encoding == "ros1" and topic.type.startswith("foxglove_msgs/"):
        head = bytes(4) + head[:HEAD_BYTES]  # these begin with a bare stamp
    seconds, nanoseconds = struct.unpack_from(f"{byte_order(head, topic)}II", head, 4)
    return float(seconds + nanoseconds * 1e-9)


def byte_order(content: bytes, topic: Topic) -> str:
    return ">" if topic.encoding == "cdr" and content[1:2] == b"\0" else "<"


def seconds_of(stamp: Any) -> float:
    return float(stamp.sec + stamp.nanosec * 1e-9)
