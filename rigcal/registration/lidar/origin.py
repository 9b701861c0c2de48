"""Where a spinning LiDAR stood, in scans that were moved to another frame.

Each laser sweeps a cone about the spin axis, with its apex at the sensor. So neighbours on a scan line have the same
elevation as seen from there, and from nowhere else.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from rigcal.arrays import Floats, unit
from rigcal.geometry.planes import scattered_picks
from rigcal.verdict import Finding

MAX_PAIRS = 1500
MIN_POINTS = 2000
# A chord lies on a cone if it leaves it by under this share of its own length, or of the range.
_SLOPE_TOLERANCE = 0.01
_ANGLE_TOLERANCE = 2e-5
# The share of the chords that do so about a right origin, at the least.
MIN_SHARE = 0.5
# The median slope about the scan's own origin that needs no search, and the share of it that another must leave.
_PLAINLY_RIGHT = 0.001
MAX_SLOPE_RATIO = 0.3
# Lasers sit a few centimetres from a LiDAR's origin. A nearer apex is that, and no move.
MIN_MOVE = 0.2
# A LiDAR stands among its returns, or at most this many metres outside the box about them.
MAX_OUTSIDE = 10.0
# The lines of 128 beams lie closer together than the points on each. So height counts this many times in a distance.
_ACROSS_LINES = 4
_HEIGHTS = np.arange(-3, 3.01, 0.25)
# The robust loss narrows through these slopes.
_LOSS_SCALES = (0.1, 0.03, 0.01, 0.003)
_NEAREST_SHARE = 0.2
_SECTOR = np.radians(10)
MIN_SECTORS = 7


def find_origin(points: Floats) -> Floats | None:
    """None if the scan's own origin is its apex, or no apex is found, as for a solid-state or a deskewed scan."""
    if len(points) < MIN_POINTS:
        return None
    starts, ends = _chords(points)
    if len(starts) < MAX_PAIRS / 2:
        return None
    lengths = np.linalg.norm(ends - starts, axis=1)

    def residuals(values: Floats) -> Floats:
        axis, first, second = unit((*values[3:], 1)), starts - values[:3], ends - values[:3]
        ranges = np.linalg.norm(first, axis=1)
        rise = np.arcsin(unit(first) @ axis) - np.arcsin(unit(second) @ axis)
        return rise * ranges / (lengths + ranges * _ANGLE_TOLERANCE / _SLOPE_TOLERANCE)

    def share(values: Floats) -> float:
        return float(np.mean(np.abs(residuals(values)) < _SLOPE_TOLERANCE))

    def typical(values: Floats) -> float:
        return float(np.median(np.abs(residuals(values))))

    as_given = typical(np.zeros(5))
    if as_given < _PLAINLY_RIGHT:
        return None
    # Slow to load, and most scans need no search.
    from scipy.optimize import least_squares

    # Returns lie closest together near the sensor.
    centre = starts[lengths < np.quantile(lengths, _NEAREST_SHARE)].mean(axis=0)
    # Seen from far enough away, every chord lies on some cone.
    low, high = np.r_[starts.min(axis=0) - MAX_OUTSIDE, -1, -1], np.r_[starts.max(axis=0) + MAX_OUTSIDE, 1, 1]
    fits = []
    for middle in (centre, np.zeros(3)):
        values = min((np.r_[middle + np.array([0, 0, height]), 0, 0] for height in _HEIGHTS), key=typical)
        values = values.clip(low, high)
        for scale in _LOSS_SCALES:
            values = least_squares(residuals, values, bounds=(low, high), loss="cauchy", f_scale=scale, max_nfev=20).x
        fits.append(values)
    values = min(fits, key=typical)
    if (
        share(values) < MIN_SHARE
        or typical(values) > MAX_SLOPE_RATIO * as_given
        or np.linalg.norm(values[:3]) < MIN_MOVE
    ):
        return None
    # Straight lines lie on the cones of an apex far away. A spinning LiDAR has its returns around it.
    sectors = np.arctan2(*(starts - values[:3]).T[1::-1]) // _SECTOR
    return values[:3] if len(np.unique(sectors)) >= MIN_SECTORS else None


def _chords(points: Floats) -> tuple[Floats, Floats]:
    """Some points, and the neighbour of each on its scan line."""
    picks, stretched = scattered_picks(len(points), MAX_PAIRS), points * (1, 1, _ACROSS_LINES)
    distances, neighbours = KDTree(stretched, balanced_tree=False, compact_nodes=False).query(stretched[picks], 2)
    apart = distances[:, 1] > 0
    return points[picks[apart]], points[neighbours[apart, 1]]


def moved_scans(lidar: str, origin: tuple[float, float, float]) -> Finding:
    written = ", ".join(f"{value:.3f}" for value in np.round(origin, 3) + 0.0)
    message = (
        f"The scans of '{lidar}' were moved to another frame: their rays meet at ({written}) m. That was allowed for, "
        f"and the frame '{lidar}' is that of the points as they are."
    )
    advice = f"To have the sensor's own frame, and right occlusion in `colorize`, give it `origin: [{written}]`."
    return Finding("warning", "scan_origin", message, advice)
