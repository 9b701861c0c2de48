"""Every form of a motion sensor's log, as one table with headings: text, a bag, NMEA, KITTI's oxts, or arrays."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rigcal.arrays import Floats
from rigcal.config.sensors import SourceSpec
from rigcal.errors import InputError
from rigcal.files.columns import Columns, read_columns
from rigcal.files.listing import list_files
from rigcal.files.times import TimeScale
from rigcal.sensors.bags.bag import open_bag
from rigcal.sensors.bags.clocks import ClockChoice

POSE_TYPES = ("nav_msgs/Odometry", "geometry_msgs/PoseStamped", "geometry_msgs/PoseWithCovarianceStamped")
FIX_TYPES = ("sensor_msgs/NavSatFix",)
IMU_TYPES = ("sensor_msgs/Imu",)

_OXTS_COLUMNS = 30
# The rates and accelerations are those along the unit's own axes. The columns beside them are level.
_OXTS_FIELDS = {"roll": 3, "pitch": 4, "yaw": 5, "wx": 17, "wy": 18, "wz": 19, "ax": 11, "ay": 12, "az": 13}
_EARTH_RADIUS = 6_378_137.0
_LONGEST_FRAME_NUMBER = 18


def _of_pose(message: Any) -> tuple[float, ...]:
    pose, covariance = getattr(message.pose, "pose", message.pose), getattr(message.pose, "covariance", [0])
    at, rotation = pose.position, pose.orientation
    return at.x, at.y, at.z, rotation.x, rotation.y, rotation.z, rotation.w, covariance[0]


def _of_fix(fix: Any) -> tuple[float, ...]:
    return fix.latitude, fix.longitude, fix.altitude, fix.status.status, fix.position_covariance[0]


def _of_imu(message: Any) -> tuple[float, ...]:
    rate, force = message.angular_velocity, message.linear_acceleration
    covariance = min(message.angular_velocity_covariance[0], message.linear_acceleration_covariance[0])
    return rate.x, rate.y, rate.z, force.x, force.y, force.z, covariance


_MESSAGES: Mapping[str, tuple[str, Callable[[Any], tuple[float, ...]]]] = {
    **dict.fromkeys(POSE_TYPES, ("x y z qx qy qz qw covariance", _of_pose)),
    **dict.fromkeys(FIX_TYPES, ("latitude longitude altitude status.status covariance", _of_fix)),
    **dict.fromkeys(IMU_TYPES, ("wx wy wz ax ay az covariance", _of_imu)),
}


def table_of_bag(spec: SourceSpec, types: Sequence[str], clock: ClockChoice, scale: TimeScale | None) -> Columns:
    """A time scale is that of the headers' stamps, so it chooses those."""
    messages = (
        open_bag(spec.data).messages(spec.topic, types).on_clock("header" if scale and clock == "auto" else clock)
    )
    headings, fields_of = _MESSAGES[messages.topic.type]
    rows = {index: fields_of(message) for index, message in messages.readable()}
    indices = np.array(list(rows), int)
    values = np.reshape(list(rows.values()), (len(rows), len(headings.split())))
    values = np.column_stack([messages.host_times[indices], values])
    where = f"{spec.data}, {messages.topic.name}"
    return Columns.of_numbers(where, ["time (s)", *headings.split()], values, indices, "message")


def table_of_files(data: Path, familiar: Sequence[str], needs_headings: bool) -> tuple[Columns, Path | None]:
    """The table, and the folder of its records if they are KITTI's."""
    files = [data] if data.is_file() else list_files(data, {".txt", ".csv"})
    if not files:
        raise InputError(f"{data}: found no motion there. Give a table, an NMEA log, an oxts folder or a bag.")
    table = read_columns(files[0], familiar, needs_headings=needs_headings)
    if not table.headings and len(table) == 1 and len(table.with_values()) == _OXTS_COLUMNS:
        return _of_oxts(data, files, familiar), files[0].parent
    if len(files) > 1:
        raise InputError(f"{data}: holds {len(files)} files that are not oxts records. Name the one to read.")
    return table, None


def _of_oxts(data: Path, files: Sequence[Path], familiar: Sequence[str]) -> Columns:
    if not all(file.stem.isdecimal() for file in files):
        raise InputError(f"{data}: oxts records must be named by their frame's number. Copy them again.")
    tables = (read_columns(file, familiar) for file in files)
    values = np.array([[table.numbers(column)[0] for column in (0, 1, 2, *_OXTS_FIELDS.values())] for table in tables])
    frames = np.array([int(file.stem[-_LONGEST_FRAME_NUMBER:]) for file in files])
    values[:, :3] = _on_mercator_map(values[:, :3])
    return Columns.of_numbers(data, ["x", "y", "z", *_OXTS_FIELDS], values, frames, "frame")


def _on_mercator_map(geodetic: Floats) -> Floats:
    """As KITTI's own tools have it: east, north and up from the first fix, and true to scale there."""
    has_fix = np.all(np.isfinite(geodetic), axis=1) & np.any(geodetic[:, :2], axis=1)
    latitude, longitude = np.radians(geodetic[:, :2].T)
    scale = _EARTH_RADIUS * np.cos(latitude[has_fix.argmax()])
    positions = np.column_stack([scale * longitude, scale * np.arcsinh(np.tan(latitude)), geodetic[:, 2]])
    return np.where(has_fix[:, None], positions - positions[has_fix.argmax()], np.nan)
