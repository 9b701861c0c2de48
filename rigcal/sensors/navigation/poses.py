"""Navigation poses from a bag, KITTI's oxts or poses.txt, or a TUM or CSV file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from rigcal.arrays import Floats
from rigcal.config.sensors import SourceSpec
from rigcal.errors import InputError
from rigcal.files.listing import list_files
from rigcal.files.tables import read_numbers
from rigcal.files.timestamps import beside_kitti_data, in_seconds, read_timestamps
from rigcal.geometry.trajectory import Trajectory
from rigcal.sensors.bags.bag import find_bag_files, open_bag

POSE_TYPES = ("nav_msgs/Odometry", "geometry_msgs/PoseStamped", "geometry_msgs/PoseWithCovarianceStamped")
_TIME_HEADINGS = ("time", "timestamp", "t", "stamp", "utc", "host_time")
_POSITION_HEADINGS = (("x", "y", "z"), ("tx", "ty", "tz"), ("px", "py", "pz"))
_QUATERNION_HEADINGS = (("qx", "qy", "qz", "qw"), ("q_x", "q_y", "q_z", "q_w"))
_ANGLE_HEADINGS = (("roll", "pitch", "yaw"), ("roll_deg", "pitch_deg", "yaw_deg"))
_TUM_COLUMNS = 8
_KITTI_COLUMNS = 12
_OXTS_COLUMNS = 30
_EARTH_RADIUS = 6_378_137.0


def open_navigation(spec: SourceSpec) -> Trajectory:
    if find_bag_files(spec.data):
        return _from_bag(spec)
    files = [spec.data] if spec.data.is_file() else list_files(spec.data, {".txt"})
    if not files:
        raise InputError(f"{spec.data}: found no poses there. Give a TUM, CSV or KITTI file, an oxts folder or a bag.")
    headings, values = read_numbers(files[0])
    with np.errstate(all="ignore"):
        if values.shape[1] == _OXTS_COLUMNS and not headings:
            return _from_oxts(files, spec)
        if len(files) > 1:
            raise InputError(f"{spec.data}: holds {len(files)} files that are not oxts records. Name the one to read.")
        if set(headings) & set(_TIME_HEADINGS):
            return _from_headings(dict(zip(headings, values.T, strict=True)), files[0])
        if values.shape[1] == _TUM_COLUMNS:
            return _trajectory(in_seconds(values[:, 0]), values[:, 1:4], values[:, 4:], files[0])
        if values.shape[1] == _KITTI_COLUMNS:
            return _from_matrices(values.reshape(-1, 3, 4), spec)
    raise InputError(f"{files[0]}: {values.shape[1]} columns are no known poses. Write 'time x y z qx qy qz qw'.")


def _from_bag(spec: SourceSpec) -> Trajectory:
    messages = open_bag(spec.data).messages(spec.topic, POSE_TYPES)
    rows = []
    for index, message in messages.readable():
        pose = getattr(message.pose, "pose", message.pose)
        at, turn = pose.position, pose.orientation
        rows.append((messages.host_times[index], at.x, at.y, at.z, turn.x, turn.y, turn.z, turn.w))
    values = np.reshape(rows, (-1, _TUM_COLUMNS))
    return _trajectory(values[:, 0], values[:, 1:4], values[:, 4:], spec.data)


def _from_headings(columns: dict[str, Floats], path: Path) -> Trajectory:
    def pick(choices: Sequence[Sequence[str]]) -> Floats | None:
        names = next((names for names in choices if set(names) <= set(columns)), None)
        return None if names is None else np.column_stack([columns[name] for name in names])

    positions, quaternions, angles = map(pick, (_POSITION_HEADINGS, _QUATERNION_HEADINGS, _ANGLE_HEADINGS))
    if quaternions is None and angles is not None:
        angles = angles if "roll" in columns else np.radians(angles)
        if np.nanmax(np.abs(angles), initial=0) > 4 * np.pi:
            raise InputError(f"{path}: the angles are not radians. Name the columns roll_deg, pitch_deg and yaw_deg.")
        quaternions = _quaternions(angles)
    if positions is None or quaternions is None:
        raise InputError(f"{path}: needs the columns x, y, z, and qx, qy, qz, qw or roll, pitch, yaw. Name them so.")
    times = next(columns[name] for name in _TIME_HEADINGS if name in columns)
    return _trajectory(in_seconds(times), positions, quaternions, path)


def _from_matrices(matrices: Floats, spec: SourceSpec) -> Trajectory:
    rotations = matrices[:, :, :3]
    if (
        not (np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)) < 0.01).all()
        or (np.linalg.det(rotations) < 0).any()
    ):
        raise InputError(f"{spec.data}: its rows of 12 numbers are not 3x4 poses. Check that this is the right file.")
    quaternions = Rotation.from_matrix(rotations).as_quat()
    return _numbered(np.arange(len(matrices)), matrices[:, :, 3], quaternions, spec.timestamps, spec.data)


def _from_oxts(files: list[Path], spec: SourceSpec) -> Trajectory:
    """East, north and up from the first record, on a Mercator map that is true to scale there."""
    records = [read_numbers(file)[1][0, :6] for file in files]
    if any(len(record) < 6 or not file.stem.isdecimal() for file, record in zip(files, records, strict=True)):
        raise InputError(
            f"{spec.data}: oxts records must be whole, and named by their frame's number. Copy them again."
        )
    values = np.array(records)
    latitude, longitude = np.radians(values[:, :2].T)
    scale = _EARTH_RADIUS * np.cos(latitude[0])
    positions = np.column_stack([scale * longitude, scale * np.arcsinh(np.tan(latitude)), values[:, 2]])
    frames = np.array([int(file.stem[-18:]) for file in files])
    timestamps = spec.timestamps or beside_kitti_data(files[0].parent)
    return _numbered(frames, positions - positions[0], _quaternions(values[:, 3:]), timestamps, spec.data)


def _quaternions(rpy: Floats) -> Floats:
    known = np.isfinite(rpy).all(axis=1, keepdims=True)
    return np.where(known, Rotation.from_euler("xyz", np.where(known, rpy, 0)).as_quat(), np.nan)


def _numbered(
    frames: np.ndarray, positions: Floats, quaternions: Floats, timestamps: Path | None, where: Path
) -> Trajectory:
    if timestamps is None:
        return _trajectory(frames.astype(float), positions, quaternions, where, timed=False)
    times = read_timestamps(timestamps).host
    if frames.max() >= len(times):
        raise InputError(f"{timestamps}: has {len(times)} times, and {where} goes on to frame {frames.max()}.")
    return _trajectory(times[frames], positions, quaternions, where)


def _trajectory(times: Floats, positions: Floats, quaternions: Floats, where: Path, timed: bool = True) -> Trajectory:
    """Rows with no solution, which receivers write as NaN or zeros, and repeated times are dropped."""
    valid = np.isfinite(times + positions.sum(axis=1)) & (np.abs(np.linalg.norm(quaternions, axis=1) - 1) < 0.02)
    rows = np.flatnonzero(valid)[np.unique(times[valid], return_index=True)[1]]
    if len(rows) < 2:
        raise InputError(
            f"{where}: holds {len(rows)} usable poses, and motion needs two. "
            "Check the order of the columns, and that the quaternions have length 1."
        )
    return Trajectory(times[rows], positions[rows], quaternions[rows], timed)
