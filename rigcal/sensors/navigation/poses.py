"""Navigation poses from a bag, KITTI's oxts or poses.txt, or a TUM or CSV file."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from rigcal.arrays import Bools, Floats, Ints
from rigcal.config.sensors import SourceSpec
from rigcal.errors import InputError
from rigcal.files.columns import Columns, read_columns, warn_of_rows
from rigcal.files.in_memory import InMemory
from rigcal.files.listing import list_files
from rigcal.files.times import require_unrounded
from rigcal.files.timestamps import beside_kitti_data, read_timestamps
from rigcal.geometry.trajectory import Trajectory
from rigcal.sensors.bags.bag import find_bag_files, open_bag
from rigcal.sensors.in_memory import sequence_poses
from rigcal.sensors.navigation.pose_columns import (
    MAX_QUATERNION_ERROR,
    POSE_NAMES,
    quaternions_from_matrices,
    quaternions_from_rpy,
    read_poses,
)
from rigcal.sensors.navigation.samples import open_topic

POSE_TYPES = ("nav_msgs/Odometry", "geometry_msgs/PoseStamped", "geometry_msgs/PoseWithCovarianceStamped")
_TUM_COLUMNS = 8
_KITTI_COLUMNS = 12
_OXTS_COLUMNS = 30
_EARTH_RADIUS = 6_378_137.0
# No recording lasts a year; a time so far from the others was never set, or is in another unit.
_MAX_SECONDS_APART = 3e7

# Is told which rows are left out, and why.
_Report = Callable[[Bools, str], None]


def open_navigation(spec: SourceSpec) -> Trajectory:
    if spec.sequence is not None:
        return _from_sequence(spec)
    if find_bag_files(spec.data):
        return _from_bag(spec)
    files = [spec.data] if spec.data.is_file() else list_files(spec.data, {".txt"})
    if not files:
        raise InputError(f"{spec.data}: found no poses there. Give a TUM, CSV or KITTI file, an oxts folder or a bag.")
    table = read_columns(files[0], POSE_NAMES)
    with np.errstate(all="ignore"):
        if not table.headings and len(table.with_values()) == _OXTS_COLUMNS:
            return _from_oxts(files, spec)
        if len(files) > 1:
            raise InputError(f"{spec.data}: holds {len(files)} files that are not oxts records. Name the one to read.")
        return _from_headings(table, spec) if table.headings else _from_positions(table, spec)


def child_frame(spec: SourceSpec) -> str:
    """The frame whose poses a bag says that it holds; empty if it does not say."""
    if not find_bag_files(spec.data):
        return ""
    for _, message in open_bag(spec.data).messages(spec.topic, POSE_TYPES).readable():
        return str(getattr(message, "child_frame_id", "")).strip("/")
    return ""


def _from_sequence(spec: SourceSpec) -> Trajectory:
    matrices = sequence_poses(spec)
    frames = np.arange(len(matrices))
    with np.errstate(invalid="ignore"):
        poses = np.column_stack([matrices[:, :3, 3], quaternions_from_matrices(matrices[:, :3, :3])])
    return _numbered(frames, poses, spec.timestamps, spec.data, _by_number(spec.data, "pose", frames))


def _from_bag(spec: SourceSpec) -> Trajectory:
    messages = open_topic(spec, POSE_TYPES)
    indices, rows = [], []
    for index, message in messages.readable():
        pose = getattr(message.pose, "pose", message.pose)
        at, rotation = pose.position, pose.orientation
        indices.append(index)
        rows.append((at.x, at.y, at.z, rotation.x, rotation.y, rotation.z, rotation.w))
    where = f"{spec.data}, {messages.topic.name}"
    report = _by_number(where, "message", np.array(indices, int))
    return _trajectory(messages.host_times[indices], np.reshape(rows, (-1, 7)), where, report)


def _from_headings(table: Columns, spec: SourceSpec) -> Trajectory:
    poses = np.column_stack(read_poses(table))
    times = table.times()
    if times is not None:
        return _timed(times, poses, table)
    if spec.timestamps is None:
        raise table.lacks("a time", "Name its column time, or give a 'timestamps' file with a line for each row.")
    return _numbered(np.arange(len(table)), poses, spec.timestamps, table.path, table.warn_of)


def _from_positions(table: Columns, spec: SourceSpec) -> Trajectory:
    """With no headings, the number of columns tells TUM's layout from KITTI's."""
    columns = table.with_values()
    if len(columns) == _TUM_COLUMNS:
        return _timed(table.seconds(columns[0]), np.column_stack(list(map(table.numbers, columns[1:]))), table)
    if len(columns) != _KITTI_COLUMNS:
        raise InputError(f"{table.path}: {len(columns)} columns are no known poses. Write 'time x y z qx qy qz qw'.")
    matrices = np.column_stack(list(map(table.numbers, columns))).reshape(-1, 3, 4)
    quaternions = quaternions_from_matrices(matrices[:, :, :3])
    if np.isnan(quaternions).mean() > 0.5:
        raise InputError(f"{spec.data}: its rows of 12 numbers are not 3x4 poses. Check that this is the right file.")
    poses = np.column_stack([matrices[:, :, 3], quaternions])
    return _numbered(np.arange(len(table)), poses, spec.timestamps, spec.data, table.warn_of)


def _from_oxts(files: list[Path], spec: SourceSpec) -> Trajectory:
    """East, north and up from the first record, on a Mercator map that is true to scale there."""
    if not all(file.stem.isdecimal() for file in files):
        raise InputError(f"{spec.data}: oxts records must be named by their frame's number. Copy them again.")
    tables = (read_columns(file, POSE_NAMES) for file in files)
    values = np.array([[table.numbers(column)[0] for column in range(6)] for table in tables])
    latitude, longitude = np.radians(values[:, :2].T)
    scale = _EARTH_RADIUS * np.cos(latitude[0])
    positions = np.column_stack([scale * longitude, scale * np.arcsinh(np.tan(latitude)), values[:, 2]])
    poses = np.column_stack([positions - positions[0], quaternions_from_rpy(values[:, 3:])])
    frames = np.array([int(file.stem[-18:]) for file in files])
    timestamps = spec.timestamps or beside_kitti_data(files[0].parent)
    return _numbered(frames, poses, timestamps, spec.data, _by_number(spec.data, "frame", frames))


def _by_number(where: object, noun: str, numbers: Ints) -> _Report:
    return lambda left_out, reason: warn_of_rows(where, noun, numbers[left_out].tolist(), reason)


def _timed(times: Floats, poses: Floats, table: Columns) -> Trajectory:
    # A row that was written twice, or before the receiver had a solution, says nothing of rounding.
    rows = np.column_stack([times, poses])[_is_pose(poses)]
    require_unrounded(np.unique(rows, axis=0)[:, 0], table.path)
    return _trajectory(times, poses, table.path, table.warn_of)


def _numbered(
    frames: Ints, poses: Floats, timestamps: Path | InMemory | None, where: Path, report: _Report
) -> Trajectory:
    if timestamps is None:
        return _trajectory(frames.astype(float), poses, where, report, timed=False)
    times = read_timestamps(timestamps, frames.max() + 1 if isinstance(timestamps, InMemory) else None).host
    if frames.max() >= len(times):
        raise InputError(f"{timestamps}: has {len(times)} times, and {where} goes on to frame {frames.max()}.")
    return _trajectory(times[frames], poses, where, report)


def _is_pose(poses: Floats) -> Bools:
    """Receivers write NaN or zeros while they have no solution."""
    return np.isfinite(poses).all(axis=1) & (np.abs(np.linalg.norm(poses[:, 3:], axis=1) - 1) < MAX_QUATERNION_ERROR)


def _trajectory(times: Floats, poses: Floats, where: object, report: _Report, timed: bool = True) -> Trajectory:
    """``poses`` holds x y z qx qy qz qw."""
    has_pose = _is_pose(poses)
    known = np.sort(times[has_pose & np.isfinite(times)])
    has_time = np.abs(times - (known[len(known) // 2] if len(known) else 0)) < _MAX_SECONDS_APART
    valid = has_pose & has_time
    rows = np.flatnonzero(valid)[np.unique(times[valid], return_index=True)[1]]
    if len(rows) < 2:
        raise InputError(
            f"{where}: holds {len(rows)} usable poses, and motion needs two. "
            "Check the times, the order of the columns, and that the quaternions have length 1."
        )
    report(~has_pose, "the position or the rotation is missing or not valid")
    report(has_pose & ~has_time, "the time is missing, or far from the others")
    report(valid & ~np.isin(np.arange(len(times)), rows), "the time repeats an earlier one")
    return Trajectory(times[rows], poses[rows, :3], poses[rows, 3:], timed)
