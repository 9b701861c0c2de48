"""Latitude, longitude and height on WGS 84, as east, north and up about a place."""

import numpy as np

from rigcal.arrays import Floats

_SEMI_MAJOR_AXIS = 6_378_137.0
_FLATTENING = 1 / 298.257223563
_ECCENTRICITY_SQUARED = _FLATTENING * (2 - _FLATTENING)


def enu_from_geodetic(geodetic: Floats, origin: Floats) -> Floats:
    """(N, 3) metres east, north and up of ``origin``. Both hold latitude and longitude in radians, then height."""
    offsets = _earth_centred(geodetic) - _earth_centred(origin[None])
    return offsets @ _earth_from_level(origin[None])[0]


def enu_from_level(geodetic: Floats, origin: Floats) -> Floats:
    """(N, 3, 3) rotations to the origin's east, north and up from each place's own, which turn by 0.009 deg a km."""
    return _earth_from_level(origin[None])[0].T @ _earth_from_level(geodetic)


def _earth_centred(geodetic: Floats) -> Floats:
    latitude, longitude, height = geodetic.T
    normal_radius = _SEMI_MAJOR_AXIS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    from_axis = (normal_radius + height) * np.cos(latitude)
    along_axis = (normal_radius * (1 - _ECCENTRICITY_SQUARED) + height) * np.sin(latitude)
    return np.column_stack([from_axis * np.cos(longitude), from_axis * np.sin(longitude), along_axis])


def _earth_from_level(geodetic: Floats) -> Floats:
    latitude, longitude, _ = geodetic.T
    east = np.column_stack([-np.sin(longitude), np.cos(longitude), np.zeros(len(geodetic))])
    up = np.column_stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])
    return np.stack([east, np.cross(up, east), up], axis=2)
