"""Rates and accelerations from sensor_msgs/Imu, a table such as EuRoC's, or KITTI's oxts."""

from pathlib import Path

import numpy as np

from rigcal.arrays import Floats
from rigcal.config.sensors import SourceSpec
from rigcal.errors import InputError
from rigcal.files.columns import TIME_NAMES, Columns, read_columns
from rigcal.files.headings import ACCELERATION, ANGULAR_RATE
from rigcal.files.listing import list_files
from rigcal.files.timestamps import beside_kitti_data, read_timestamps
from rigcal.models.motion import ImuSamples
from rigcal.sensors.bags.bag import find_bag_files
from rigcal.sensors.navigation.samples import in_time_order, open_topic, sequence_in_time_order

IMU_TYPES = ("sensor_msgs/Imu",)
_RATES, _FORCES = (
    [tuple(pattern.replace("@", axis) for axis in "xyz") for pattern in patterns]
    for patterns in (
        ("[wg]_?@|w_[a-z]+_[a-z]+_@", "(.*_)?(gyro?(scope)?|omega|ang(ular)?_?(vel(ocity)?|rate)|rate)_?@|@_?gyro?"),
        ("[af]_?@|a_[a-z]+_[a-z]+_@", "(.*_)?(lin(ear)?_?)?acc(el(eration|erometer)?)?_?@|@_?acc(el)?"),
    )
)
_NAMES = (*TIME_NAMES, *(name for names in (*_RATES, *_FORCES) for name in names))
# With no headings: the time, the rates and the accelerations, as in EuRoC and TUM-VI.
_PLAIN_COLUMNS = 7
_OXTS_COLUMNS = 30
# wx, wy, wz and ax, ay, az: along the unit's own axes, where the columns beside them are level.
_OXTS_FIELDS = (17, 18, 19, 11, 12, 13)


def open_imu(spec: SourceSpec) -> ImuSamples:
    if spec.sequence is not None:
        times, values = sequence_in_time_order(spec, ("wx", "wy", "wz", "ax", "ay", "az"))
    else:
        times, values = _from_bag(spec) if find_bag_files(spec.data) else _from_files(spec)
    return ImuSamples(times, values[:, :3], values[:, 3:])


def _from_bag(spec: SourceSpec) -> tuple[Floats, Floats]:
    messages = open_topic(spec, IMU_TYPES)
    indices, rows = [], []
    for index, message in messages.readable():
        rate, force = message.angular_velocity, message.linear_acceleration
        indices.append(index)
        rows.append((rate.x, rate.y, rate.z, force.x, force.y, force.z))
    where = f"{spec.data}, {messages.topic.name}"
    return in_time_order(messages.host_times[indices], np.reshape(rows, (-1, 6)), indices, where, "message")


def _from_files(spec: SourceSpec) -> tuple[Floats, Floats]:
    files = [spec.data] if spec.data.is_file() else list_files(spec.data, {".txt", ".csv"})
    if not files:
        raise InputError(f"{spec.data}: found no IMU samples there. Give a CSV file, an oxts folder or a bag.")
    table = read_columns(files[0], _NAMES)
    if not table.headings and len(table.with_values()) == _OXTS_COLUMNS:
        return _from_oxts(files, spec)
    if len(files) > 1:
        raise InputError(f"{spec.data}: holds {len(files)} files that are not oxts records. Name the one to read.")
    times, values = _by_headings(table) if table.headings else _by_order(table)
    return in_time_order(times, values, table.lines, table.path, "line")


def _by_headings(table: Columns) -> tuple[Floats, Floats]:
    times, rates, forces = table.times(), table.find_all(*_RATES), table.find_all(*_FORCES)
    if times is None or rates is None or forces is None:
        missing = "a time" if times is None else "the rates" if rates is None else "the accelerations"
        raise table.lacks(missing, "Name the columns time, wx, wy, wz, ax, ay, az.")
    return times, np.hstack([table.measured(rates, ANGULAR_RATE), table.measured(forces, ACCELERATION)])


def _by_order(table: Columns) -> tuple[Floats, Floats]:
    columns = table.with_values()
    if len(columns) != _PLAIN_COLUMNS:
        raise InputError(f"{table.path}: {len(columns)} columns are no known IMU log. Write 'time wx wy wz ax ay az'.")
    return table.seconds(columns[0]), np.column_stack([table.numbers(column) for column in columns[1:]])


def _from_oxts(files: list[Path], spec: SourceSpec) -> tuple[Floats, Floats]:
    timestamps = spec.timestamps or beside_kitti_data(files[0].parent)
    if timestamps is None:
        raise InputError(f"{spec.data}: oxts records hold no times. Give their `timestamps` file.")
    times = read_timestamps(timestamps).host
    if not all(file.stem.isdecimal() and int(file.stem) < len(times) for file in files):
        raise InputError(f"{spec.data}: each oxts record must be named by its line in {timestamps}. Copy them again.")
    tables = (read_columns(file, _NAMES) for file in files)
    values = np.array([[table.numbers(column)[0] for column in _OXTS_FIELDS] for table in tables])
    frames = [int(file.stem) for file in files]
    return in_time_order(times[frames], values, frames, spec.data, "frame")
