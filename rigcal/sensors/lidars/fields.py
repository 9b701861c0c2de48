"""From named columns, as every cloud format has them, to a Scan."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray

from rigcal.arrays import Floats, Ints
from rigcal.config.values import AnyCase
from rigcal.errors import InputError, warn
from rigcal.files.schema import Schema
from rigcal.models.scan import Scan

Fields = Mapping[str, NDArray[Any]]

_AXES = (("x", "y", "z"), ("point_x", "point_y", "point_z"))
USUAL_COLUMNS = ("x", "y", "z", "intensity", "ring")
RING_NAMES = ("ring", "channel", "laser_id", "laser_number", "beam")
INTENSITY_NAMES = ("intensity", "reflectivity", "reflectance", "signal", "i")
POINT_TIME_NAMES = ("time", "t", "timestamp", "time_stamp", "timestamps", "offset_time", "time_offset", "gps_time")
_METRES_IN = {"m": 1.0, "cm": 0.01, "mm": 0.001}
MAX_RINGS = 1024
# No vehicle's LiDAR has half of its returns beyond this many metres.
_FARTHEST_MEDIAN = 300
LONGEST_SWEEP = 1.1
_UNIX_SECONDS = (1e9, 4.2e9)
# Some drivers mark a missing return with the largest float.
_MAX_SQUARED_RANGE = 1e24
# A scan about its sensor spans at least this share of its median range. One in a map frame does not.
_MIN_EXTENT_SHARE = 0.1


class CloudOptions(Schema):
    units: Annotated[Literal["auto", "m", "cm", "mm"], AnyCase] = "auto"


def scan_from_fields(fields: Fields, where: object) -> Scan:
    """Rows that are not finite or lie at the origin are dropped: drivers write them for beams with no return."""
    named = {name.lower().removeprefix("scalar_"): values for name, values in fields.items() if values.ndim == 1}
    axes = next((names for names in _AXES if set(names) <= set(named)), None)
    if axes is None:
        raise InputError(f"{where}: has no x, y and z, only {', '.join(fields) or 'nothing'}. Export it with them.")
    with np.errstate(all="ignore"):
        x, y, z = (named[axis].astype(float) for axis in axes)
        squared_range = x * x + y * y + z * z
        real = np.flatnonzero((squared_range > 0) & (squared_range < _MAX_SQUARED_RANGE))
        ring, intensity, time = (
            _first_of(named, names, real) for names in (RING_NAMES, INTENSITY_NAMES, POINT_TIME_NAMES)
        )
        return Scan(
            np.column_stack([x[real], y[real], z[real]]),
            None if ring is None else _rings(ring),
            None if intensity is None else np.nan_to_num(intensity.astype(np.float32)),
            None if time is None else _seconds(time),
        )


def in_metres(scan: Scan, options: CloudOptions, where: object) -> Scan:
    """``where`` names the whole source, so that a warning shows once."""
    units = _guess_units(scan.points, where) if options.units == "auto" else options.units
    return scan if units == "m" else replace(scan, points=scan.points * _METRES_IN[units])


def is_unix_time(seconds: float) -> bool:
    return _UNIX_SECONDS[0] < seconds < _UNIX_SECONDS[1]


def _guess_units(points: Floats, where: object) -> Literal["m", "mm"]:
    some = points[:: len(points) // 500 + 1]
    distance = np.median(np.linalg.norm(some, axis=1)) if len(some) else 0
    if distance < _FARTHEST_MEDIAN:
        return "m"
    if distance < 1000 * _FARTHEST_MEDIAN / 3 and np.ptp(some, axis=0).max() > _MIN_EXTENT_SHARE * distance:
        warn(f"{where}: the ranges look like millimetres, and are read so. Set 'options: {{units: mm}}' or 'm'.")
        return "mm"
    warn(
        f"{where}: the points lie far from the origin, as in UTM or another map frame. "
        "Calibration needs scans in the LiDAR's own frame: export them before georeferencing."
    )
    return "m"


def _first_of(fields: Fields, names: Sequence[str], rows: Ints) -> NDArray[Any] | None:
    return next((fields[name][rows] for name in names if name in fields and len(rows)), None)


def _rings(values: NDArray[Any]) -> Ints | None:
    """None for a column that a converter added and never filled."""
    rings = values.astype(np.int32)
    return rings if (rings == values).all() and 0 <= rings.min() < rings.max() < MAX_RINGS else None


def _seconds(values: NDArray[Any]) -> Floats | None:
    """The unit is the one that makes the values a Unix time, or else fits them into one sweep."""
    times = values.astype(float)
    if not np.isfinite(times).all() or not times.any():
        return None
    units = (1, 1e-3, 1e-6, 1e-9)
    span, latest = np.ptp(times), times.max()
    # Whole numbers of that size can also be microseconds past the hour, but then they span thousands.
    unix = [unit for unit in units if is_unix_time(latest * unit) and span * unit < 1000]
    fitting = unix or [unit for unit in units if span * unit < LONGEST_SWEEP]
    return times * fitting[0] if fitting else None
