"""Flat patches of about the board's size: a RANSAC plane at every seed, and clusters of seeds that agree."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from rigcal.arrays import Bools, Floats, Ints, unit
from rigcal.geometry.hulls import smallest_rectangle, turn
from rigcal.geometry.planes import fit_planes, grid_cells, group_means, plane_axes, plane_ranges, planes_through
from rigcal.geometry.transform import Transform
from rigcal.targets.in_scans.rating import Clusters, rate_clusters
from rigcal.targets.in_scans.shape import BoardShape
from rigcal.targets.in_scans.sweep import RangeScan

# Lengths as shares of the board's short side. A seed's reach must span the gap between two scan lines.
_VOXEL = 1 / 7
_SEED_SPACING = 0.47
_REACH = 0.85
_FARTHEST = 35
_NEIGHBOURS = 28
_TRIALS = 8
_FLAT_WITHIN = 0.04
MIN_FACING = np.cos(np.radians(75))
# The turn and the offset allowed between two seeds. The loose pair keeps a noisy board whole; the strict one parts a
# board from a wall that it leans on.
_AGREEMENTS = ((np.radians(20), 0.05), (np.radians(7), 0.02))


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
    points = sweep.points[sweep.ranges < _FARTHEST * shape.scale]
    if len(points) < _NEIGHBOURS:
        return
    cells = grid_cells(points, _VOXEL * shape.scale)[1]
    voxels, returns = group_means(points, cells), np.bincount(cells)
    ranges = np.maximum(np.linalg.norm(voxels, axis=1), 1e-6)
    rays = voxels / ranges[:, None]
    seeds = _flat_seeds(voxels, rays, ranges, shape.scale)

    owners, members = _clusters(seeds, shape, len(voxels))
    if not len(owners):
        return
    clusters = Clusters.of(voxels, owners, members)
    ratings = rate_clusters(clusters, rays, ranges, returns, shape)
    taken = np.zeros(len(voxels), bool)
    for cluster in np.argsort(ratings)[: np.isfinite(ratings).sum()]:
        own = members[owners == cluster]
        if taken[own].mean() < 0.8:
            taken[own] = True
            yield _patch(fit_planes(rays[own], ranges[own], np.ones(len(own))), rays[own], ratings[cluster], shape)


def _flat_seeds(voxels: Floats, rays: Floats, ranges: Floats, scale: float) -> _Seeds:
    centres = grid_cells(voxels, _SEED_SPACING * scale)[0]
    tree = KDTree(voxels, balanced_tree=False, compact_nodes=False)
    around = tree.query(voxels[centres], _NEIGHBOURS, distance_upper_bound=_REACH * scale)[1]
    around = around[around[:, 7] < len(voxels)]
    real = around < len(voxels)
    around = np.where(real, around, around[:, :1])
    near_rays, near_ranges = rays[around], ranges[around]

    picks = (np.random.default_rng(0).random((len(around), _TRIALS, 3)) * real.sum(axis=1)[:, None, None]).astype(int)
    rows = np.arange(len(around))
    trials = planes_through(voxels[around[rows[:, None, None], picks]]).astype(np.float32)
    # To first order, a range is off by this much; single precision halves the time.
    errors = trials @ voxels.astype(np.float32)[around].transpose(0, 2, 1) - 1
    errors *= near_ranges.astype(np.float32)[:, None]
    costs = np.minimum(errors * errors, np.float32(_FLAT_WITHIN**2)) @ real[..., None].astype(np.float32)
    planes = trials[rows, costs[..., 0].argmin(axis=1)].astype(float)
    for refits_left in (2, 1, 0):
        residuals = ((near_rays @ planes[..., None])[..., 0] * near_ranges - 1) * near_ranges
        on_plane = real & (np.abs(residuals) < 1.25 * _FLAT_WITHIN)
        if refits_left:
            planes = fit_planes(near_rays, near_ranges, on_plane.astype(float))

    normals, counts = unit(planes), on_plane.sum(axis=1)
    facing = np.einsum("ni,ni->n", normals, near_rays[:, 0])
    flat = (counts >= np.maximum(7, 0.55 * real.sum(axis=1))) & (facing > MIN_FACING)
    places = (on_plane[flat, None] @ voxels[around[flat]])[:, 0] / counts[flat, None]
    return _Seeds(places, normals[flat], around[flat], on_plane[flat])


def _clusters(seeds: _Seeds, shape: BoardShape, voxel_count: int) -> tuple[Ints, Ints]:
    """Pairs of a cluster's number and a voxel of it, for the clusters of seeds that are not far too large."""
    count = len(seeds.places)
    if not count:
        return np.zeros(0, int), np.zeros(0, int)
    first, second = KDTree(seeds.places).query_pairs(_REACH * shape.scale, output_type="ndarray").T
    between, normals = seeds.places[second] - seeds.places[first], (seeds.normals[first], seeds.normals[second])
    cosines = np.einsum("ni,ni->n", *normals)
    offsets = np.maximum(*(np.abs(np.einsum("ni,ni->n", normal, between)) for normal in normals))
    pairs, looser_sizes = [], np.zeros(count)
    for level, (angle, offset) in enumerate(_AGREEMENTS):
        agree = (cosines > np.cos(angle)) & (offsets < offset)
        links = sparse.coo_array((np.ones(agree.sum()), (first[agree], second[agree])), shape=(count, count))
        labels = connected_components(links, directed=False)[1].astype(np.int64)
        spread = group_means((seeds.places - group_means(seeds.places, labels)[labels]) ** 2, labels).sum(axis=1)
        # A rectangle's mean square radius is a twelfth of its diagonal's square.
        small = 12 * spread[labels] < 1.8**2 * (shape.greatest @ shape.greatest)
        sizes = np.bincount(labels)[labels]
        chosen = small & (sizes >= 2 + level) & (sizes != looser_sizes)
        keys = (level * count + labels[chosen, None]) * voxel_count + seeds.voxels[chosen]
        pairs.append(keys[seeds.on_plane[chosen]])
        looser_sizes = sizes
    keys = np.sort(np.concatenate(pairs))
    owners, members = np.divmod(keys[np.diff(keys, prepend=-1) > 0], voxel_count)
    return np.unique(owners, return_inverse=True)[1], members


def _patch(plane: Floats, rays: Floats, cost: float, shape: BoardShape) -> Patch:
    axes = plane_axes(unit(plane))
    centre, angle, half = smallest_rectangle((rays * plane_ranges(plane, rays)[:, None]) @ axes[:, :2])
    origin = axes @ [*centre, 1 / np.linalg.norm(plane)]
    axes[:, :2] = axes[:, :2] @ turn(angle)
    return Patch(Transform.from_parts(axes, origin), half + _VOXEL * shape.scale / 2, cost)
