"""Navigation poses from a bag, KITTI's oxts or poses.txt, or a TUM or CSV file."""

from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

from rigcal.arrays import Floats, in_chunks
from rigcal.config.sensors import SourceSpec
from rigcal.errors import InputError
from rigcal.files.columns import Columns
from rigcal.files.time_columns import TIME_NAMES
from rigcal.geometry.geodesy import enu_from_level
from rigcal.geometry.trajectory import Trajectory
from rigcal.sensors.bags.bag import find_bag_files, open_bag
from rigcal.sensors.in_memory import sequence_poses
from rigcal.sensors.navigation.attitudes import ATTITUDE_NAMES, Form, has_angles, read_attitudes, require_anticlockwise
from rigcal.sensors.navigation.log import LogKind, MotionLog
from rigcal.sensors.navigation.options import axes_matrix
from rigcal.sensors.navigation.positions import POSITION_NAMES, Positions, read_positions
from rigcal.sensors.navigation.reading import Reading
from rigcal.sensors.navigation.tables import POSE_TYPES

TUM_LAYOUT = "time x y z qx qy qz qw"
_KITTI_LAYOUT = "r11 r12 r13 x r21 r22 r23 y r31 r32 r33 z"
POSES = LogKind("poses", (*TIME_NAMES, *POSITION_NAMES, *ATTITUDE_NAMES), POSE_TYPES, (TUM_LAYOUT, _KITTI_LAYOUT))
_MAX_QUATERNION_ERROR = 0.02
_MIN_POSES = 2


@np.errstate(all="ignore")
def open_navigation(spec: SourceSpec, near: float = 0, reading: Reading | None = None) -> Trajectory:
    """``near`` is a time within the drive, for a log that has no date. ``reading`` is told how the log was taken."""
    log = MotionLog(spec, POSES, near, reading, None if spec.sequence is None else _table_of_arrays(spec))
    positions = read_positions(log, has_angles(log.table))
    quaternions, form = read_attitudes(log)
    # Poses with no times go by their frames' numbers, unless their table has headings and so should have a time.
    has_headings = log.table.noun == "line" and any(heading.text for heading in log.table.headings)
    times = log.required_times() if has_headings else log.times
    stamps = log.frames.astype(float) if times is None else times

    is_pose = np.abs(np.linalg.norm(quaternions, axis=1) - 1) < _MAX_QUATERNION_ERROR
    is_pose &= np.isfinite(positions.values).all(axis=1)
    faults = {"the position or the rotation is missing or not valid": ~is_pose, **positions.faults()}
    rows = log.valid_rows(stamps, [positions.values, quaternions], faults, _MIN_POSES)
    positions, quaternions = positions.at(rows), quaternions[rows]
    metres = positions.in_metres()
    if form == "yaw" and positions.axes == "enu" and not log.options.axes.attitude:
        require_anticlockwise(log, quaternions, metres)
    metres, quaternions = _in_one_world(log, positions, metres, quaternions, form)
    if positions.is_geodetic:
        quaternions = in_chunks(partial(_from_level, positions.values[0]), positions.values, quaternions)
    return Trajectory(stamps[rows], metres, quaternions, timed=times is not None)


def child_frame(spec: SourceSpec) -> str:
    """The frame whose poses a bag says that it holds; empty if it does not say."""
    if not find_bag_files(spec.data):
        return ""
    for _, message in open_bag(spec.data).messages(spec.topic, POSE_TYPES).readable():
        return str(getattr(message, "child_frame_id", "")).strip("/")
    return ""


def _from_level(origin: Floats, places: Floats, quaternions: Floats) -> Floats:
    """A receiver's attitude is from the level and the north of where it stands."""
    level = Rotation.from_matrix(enu_from_level(places, origin))
    return (level * Rotation.from_quat(quaternions)).as_quat()


def _table_of_arrays(spec: SourceSpec) -> Columns:
    matrices = sequence_poses(spec)
    return Columns.of_numbers(spec.data, _KITTI_LAYOUT.split(), matrices[:, :3], np.arange(len(matrices)), "pose")


def _in_one_world(
    log: MotionLog, positions: Positions, metres: Floats, quaternions: Floats, form: Form
) -> tuple[Floats, Floats]:
    """With a heading or with `axes`, the attitudes are brought into the positions' world, made right-handed."""
    stated, world = log.options.axes, positions.axes
    attitude, body = stated.attitude or world, stated.body
    if form == "heading":
        if world is None:
            raise InputError(
                f"{log.table.path}: a heading counts clockwise from north, and x and y do not say where north is. If "
                "they are east and north, add `options: {axes: enu}`. If the heading counts from x to y, name it yaw."
            )
        attitude, body = "ned", body or ("flu" if world == "ned" else "frd")
    world_from_attitudes = axes_matrix(world or "enu").T @ axes_matrix(attitude or "enu")
    flu_from_body = axes_matrix(body or "flu")
    if np.linalg.det(axes_matrix(world or "enu")) < 0:
        mirror = axes_matrix(world or "enu")
        metres, world_from_attitudes = metres @ mirror.T, mirror @ world_from_attitudes
    handedness = np.linalg.det(flu_from_body)
    if np.linalg.det(world_from_attitudes) * handedness < 0:
        raise InputError(
            f"{log.table.path}: options: of the axes {attitude or 'enu'} and {body or 'flu'}, only one is left-handed, "
            "so no rotation joins them. State both, as in `options: {axes: {position: neu, attitude: neu, body: fru}}`."
        )
    if (world_from_attitudes == np.eye(3)).all() and (flu_from_body == np.eye(3)).all():
        return metres, quaternions
    before, after = (Rotation.from_matrix(handedness * matrix) for matrix in (world_from_attitudes, flu_from_body.T))
    return metres, in_chunks(lambda rows: (before * Rotation.from_quat(rows) * after).as_quat(), quaternions)
