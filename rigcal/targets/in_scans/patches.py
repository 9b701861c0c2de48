"""Flat patches of about the board's size: a RANSAC plane at every seed, and clusters of seeds that agree."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from rigcal.arrays import Bools, Floats, Ints, unit
from rigcal.geometry.hulls import planar_rotation, smallest_rectangle
from rigcal.geometry.planes import (
    group_means,
    plane_axes,
    plane_moments,
    plane_ranges,
    planes_from_moments,
    planes_through,
)
from rigcal.geometry.transform import Transform
from rigcal.geometry.voxels import one_per_voxel, voxel_numbers
from rigcal.targets.in_scans.rating import Clusters, rate_clusters
from rigcal.targets.in_scans.shape import BoardShape
from rigcal.targets.in_scans.sweep import RangeScan

# Lengths as shares of the board's short side. A seed's reach must span the gap between two scan lines.
_VOXEL = 1 / 7
_SEED_SPACING = 0.47
_NEIGHBOUR_DISTANCE = 0.85
_FARTHEST = 35
_NEIGHBOURS = 28
MIN_NEIGHBOURS = 8
_TRIALS = 8
_REFITS = 2
_FLAT_WITHIN = 0.04
MIN_FACING = np.cos(np.radians(75))
# The turn and the offset allowed between two seeds. The loose pair keeps a noisy board whole; the strict one parts a
# board from a wall that it leans on.
_AGREEMENTS = ((np.radians(20), 0.05), (np.radians(7), 0.02))
# A seed is flat if this share of its neighbours lie on its plane.
MIN_FLAT_SHARE = 0.55
# A cluster is dropped if its diagonal is this many times the board's, or better ones took this share of it.
MAX_DIAGONALS = 1.8
MAX_TAKEN = 0.8


@dataclass(frozen=True, eq=False)
class Patch:
    """A rectangle around a flat cluster; z points away from the LiDAR."""

    lidar_from_patch: Transform
    half: Floats
    cost: float


@dataclass(frozen=True, eq=False)
class _Seeds:
    """Each seed's place, its plane's normal, and the voxels around it with a mask of those on that plane."""

    places: Floats
    normals: Floats
    voxels: Ints
    on_plane: Bools


def find_patches(sweep: RangeScan, shape: BoardShape) -> Iterator[Patch]:
    """Those that look most like a board come first."""
    points = sweep.points.compress(sweep.ranges < _FARTHEST * shape.scale, axis=0)
    if len(points) < _NEIGHBOURS:
        return
    cells = voxel_numbers(points, _VOXEL * shape.scale)
    voxels, returns = group_means(points, cells), np.bincount(cells)
    ranges = np.maximum(np.linalg.norm(voxels, axis=1), 1e-6)
    rays = voxels / ranges[:, None]
    moments = plane_moments(rays, ranges)
    seeds = _flat_seeds(voxels, ranges, moments, shape.scale)

    owners, members = _clusters(seeds, shape, len(voxels))
    if not len(owners):
        return
    clusters = Clusters.of(voxels, owners, members)
    ratings = rate_clusters(clusters, rays, ranges, returns, shape)
    taken = np.zeros(len(voxels), bool)
    for cluster in np.argsort(ratings)[: np.isfinite(ratings).sum()]:
        in_cluster = members[owners == cluster]
        if taken[in_cluster].mean() < MAX_TAKEN:
            taken[in_cluster] = True
            yield _patch(
                planes_from_moments(moments[in_cluster].sum(axis=0)), rays[in_cluster], ratings[cluster], shape
            )


def _flat_seeds(voxels: Floats, ranges: Floats, moments: Floats, scale: float) -> _Seeds:
    around = _neighbourhoods(voxels, scale)
    real = around < len(voxels)
    # With a plane w, (w, 1) @ (range point, -range) is the error of that range, to first order. Single precision halves
    # the time, and a missing neighbour gets a row of zeros.
    rows = np.zeros((len(voxels) + 1, 4), np.float32)
    rows[:-1, :3], rows[:-1, 3] = voxels * ranges[:, None], -ranges
    near = rows.take(around, axis=0)

    def errors(planes: Floats) -> Floats:
        """(seeds, neighbours, K), of (seeds, K, 3) planes."""
        columns = np.ones((len(planes), 4, planes.shape[1]), np.float32)
        columns[:, :3] = planes.transpose(0, 2, 1)
        return near @ columns

    def lie_on(planes: Floats) -> Bools:
        return real & (np.abs(errors(planes[:, None])[..., 0]) < 1.25 * _FLAT_WITHIN)

    def sums(values: Floats, chosen: Bools) -> Floats:
        """Of each seed's chosen voxels."""
        starts = np.arange(len(around) + 1) * _NEIGHBOURS
        picking = sparse.csr_array((chosen.ravel().astype(float), around.ravel(), starts), (len(around), len(rows)))
        return picking @ np.vstack([values, np.zeros_like(values[0])])

    seeds, neighbours = np.arange(len(around)), real.sum(axis=1)
    draws = np.random.default_rng(0).random((len(around), 3 * _TRIALS))
    picks = around.take((draws * neighbours[:, None]).astype(int) + _NEIGHBOURS * seeds[:, None])
    trials = planes_through(voxels.take(picks.reshape(-1, _TRIALS, 3), axis=0))
    squares = errors(trials)
    np.minimum(np.square(squares, out=squares), np.float32(_FLAT_WITHIN**2), out=squares)
    planes = trials[seeds, (np.ones(_NEIGHBOURS, np.float32) @ squares).argmin(axis=1)]
    for _ in range(_REFITS):
        planes = planes_from_moments(sums(moments, lie_on(planes)))

    on_plane = lie_on(planes)
    normals, counts = unit(planes), on_plane.sum(axis=1)
    facing = np.einsum("ni,ni->n", normals, voxels[around[:, 0]]) / ranges[around[:, 0]]
    flat = (counts >= np.maximum(MIN_NEIGHBOURS - 1, MIN_FLAT_SHARE * neighbours)) & (facing > MIN_FACING)
    return _Seeds(sums(voxels, on_plane)[flat] / counts[flat, None], normals[flat], around[flat], on_plane[flat])


def _neighbourhoods(voxels: Floats, scale: float) -> Ints:
    """The voxels around each seed, its own first. In a sparse place, the count of voxels fills up the row."""
    centres = one_per_voxel(voxels, _SEED_SPACING * scale)
    tree = KDTree(voxels, _NEIGHBOURS, balanced_tree=False, compact_nodes=False)
    around = tree.query(voxels[centres], _NEIGHBOURS, distance_upper_bound=_NEIGHBOUR_DISTANCE * scale)[1]
    return around[around[:, MIN_NEIGHBOURS - 1] < len(voxels)]


def _clusters(seeds: _Seeds, shape: BoardShape, voxel_count: int) -> tuple[Ints, Ints]:
    """Pairs of a cluster's number and a voxel of it, for the clusters of seeds that are not far too large."""
    count = len(seeds.places)
    if not count:
        return np.zeros(0, int), np.zeros(0, int)
    first, second = (
        KDTree(seeds.places, balanced_tree=False)
        .query_pairs(_NEIGHBOUR_DISTANCE * shape.scale, output_type="ndarray")
        .T
    )
    between = seeds.places.take(second, axis=0) - seeds.places.take(first, axis=0)
    normals = seeds.normals.take(first, axis=0), seeds.normals.take(second, axis=0)
    cosines = np.einsum("ni,ni->n", *normals)
    offsets = np.maximum(*(np.abs(np.einsum("ni,ni->n", normal, between)) for normal in normals))
    places_and_squares = np.column_stack([seeds.places, np.einsum("ni,ni->n", seeds.places, seeds.places)])
    pairs, looser_sizes = [], np.zeros(count, int)
    for level, (angle, offset) in enumerate(_AGREEMENTS):
        agree = (cosines > np.cos(angle)) & (offsets < offset)
        labels = _components(first[agree], second[agree], count)
        means = group_means(places_and_squares, labels)
        spread = means[:, 3] - np.einsum("ni,ni->n", means[:, :3], means[:, :3])
        # A rectangle's mean square radius is a twelfth of its diagonal's square.
        small = 12 * spread[labels] < MAX_DIAGONALS**2 * (shape.greatest @ shape.greatest)
        sizes = np.bincount(labels)[labels]
        chosen = small & (sizes >= 2 + level) & (sizes != looser_sizes)
        keys = (level * count + labels[chosen, None]) * voxel_count + seeds.voxels[chosen]
        pairs.append(keys[seeds.on_plane[chosen]])
        looser_sizes = sizes
    keys = np.sort(np.concatenate(pairs))
    owners, members = np.divmod(keys[np.diff(keys, prepend=-1) > 0], voxel_count)
    return np.cumsum(np.diff(owners, prepend=-1) > 0) - 1, members


def _components(first: Ints, second: Ints, count: int) -> Ints:
    """For each of ``count`` nodes, the lowest node that these links join it to. Trees hook on, and are flattened."""
    labels = np.arange(count)
    while len(first):
        np.minimum.at(labels, np.maximum(first, second), np.minimum(first, second))
        while ((lower := labels[labels]) != labels).any():
            labels = lower
        first, second = labels[first], labels[second]
        apart = first != second
        first, second = first[apart], second[apart]
    return labels


def _patch(plane: Floats, rays: Floats, cost: float, shape: BoardShape) -> Patch:
    axes = plane_axes(unit(plane))
    centre, angle, half = smallest_rectangle((rays * plane_ranges(plane, rays)[:, None]) @ axes[:, :2])
    origin = axes @ [*centre, 1 / np.linalg.norm(plane)]
    axes[:, :2] = axes[:, :2] @ planar_rotation(angle)
    return Patch(Transform.from_parts(axes, origin), half + _VOXEL * shape.scale / 2, cost)
