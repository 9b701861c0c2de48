"""The voxel grid, in two dimensions or three."""

import numpy as np
import small_gicp

from rigcal.arrays import Bools, Floats, Ints

# A key holds each axis in this many bits, so cells are told apart across two million of them.
_AXIS_BITS = 21


def voxel_keys(points: Floats, size: float) -> Ints:
    """One integer for each point of (..., 2) or (..., 3), the same for all points of a voxel."""
    keys = np.zeros(points.shape[:-1], np.int64)
    for axis in range(points.shape[-1]):
        keys <<= _AXIS_BITS
        keys += np.floor(points[..., axis] / size).astype(np.int64)
    return keys


def one_per_voxel(points: Floats, size: float) -> Ints:
    """The index of the first point in each occupied voxel. Unlike a centroid, it keeps its own time."""
    keys = voxel_keys(points, size)
    runs = np.flatnonzero(_opens_run(keys))
    order = runs[np.argsort(keys[runs], kind="stable")]
    return order[_opens_run(keys[order])]


def voxel_numbers(points: Floats, size: float) -> Ints:
    """Each point's voxel. The occupied ones are numbered from zero, in the order of ``one_per_voxel``."""
    keys = voxel_keys(points, size)
    order = np.argsort(keys, kind="stable")
    numbers = np.empty(len(order), np.intp)
    numbers[order] = np.cumsum(_opens_run(keys[order])) - 1
    return numbers


def voxel_centroids(points: Floats, size: float) -> Floats:
    """On the same grid, by small_gicp (Koide, JOSS 2024), which takes half the time that numpy does."""
    return np.ascontiguousarray(small_gicp.voxelgrid_sampling(np.asarray(points, dtype=float), size).points()[:, :3])


def _opens_run(keys: Ints) -> Bools:
    """Which keys differ from the one before. A scan's neighbours mostly share a voxel, and need no sorting."""
    opens = np.ones(len(keys), bool)
    opens[1:] = keys[1:] != keys[:-1]
    return opens
