"""A LiDAR's range for each match that lies on a surface."""

from dataclasses import replace

import numpy as np

from rigcal.arrays import Floats, unit
from rigcal.features.matches import Matches
from rigcal.registration.stereo.pair import Pair

_NEIGHBOURS = 12
MIN_NEIGHBOURS = 2
MAX_ANGLE = np.radians(0.5)
# Neighbours whose disparities differ by more lie across an edge, or on a surface so slanted that a small error in the
# LiDAR's mounting would change the range.
MAX_SPREAD_PX = 1.5


def with_ranges(pair: Pair, matches: Matches, points: Floats) -> Matches:
    """Those matches that get a range from these (N, 3) ``points`` in the first camera's frame."""
    from scipy.spatial import KDTree

    points = points[pair.first.contains(pair.first.project(points))]
    ranges = np.linalg.norm(points, axis=1)
    rays = np.nan_to_num(pair.first.unproject(matches.first))
    nearest = KDTree(unit(points)).query(rays, _NEIGHBOURS, distance_upper_bound=MAX_ANGLE)[1]
    enough = (nearest < len(points)).sum(axis=1) >= MIN_NEIGHBOURS
    inverse_ranges = np.append(1 / ranges, np.nan)[nearest[enough]]
    if not len(inverse_ranges):
        return matches.select(enough)
    spread = (np.nanmax(inverse_ranges, axis=1) - np.nanmin(inverse_ranges, axis=1)) * pair.baseline * pair.first.fx
    ranged = replace(matches.select(enough), ranges=1 / np.nanmedian(inverse_ranges, axis=1))
    return ranged.select(spread < MAX_SPREAD_PX * pair.pixel)
