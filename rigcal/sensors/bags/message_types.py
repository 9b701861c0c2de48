"""ROS messages to and from bytes."""

from functools import cache
from typing import TYPE_CHECKING, Any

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


def seconds_of(stamp: Any) -> float:
    return float(stamp.sec + stamp.nanosec * 1e-9)
