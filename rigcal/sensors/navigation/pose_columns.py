"""Positions and orientations under the headings that receivers, SLAM systems and ROS tools give them."""

import re
from itertools import chain

import numpy as np
from scipy.spatial.transform import Rotation

from rigcal.arrays import Floats
from rigcal.errors import InputError
from rigcal.files.columns import TIME_NAMES, Columns
from rigcal.files.headings import ANGLE, DEGREE, LENGTH
from rigcal.geometry.geodesy import enu_from_geodetic, enu_from_level

_HEIGHT = "(gps_|ellipsoid(al)?_)?(alt(itude)?|height)|elevation|h(_ell)?|up?|z"
_CARTESIAN = [
    tuple(pattern.replace("@", axis) for axis in "xyz")
    for pattern in ("@", "[tp]_?@|p_[a-z]+_[a-z]+_@", "(.*_)?(pos(ition)?|trans(lation)?)_?@|@_pos(ition)?|pose_@")
]
_EAST, _NORTH = "(utm_|pos_)?(e|east(ing)?)", "(utm_|pos_)?(n|north(ing)?)"
_EAST_NORTH_UP = (_EAST, _NORTH, _HEIGHT)
_NORTH_EAST_DOWN = (_NORTH, _EAST, "(pos_)?(d|down)")
_GEODETIC = ("(.*_)?latitude|(gps_)?lat", "(.*_)?longitude|(gps_)?(lon|long|lng)", f"{_HEIGHT}|.*_altitude")
_QUATERNIONS = [
    tuple(pattern.replace("@", axis) for axis in "xyzw")
    for pattern in ("q_?@|q_[a-z]+_@", "(.*_)?(quat(ernion)?|ori(entation)?|rot(ation)?)_?@|o_?@")
]
_TILT = ("(.*(euler|orientation|att)_)?roll", "(.*(euler|orientation|att)_)?pitch")
_YAW, _HEADING = "(.*(euler|orientation|att)_)?yaw", "(true_)?heading|azimuth"
_MATRICES = [tuple(f"[rm]_?{row}_?{column}" for row in indices for column in indices) for indices in ("012", "123")]
POSITION_NAMES = (*chain(*_CARTESIAN), *_EAST_NORTH_UP, *_NORTH_EAST_DOWN, *_GEODETIC)
POSE_NAMES = (*TIME_NAMES, *POSITION_NAMES, *chain(*_QUATERNIONS, *_MATRICES), *_TILT, _YAW, _HEADING)
_NAME_POSITIONS = "Name the columns x, y, z; or east, north, up; or lat, lon, alt."
# Angles past two turns are not radians.
_MAX_RADIANS = 4 * np.pi
_MAX_MATRIX_ERROR = 0.01
MAX_QUATERNION_ERROR = 0.02
# A track shows which way the yaw counts if its chords of this many metres fit one way so much better than the other.
_CHORD = 2.0
_MIN_FIT_GAIN = 0.02


def read_poses(table: Columns) -> tuple[Floats, Floats]:
    """Positions and xyzw quaternions, NaN in rows without them. Latitude and longitude become east, north and up."""
    if columns := table.find_all(*_CARTESIAN):
        return table.measured(columns, LENGTH), _orientations(table, None)
    if columns := table.find_all(_NORTH_EAST_DOWN):
        return table.measured(columns, LENGTH), _orientations(table, None, f"{_YAW}|{_HEADING}")
    geodetic = read_geodetic(table)
    if geodetic is not None:
        return _on_the_globe(table, geodetic)
    if columns := table.find_all(_EAST_NORTH_UP):
        positions = table.measured(columns, LENGTH)
        return positions, _orientations(table, positions)
    raise table.lacks("a position", _NAME_POSITIONS)


def read_positions(table: Columns) -> Floats:
    """As in ``read_poses``, for a table that need have no orientation."""
    if columns := table.find_all(*_CARTESIAN, _NORTH_EAST_DOWN):
        return table.measured(columns, LENGTH)
    if (geodetic := read_geodetic(table)) is not None:
        return enu_from_geodetic(geodetic, geodetic[np.isfinite(geodetic[:, 0]).argmax()])
    if columns := table.find_all(_EAST_NORTH_UP):
        return table.measured(columns, LENGTH)
    raise table.lacks("a position", _NAME_POSITIONS)


def has_orientation(table: Columns) -> bool:
    """Whether any column is meant as part of one. A course over the ground alone is none."""
    names = (*chain(*_QUATERNIONS, *_MATRICES), *_TILT, r"q(uat)?_?\d")
    return any(re.fullmatch(name, heading.name) for name in names for heading in table.headings)


def read_geodetic(table: Columns) -> Floats | None:
    """Latitude and longitude in radians, and height; NaN where there is no fix. None without such columns."""
    columns = table.find_all(_GEODETIC)
    if columns is None:
        return None
    angles = table.measured(columns[:2], ANGLE, DEGREE)
    outside = (np.isfinite(angles) & (np.abs(angles) > [np.pi / 2, 2 * np.pi])).any(axis=1)
    if outside.any():
        raise InputError(
            f"{table.path}, line {table.lines[outside.argmax()]}: this latitude and longitude are not on the globe. "
            "Write decimal degrees, and check that the two are not swapped."
        )
    geodetic = np.column_stack([angles, table.measured(columns[2:], LENGTH)])
    # Receivers write zeros until they have a fix.
    has_fix = np.isfinite(geodetic).all(axis=1) & angles.any(axis=1)
    return np.where(has_fix[:, None], geodetic, np.nan)


def quaternions_from_rpy(rpy: Floats) -> Floats:
    known = np.isfinite(rpy).all(axis=1, keepdims=True)
    return np.where(known, Rotation.from_euler("xyz", np.where(known, rpy, 0)).as_quat(), np.nan)


def quaternions_from_matrices(matrices: Floats) -> Floats:
    """NaN for a matrix that is no rotation."""
    errors = np.abs(matrices @ matrices.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    known = (errors < _MAX_MATRIX_ERROR) & (np.linalg.det(matrices) > 0)
    rotations = Rotation.from_matrix(np.where(known[:, None, None], matrices, np.eye(3)))
    return np.where(known[:, None], rotations.as_quat(), np.nan)


def _on_the_globe(table: Columns, geodetic: Floats) -> tuple[Floats, Floats]:
    origin = geodetic[np.isfinite(geodetic[:, 0]).argmax()]
    positions = enu_from_geodetic(geodetic, origin)
    quaternions = _orientations(table, positions).copy()
    known = np.isfinite(positions[:, 0]) & (np.abs(np.linalg.norm(quaternions, axis=1) - 1) < MAX_QUATERNION_ERROR)
    if known.any():
        # A receiver's attitude is from the level and the north of where it stands.
        level = Rotation.from_matrix(enu_from_level(geodetic[known], origin))
        quaternions[known] = (level * Rotation.from_quat(quaternions[known])).as_quat()
    return positions, quaternions


def _orientations(table: Columns, east_north_up: Floats | None, yaw: str = _YAW) -> Floats:
    if columns := table.find_all(*_QUATERNIONS):
        return np.column_stack([table.numbers(column) for column in columns])
    if columns := table.find_all(*_MATRICES):
        values = np.column_stack([table.numbers(column) for column in columns])
        return quaternions_from_matrices(values.reshape(-1, 3, 3))
    if columns := table.find_all((*_TILT, yaw)):
        rpy = _radians(table, columns)
        if east_north_up is not None:
            _require_anticlockwise(table, rpy[:, 2], east_north_up)
        return quaternions_from_rpy(rpy)
    if columns := table.find_all((*_TILT, _HEADING)):
        if east_north_up is None:
            raise InputError(
                f"{table.path}: a heading counts clockwise from north, and x and y do not say where north is. "
                "Name the position's columns east, north and up; or name the heading yaw, if it counts from x to y."
            )
        roll, nose_up, heading = _compass_angles(table, columns).T
        return quaternions_from_rpy(np.column_stack([roll, -nose_up, np.pi / 2 - heading]))
    if table.find_all([f"q(uat)?_?{index}" for index in "123"]):
        raise InputError(
            f"{table.path}: q1, q2 and q3 do not say whether w is first or last. Name them qx, qy, qz, qw."
        )
    raise table.lacks("an orientation", "Name the columns qx, qy, qz, qw; or roll, pitch, yaw.")


def _radians(table: Columns, columns: list[int]) -> Floats:
    angles = table.measured(columns, ANGLE)
    is_stated = any(table.unit(column, ANGLE) for column in columns)
    if not is_stated and (np.isfinite(angles) & (np.abs(angles) > _MAX_RADIANS)).any():
        raise InputError(f"{table.path}: the angles are not radians. Name the columns roll_deg, pitch_deg and yaw_deg.")
    return angles


def _compass_angles(table: Columns, columns: list[int]) -> Floats:
    is_stated = any(table.unit(column, ANGLE) for column in columns)
    if not is_stated and not (np.abs(table.numbers(columns[2])) > 2 * np.pi).any():
        raise InputError(f"{table.path}: the angles may be degrees or radians. Add (deg) or (rad) to their headings.")
    return table.measured(columns, ANGLE, DEGREE)


def _require_anticlockwise(table: Columns, yaw: Floats, positions: Floats) -> None:
    """Some receivers call their compass heading yaw. However a sensor is mounted, a true yaw turns with the track."""
    known = np.isfinite(yaw + positions.sum(axis=1))
    track, yaw = positions[known, 0] + 1j * positions[known, 1], yaw[known]
    travelled = np.cumsum(np.abs(np.diff(track, prepend=track[:1])))
    rows = np.unique(travelled // _CHORD, return_index=True)[1]
    if len(rows) < 3:
        return
    course = np.angle(np.diff(track[rows]))
    with_track, against = (abs(np.exp(1j * (course + sign * yaw[rows[1:]])).mean()) for sign in (-1, 1))
    if against > with_track + _MIN_FIT_GAIN:
        raise InputError(
            f"{table.path}: the yaw turns against the track, so it counts clockwise. "
            "If it is a compass heading, from north, name its column heading."
        )
