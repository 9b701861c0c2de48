"""A scan as rays, to ask of any place what the beams next to it met."""

from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats, Ints
from rigcal.fusion.surface import firing_step, nearest_in_cells, spherical

# A moving LiDAR is taken to stand still while it turns through one of so many sectors.
_SECTORS = 72
# More than the span of any elevations, so that one number sorts by column and then by elevation.
_COLUMN_STRIDE = 4.0
# A return further above or below a place than this says nothing of it.
_WIDEST_GAP = np.radians(5)
# Nearer than this, a return is the housing or a driver's placeholder.
MIN_RANGE = 0.05


@dataclass(frozen=True, eq=False)
class Bracket:
    """The (2, N) elevations and ranges of the returns just below and above N places; NaN where there is none."""

    elevations: Floats
    ranges: Floats


class Beams:
    """``points`` are deskewed, and ``origins`` are where the LiDAR was for each. Both are (N, 3), N > 0."""

    def __init__(self, points: Floats, origins: Floats) -> None:
        rows = np.ascontiguousarray(points.T, np.float32)
        sectors = _sectors(rows)
        counts = np.maximum(np.bincount(sectors, minlength=_SECTORS), 1)
        self._origins = np.array([np.bincount(sectors, axis, _SECTORS) / counts for axis in origins.T], np.float32)
        azimuths, elevations, ranges = self.polar(rows)
        across, up = azimuths + np.pi, elevations - elevations.min()
        self.step = firing_step(across, up)
        samples, _, _ = nearest_in_cells(across, up, 1 / ranges, self.step)
        self.rows = rows.take(samples, axis=1)
        self._ranges = ranges[samples]
        self._keys = self._column_keys(azimuths[samples]) + elevations[samples]

    @property
    def gap(self) -> float:
        """The usual angle from one beam to the next above it."""
        gaps = np.diff(self._keys)
        stacked = gaps[gaps < _WIDEST_GAP]
        return float(np.median(stacked)) if len(stacked) else 0.0

    def polar(self, rows: Floats) -> tuple[Floats, Floats, Floats]:
        """Azimuth, elevation and range of (3, N) places, from where the LiDAR was as it faced each."""
        azimuths, elevations, nearness = spherical(rows - self._origins.take(_sectors(rows), axis=1))
        return azimuths, elevations, 1 / nearness

    def bracket(self, azimuths: Floats, elevations: Floats) -> Bracket:
        columns = self._column_keys(azimuths)
        above = np.searchsorted(self._keys, columns + elevations)
        pair = np.array([above - 1, above])
        found = (self._keys.take(pair, mode="clip") - columns).astype(np.float32)
        known = (np.abs(found - elevations) < _WIDEST_GAP) & (pair >= 0) & (pair < len(self._keys))
        return Bracket(np.where(known, found, np.nan), np.where(known, self._ranges.take(pair, mode="clip"), np.nan))

    def _column_keys(self, azimuths: Floats) -> Floats:
        return _COLUMN_STRIDE * ((azimuths + np.pi) / self.step).astype(np.intp)


def beams_of(points: Floats, origins: Floats) -> Beams | None:
    """None for a scan with no real return."""
    lines = points - origins
    real = np.einsum("ni,ni->n", lines, lines) > MIN_RANGE**2
    return Beams(points[real], origins[real]) if real.any() else None


def _sectors(rows: Floats) -> Ints:
    turns = np.arctan2(rows[1], rows[0]) / (2 * np.pi) + 0.5
    return np.minimum((turns * _SECTORS).astype(np.intp), _SECTORS - 1)
