"""Livox's CustomMsg. It is a list of points, which a general deserialiser would make into an object each."""

import numpy as np

from rigcal.errors import InputError
from rigcal.sensors.lidars.fields import Fields

LIVOX_TYPES = tuple(
    f"{package}/CustomMsg"
    for package in ("livox_ros_driver", "livox_ros_driver2", "livox_interfaces", "livox_interfaces2")
)
_POINT = np.dtype(
    [("offset_time", "u4"), *((axis, "f4") for axis in "xyz"), ("reflectivity", "u1"), ("tag_line", "u2")]
)
# CDR counts its alignment from behind its mark of byte order, and pads each point to four bytes.
_CDR_MARK = 4
_CDR_POINT_BYTES = 20
# The place of the frame's name, and the bytes of timebase, point_num, lidar_id and rsvd that follow it.
_FRAME_AT = 12
_BEFORE_POINTS = 16


def livox_fields(content: bytes, encoding: str, where: str) -> Fields:
    """Times count from the stamp. A Livox's ``line`` is no ring, as it sweeps no cone, and is left out."""
    is_cdr = encoding == "cdr"
    order = ">" if is_cdr and content[1:2] == b"\0" else "<"
    try:
        at = _FRAME_AT + 4 + int(np.frombuffer(content, f"{order}u4", 1, _FRAME_AT)[0])
        at += (-(at - _CDR_MARK) % 8 if is_cdr else 0) + _BEFORE_POINTS
        count = int(np.frombuffer(content, f"{order}u4", 1, at)[0])
        stride = _CDR_POINT_BYTES if is_cdr else _POINT.itemsize
        if abs(len(content) - at - 4 - count * stride) >= 4:
            raise ValueError
        points = np.ndarray(count, _POINT.newbyteorder(">" if order == ">" else "<"), content, at + 4, (stride,))
    except (ValueError, TypeError):
        raise InputError(f"{where}: its size does not fit Livox's CustomMsg. Record PointCloud2 instead.") from None
    return {name: points[name] for name in (*"xyz", "reflectivity")} | {"time": points["offset_time"] * 1e-9}
