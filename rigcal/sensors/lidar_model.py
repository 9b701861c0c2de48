"""A LiDAR's own errors."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rigcal.arrays import Floats


@dataclass(frozen=True)
class Beam:
    """What one laser reads too much, in radians and metres. ``elevation`` is where it reports its points."""

    elevation: float
    elevation_offset: float = 0
    azimuth_offset: float = 0
    range_offset: float = 0


@dataclass(frozen=True)
class Lidar:
    """``range_offset`` is what every range reads too much, in metres; ``beams`` come on top of it."""

    range_offset: float = 0
    beams: tuple[Beam, ...] = ()

    def correct(self, points: ArrayLike) -> Floats:
        """(N, 3) points with the errors taken out. Each belongs to the beam nearest its elevation."""
        measured = np.asarray(points, dtype=float)
        ranges = np.sqrt(np.einsum("...i,...i", measured, measured))
        if not self.beams:
            shrink = np.divide(self.range_offset, ranges, out=np.zeros_like(ranges), where=ranges > 0)
            return measured * (1 - shrink)[..., None]
        x, y, z = np.moveaxis(measured, -1, 0)
        elevation = np.arctan2(z, np.hypot(x, y))
        table = np.array(
            sorted((b.elevation, b.elevation_offset, b.azimuth_offset, b.range_offset) for b in self.beams)
        )
        offsets = table[np.searchsorted((table[1:, 0] + table[:-1, 0]) / 2, elevation)]
        elevation, azimuth = elevation - offsets[..., 1], np.arctan2(y, x) - offsets[..., 2]
        ranges = np.where(ranges > 0, ranges - self.range_offset - offsets[..., 3], ranges)
        level = ranges * np.cos(elevation)
        return np.stack([level * np.cos(azimuth), level * np.sin(azimuth), ranges * np.sin(elevation)], axis=-1)
