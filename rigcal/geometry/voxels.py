"""The voxel grid, in two dimensions or three."""

import numpy as np

from rigcal.arrays import Floats, Ints

# A key holds each axis in this many bits, so cells are told apart across two million of them.
_AXIS_BITS = 21


def voxel_keys(points: Floats, size: float) -> Ints:
    """One integer for each point of (..., 2) or (..., 3), the same for all points of a voxel."""
    cells = np.floor(points / size).astype(np.int64)
    keys = cells[..., 0]
    for axis in range(1, cells.shape[-1]):
        keys = (keys << _AXIS_BITS) + cells[..., axis]
    return keys


def one_per_voxel(points: Floats, size: float) -> Ints:
    """The index of the first point in each occupied voxel. Unlike a centroid, it keeps its own time."""
    order, starts = _sorted_by_voxel(points, size)
    return np.minimum.reduceat(order, starts)


def voxel_numbers(points: Floats, size: float) -> Ints:
    """Each point's voxel. The occupied ones are numbered from zero, in the order of ``one_per_voxel``."""
    order, starts = _sorted_by_voxel(points, size)
    numbers = np.empty(len(order), np.intp)
    numbers[order] = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(order)))
    return numbers


def _sorted_by_voxel(points: Floats, size: float) -> tuple[Ints, Ints]:
    """The order that puts each voxel's points together, and where in it each voxel starts."""
    keys = voxel_keys(points, size)
    order = np.argsort(keys)
    ordered = keys[order]
    opens = np.ones(len(keys), bool)
    opens[1:] = ordered[1:] != ordered[:-1]
    return order, np.flatnonzero(opens)
