"""Positions on a map grid, whose north differs from true north by the grid's convergence: up to 3 deg in UTM."""

import re

import numpy as np

from rigcal.arrays import Floats
from rigcal.errors import InputError
from rigcal.files.columns import Columns

# The `crs` of positions that share their north with the attitudes.
LOCAL = "local"
_ZONE_COLUMN = "(utm_?)?zone"
_ZONE = r"(\d\d?) ?(north|south|[c-hj-np-x])\b"
_UTM_NORTH, _UTM_SOUTH = 32600, 32700
_WGS84 = "EPSG:4979"
_UTM_ZONES = range(1, 61)
_UTM_EASTINGS = (1e5, 9e5)
_UTM_NORTHINGS = (0, 1e7)
# Zone 32S is either south of the equator, or in the latitude band S, which has these northings.
_BAND_S_NORTHINGS = (3.5e6, 4.5e6)
# No local frame has its origin so many metres away.
_FAR_FROM_ORIGIN = 1e5
_EARTH_RADII = (6.35e6, 6.39e6)


def is_on_a_grid(place: Floats) -> bool:
    """Far from the origin, and not because that is the earth's centre."""
    return bool(np.abs(place[:2]).max() > _FAR_FROM_ORIGIN > abs(place[2]))


def is_earth_centred(place: Floats) -> bool:
    return bool(_EARTH_RADII[0] < np.linalg.norm(place) < _EARTH_RADII[1] and not is_on_a_grid(place))


def named_grid(table: Columns, northing: float) -> str | None:
    """The grid that a column of zones, a heading or the text above them names."""
    for code in re.findall(r"EPSG\W{0,2}(\d{4,5})", table.preamble, re.IGNORECASE):
        if _is_projected(f"EPSG:{code}"):
            return f"EPSG:{code}"
    column = table.find(_ZONE_COLUMN)
    text = table.preamble if column is None else f"UTM {table.first_text(column)}"
    zone = re.search(rf"UTM[ _:=]*(?:zone)?[ _:=]*{_ZONE}", text, re.IGNORECASE)
    if zone is None or (zone[2].lower() == "s" and _BAND_S_NORTHINGS[0] < northing < _BAND_S_NORTHINGS[1]):
        return None
    is_south = zone[2].lower() in ("s", "south") or zone[2].lower() < "n"
    return f"EPSG:{(_UTM_SOUTH if is_south else _UTM_NORTH) + int(zone[1])}" if int(zone[1]) in _UTM_ZONES else None


def geodetic_from_grid(positions: Floats, crs: str, where: object, is_in_metres: bool) -> Floats:
    """Latitude and longitude in radians on the grid's own datum, and the height.

    Positions that are not in metres are in the grid's own unit.
    """
    import pyproj

    try:
        system = pyproj.CRS(f"EPSG:{crs}" if crs.isdecimal() else crs)
        if not (system.is_projected or system.is_geocentric):
            raise pyproj.exceptions.CRSError(crs)
        x, y, height = positions.T * (1 if is_in_metres else system.axis_info[0].unit_conversion_factor)
        if system.is_geocentric:
            longitude, latitude, height = pyproj.Transformer.from_crs(system, _WGS84, always_xy=True).transform(
                x, y, height
            )
        else:
            longitude, latitude = pyproj.Proj(system, preserve_units=False)(x, y, inverse=True)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"{where}: '{crs}' is no known map grid. Give its code, as in `options: {{crs: 'EPSG:32632'}}` for UTM 32N."
        ) from None
    return np.column_stack([np.radians(latitude), np.radians(longitude), height])


def utm_convergences(place: Floats) -> tuple[float, ...]:
    """If this is UTM: the angle from true north clockwise to the grid's, in each hemisphere. No zone is needed."""
    import pyproj

    if not (_UTM_EASTINGS[0] < place[0] < _UTM_EASTINGS[1] and _UTM_NORTHINGS[0] < place[1] < _UTM_NORTHINGS[1]):
        return ()
    grids = (pyproj.Proj(f"EPSG:{first + _UTM_ZONES[0]}") for first in (_UTM_NORTH, _UTM_SOUTH))
    angles = [grid.get_factors(*grid(place[0], place[1], inverse=True)).meridian_convergence for grid in grids]
    return tuple(float(np.radians(angle)) for angle in angles if np.isfinite(angle))


def _is_projected(crs: str) -> bool:
    import pyproj

    try:
        return bool(pyproj.CRS(crs).is_projected)
    except pyproj.exceptions.CRSError:
        return False
