"""Positions under the headings that receivers, SLAM systems and ROS tools give them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from rigcal.arrays import Bools, Floats, Ints, in_chunks
from rigcal.errors import InputError
from rigcal.files.headings import ANGLE, DEGREE, LENGTH
from rigcal.geometry.geodesy import enu_from_geodetic
from rigcal.sensors.navigation import map_grids
from rigcal.sensors.navigation.log import MotionLog
from rigcal.sensors.navigation.options import axes_matrix
from rigcal.sensors.navigation.validity import WILD, ZEROS, position_faults

_HEIGHT = "(gps_|utm_|ellipsoid(al)?_)?(alt(itude)?|height)|elevation|h(_ell)?|(pos_)?up?|u_baseline|z"
_CARTESIAN = [
    tuple(pattern.replace("@", axis) for axis in "xyz")
    for pattern in (
        "@",
        "[tp]_?@|p_[a-z]+_[a-z]+_@",
        "(.*_)?(pos(ition)?|trans(lation)?)_?@|@_pos(ition)?|pose_@",
        "ecef_?@|@_?ecef",
    )
]
_EAST, _NORTH = (f"(utm_?|pos_)?({word[0]}|{word}(ing)?)(_baseline)?" for word in ("east", "north"))
_EAST_NORTH_UP = (f"{_EAST}|utm_?x", f"{_NORTH}|utm_?y", f"{_HEIGHT}|utm_?z")
_NORTH_EAST_DOWN = (_NORTH, _EAST, "(pos_)?(d|down)")
_GEODETIC = ("(.*_)?latitude|(gps_)?lat", "(.*_)?longitude|(gps_)?(lon|long|lng)", f"{_HEIGHT}|.*_altitude")
_CHOICES = (*_CARTESIAN, _NORTH_EAST_DOWN, _GEODETIC, _EAST_NORTH_UP)
POSITION_NAMES = tuple(chain(*_CHOICES))
_ROWS_SAMPLED = 1000
_EARTH_CENTRED = "EPSG:4978"


@dataclass(frozen=True, eq=False)
class Positions:
    """``values`` are metres along ``axes``, which is None where nothing says how they lie on the earth.

    If ``is_geodetic``, they are latitude and longitude in radians and a height, and stand for east, north and up.
    """

    values: Floats
    axes: str | None = None
    is_geodetic: bool = False

    def at(self, rows: Ints) -> Positions:
        return replace(self, values=self.values[rows])

    def in_metres(self) -> Floats:
        """Those on the globe are east, north and up from the first of them."""
        return _east_north_up(self.values, self.values[0]) if self.is_geodetic else self.values

    def faults(self) -> dict[str, Bools]:
        if not self.is_geodetic:
            return position_faults(self.values)
        # Receivers write zeros until they have a fix.
        is_zero, is_outside = ~np.any(self.values[:, :2], axis=1), _is_off_the_globe(self.values)
        rows = np.isfinite(self.values).all(axis=1) & ~is_zero & ~is_outside
        if rows.any():
            is_outside[rows] = position_faults(_east_north_up(self.values[rows], np.zeros(3)))[WILD]
        return {ZEROS: is_zero, WILD: is_outside}


def read_positions(log: MotionLog, is_attitude_level: bool = False) -> Positions:
    """``is_attitude_level`` says that the log's angles are from the local level, wherever its positions are from."""
    table, options = log.table, log.options
    index = table.choose(*_CHOICES)
    if index is None:
        raise log.lacks("a position", "x y z", "; or east, north, up; or lat, lon, alt")
    choice, columns = _CHOICES[index], table.find_all(_CHOICES[index]) or []
    if choice is _GEODETIC:
        return _geodetic(log)
    axes: str | None
    if choice is _NORTH_EAST_DOWN:
        values, axes = log.measured(columns, "north east down", LENGTH, "m"), "ned"
    elif choice is _EAST_NORTH_UP:
        values, axes = log.measured(columns, "east north up", LENGTH, "m"), "enu"
    else:
        values, axes = log.measured(columns, "x y z", LENGTH, "m"), options.axes.position or options.axes.attitude

    east_north_up = values if axes in (None, "enu") else values @ axes_matrix(axes or "enu").T
    known = east_north_up[np.flatnonzero(np.isfinite(values).all(axis=1) & values.any(axis=1))[:_ROWS_SAMPLED]]
    place = np.median(known, axis=0) if len(known) else np.zeros(3)
    crs = options.crs
    if crs is None and map_grids.is_on_a_grid(place):
        if table.choose(_GEODETIC) is not None and not table.named.intersection(columns):
            log.reading.columns.clear()
            return _geodetic(log)
        crs = map_grids.named_grid(table, place[1])
        log.reading.convergences = None if crs else map_grids.utm_convergences(place)
    elif crs is None and is_attitude_level and map_grids.is_earth_centred(place):
        crs = _EARTH_CENTRED
    if crs is None or crs.lower() == map_grids.LOCAL:
        return Positions(values, axes)
    log.reading.notes.append(f"The positions are in {crs}, and any attitudes are taken to be from true north.")
    geodetic = map_grids.geodetic_from_grid(east_north_up, crs, table.path, log.states_unit(columns, LENGTH))
    return Positions(np.where(values.any(axis=1, keepdims=True), geodetic, 0), "enu", is_geodetic=True)


def _geodetic(log: MotionLog) -> Positions:
    """The option `units` is for the attitude's angles, and not for these."""
    table = log.table
    columns = table.find_all(_GEODETIC) or []
    log.take(columns[:2], "lat lon", [table.headings[column].unit or "deg" for column in columns[:2]])
    values = np.hstack([table.measured(columns[:2], ANGLE, DEGREE), log.measured(columns[2:], "alt", LENGTH, "m")])
    is_outside = _is_off_the_globe(values)
    if is_outside.sum() > np.sum(np.abs(values[:, 0]) > 0) / 2:
        raise InputError(
            f"{table.path}, {table.noun} {table.lines[is_outside.argmax()]}: this latitude and longitude are not on "
            "the globe. Write decimal degrees, and check that the two are not swapped."
        )
    return Positions(values, "enu", is_geodetic=True)


def _east_north_up(geodetic: Floats, origin: Floats) -> Floats:
    return in_chunks(lambda rows: enu_from_geodetic(rows, origin), geodetic)


def _is_off_the_globe(geodetic: Floats) -> Bools:
    return np.any(np.abs(geodetic[:, :2]) > [np.pi / 2, 2 * np.pi], axis=1)
