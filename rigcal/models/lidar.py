"""A LiDAR's own errors."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from rigcal.arrays import Floats, Ints


@dataclass(frozen=True)
class Beam:
    """What one laser reads too much, in radians and metres. ``elevation`` is where it reports its points."""

    elevation: float
    elevation_offset: float = 0
    azimuth_offset: float = 0
    range_offset: float = 0


@dataclass(frozen=True)
class Lidar:
    """``range_offset`` is what every range reads too much, in metres; ``beams`` come on top of it.

    ``origin`` is where the rays start, for scans that were moved to another frame.
    """

    range_offset: float = 0
    beams: tuple[Beam, ...] = ()
    origin: tuple[float, float, float] = (0, 0, 0)
    # For each of the beams, if known: the sigmas of its offsets in elevation, azimuth and range.
    beam_sigmas: tuple[tuple[float, float, float], ...] = ()

    def correct(self, points: ArrayLike) -> Floats:
        """(N, 3) points with the errors taken out. Each belongs to the beam nearest its elevation."""
        measured = np.asarray(points, dtype=float)
        if any(self.origin):
            return replace(self, origin=(0, 0, 0)).correct(measured - self.origin) + self.origin
        if not self.beams:
            ranges = np.sqrt(np.einsum("...i,...i", measured, measured))
            shrink = np.divide(self.range_offset, ranges, out=np.zeros_like(ranges), where=ranges > 0)
            return measured * (1 - shrink)[..., None]
        table = np.array(
            sorted((b.elevation, b.elevation_offset, b.azimuth_offset, b.range_offset) for b in self.beams)
        )
        table[:, 3] += self.range_offset
        return without_errors(measured, table[nearest_beam(table[:, 0], elevations_of(measured)), 1:])


def without_errors(points: Floats, errors: Floats) -> Floats:
    """``errors`` has a row for each point: what its elevation, azimuth and range read too much."""
    ranges = np.sqrt(np.einsum("...i,...i", points, points))
    ranges = np.where(ranges > 0, ranges - errors[..., 2], ranges)
    elevation = elevations_of(points) - errors[..., 0]
    azimuth = np.arctan2(points[..., 1], points[..., 0]) - errors[..., 1]
    level = ranges * np.cos(elevation)
    return np.stack([level * np.cos(azimuth), level * np.sin(azimuth), ranges * np.sin(elevation)], axis=-1)


def elevations_of(points: Floats) -> Floats:
    return np.arctan2(points[..., 2], np.hypot(points[..., 0], points[..., 1]))


def nearest_beam(beam_elevations: Floats, elevations: Floats) -> Ints:
    """The index into the ascending ``beam_elevations`` that is nearest to each of ``elevations``."""
    return np.searchsorted((beam_elevations[1:] + beam_elevations[:-1]) / 2, elevations)
