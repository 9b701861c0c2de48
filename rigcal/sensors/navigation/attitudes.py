"""Attitudes under the headings that receivers, SLAM systems and ROS tools give them."""

import re
from itertools import chain
from typing import Literal, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from rigcal.arrays import Floats, in_chunks
from rigcal.errors import InputError
from rigcal.files.columns import Columns
from rigcal.files.headings import ANGLE
from rigcal.sensors.navigation.log import MotionLog
from rigcal.sensors.navigation.reading import as_yaml

_QUATERNIONS = [
    tuple(pattern.replace("@", axis) for axis in "xyzw")
    for pattern in ("q_?@|q_[a-z]+_@", "(.*_)?(quat(ernion)?|ori(entation)?|rot(ation)?)_?@|o_?@")
]
_MATRICES = [
    tuple(f"(r|m|mat(rix)?|dcm|rot)_?{row}_?{column}" for row in indices for column in indices)
    for indices in ("012", "123")
]
_TILT = ("(.*(euler|orientation|att)_)?roll", "(.*(euler|orientation|att)_)?pitch")
_WITH_YAW = (*_TILT, "(.*(euler|orientation|att)_)?yaw")
_WITH_HEADING = (*_TILT, "(true_?)?heading|azimuth")
_CHOICES = (*_QUATERNIONS, *_MATRICES, _WITH_YAW, _WITH_HEADING)
ATTITUDE_NAMES = tuple(chain(*_CHOICES))
_NUMBERED = r"(.*_)?(q|quat(ernion)?)_?\d"
# A heading with one of these words is meant as a part of an attitude, unless it is of its error or its rate.
_ATTITUDE_WORDS = re.compile(
    rf"{_NUMBERED}|q_?[xyzw]|[rm]_?\d_?\d|(.*_)?(quat|orient|attitude|euler|roll|pitch|dcm|rot|mat_?\d|phi$|theta$|psi$).*"
)
_OF_SOMETHING_ELSE = re.compile(r"(^|_)(sd|std|stdev|sigma|rms|acc|accuracy|err|error|var)(_|$)|cov|rate|vel")
_DIRECTION = "(.*_)?(yaw|heading|azimuth)"

# Angles past two turns are not radians.
_MAX_RADIANS = 4 * np.pi
_MAX_MATRIX_ERROR = 0.01
# A track shows which way the yaw counts if its chords of this many metres fit one way so much better than the other.
_CHORD = 2.0
_MIN_FIT_GAIN = 0.02

Form = Literal["rotation", "yaw", "heading"]


class Attitudes(NamedTuple):
    """``quaternions`` are xyzw, and NaN in rows without one. A heading is taken as a yaw about the down axis."""

    quaternions: Floats
    form: Form


def attitude_columns(table: Columns) -> list[int]:
    """Those that look like a part of an attitude. A direction alone may be a course over the ground, and is none."""
    return [
        column
        for column, heading in enumerate(table.headings)
        if _ATTITUDE_WORDS.fullmatch(heading.name) and not _OF_SOMETHING_ELSE.search(heading.name)
    ]


def direction_columns(table: Columns) -> list[int]:
    return table.matching(_DIRECTION)


def has_angles(table: Columns) -> bool:
    index = table.choose(*_CHOICES)
    return index is not None and len(_CHOICES[index]) == len(_WITH_YAW)


def read_attitudes(log: MotionLog) -> Attitudes:
    index = log.table.choose(*_CHOICES)
    if index is None:
        raise _unnamed(log)
    choice, columns = _CHOICES[index], log.table.find_all(_CHOICES[index]) or []
    if choice in _QUATERNIONS:
        return Attitudes(log.numbers(columns, "qx qy qz qw"), "rotation")
    if choice in _MATRICES:
        values = log.numbers(columns, "r11 r12 r13 r21 r22 r23 r31 r32 r33")
        return Attitudes(in_chunks(_from_matrices, values.reshape(-1, 3, 3)), "rotation")
    form: Form = "yaw" if choice is _WITH_YAW else "heading"
    angles = log.measured(columns, f"roll pitch {form}", ANGLE, "rad" if form == "yaw" else "deg")
    if not log.states_unit(columns, ANGLE):
        _require_plain_unit(log, log.table.numbers(columns[2]), angles, form)
    return Attitudes(in_chunks(_from_angles, angles), form)


def require_anticlockwise(log: MotionLog, quaternions: Floats, east_north_up: Floats) -> None:
    """Some receivers call their compass heading yaw. However a sensor is mounted, a true yaw turns with the track."""
    track = east_north_up[:, 0] + 1j * east_north_up[:, 1]
    travelled = np.cumsum(np.abs(np.diff(track, prepend=track[:1])))
    rows = np.unique(travelled // _CHORD, return_index=True)[1]
    if len(rows) < 3:
        return
    ahead = Rotation.from_quat(quaternions[rows[1:]]).apply([1, 0, 0])
    course, yaw = np.angle(np.diff(track[rows])), np.arctan2(ahead[:, 1], ahead[:, 0])
    with_track, against = (abs(np.exp(1j * (course + sign * yaw)).mean()) for sign in (-1, 1))
    if against > with_track + _MIN_FIT_GAIN:
        line = log.advice(f"columns: {{heading: {as_yaml(log.reading.sources['yaw'])}}}")
        raise InputError(
            f"{log.table.path}: the yaw turns against the track, so it counts clockwise, as a compass heading "
            f"does. {line}"
        )


def _from_angles(rpy: Floats) -> Floats:
    known = np.isfinite(rpy).all(axis=1, keepdims=True)
    return np.where(known, Rotation.from_euler("xyz", np.where(known, rpy, 0)).as_quat(), np.nan)


def _from_matrices(matrices: Floats) -> Floats:
    """NaN for a matrix that is no rotation."""
    errors = np.abs(matrices @ matrices.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    known = (errors < _MAX_MATRIX_ERROR) & (np.linalg.det(matrices) > 0)
    rotations = Rotation.from_matrix(np.where(known[:, None, None], matrices, np.eye(3)))
    return np.where(known[:, None], rotations.as_quat(), np.nan)


def _require_plain_unit(log: MotionLog, third: Floats, angles: Floats, form: Form) -> None:
    """With no unit, a yaw is in radians and a heading in degrees, if their sizes bear that out."""
    path, known = log.table.path, np.isfinite(angles).all(axis=1)
    if form == "yaw" and np.sum((np.abs(angles[known]) > _MAX_RADIANS).any(axis=1)) > 1:
        raise InputError(f"{path}: the angles are not radians. {log.advice('units: [deg]')}")
    if form == "heading" and not (np.abs(third) > 2 * np.pi).any():
        raise InputError(f"{path}: the angles may be degrees or radians. {log.advice('units: [deg]')} Or say rad.")


def _unnamed(log: MotionLog) -> InputError:
    table = log.table
    if len(numbered := table.matching(_NUMBERED)) == 4:
        labels = [as_yaml(table.label(column)) for column in numbered]
        pairs = ", ".join(f"q{axis}: {label}" for axis, label in zip("wxyz", labels, strict=True))
        return InputError(
            f"{table.path}: {', '.join(labels)} do not say whether w is first or last. If it is first, add "
            f"`options: {{columns: {{{pairs}}}}}`."
        )
    return log.lacks("an orientation", "qx qy qz qw", "; or roll, pitch, yaw. For positions alone, set `type: gnss`")
