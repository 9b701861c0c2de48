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
from rigcal.targets.in_scans.shape import Shape
from rigcal.targets.in_scans.sweep import Sweep

# Lengths as shares of the board's short side. A seed's reach must span the gap between two scan lines.
_VOXEL, _SEED_SPACING, _REACH, _FARTHEST = 1 / 7, 0.4, 0.8, 35
_NEIGHBOURS, _TRIALS = 28, 8
_FLAT_WITHIN = 0.04
_LEAST_FACING = np.cos(np.radians(75))
# The turn and the offset allowed between two seeds. The loose pair keeps a noisy board whole; the strict one parts a
# board from a wall that it leans on.
_AGREEMENTS = ((np.radians(20), 0.05), (np.radians(7), 0.02))


@dataclass(frozen=True, eq=False)
class Patch:
    """A rectangle around a flat cluster; z points away from the LiDAR."""

    lidar_from_patch: Transform
    half: Floats


@dataclass(frozen=True, eq=False)
class _Seeds:
    """Each seed's place, its plane's normal, and the voxels around it with a mask of those on that plane."""

    places: Floats
    normals: Floats
    voxels: Ints
    on_plane: Bools


def find_patches(sweep: Sweep, shape: Shape, count: int) -> list[Patch]:
    """The ``count`` patches that look most like a board which stands clear of what is around it."""
    points = sweep.points[sweep.ranges < _FARTHEST * shape.scale]
    if len(points) < _NEIGHBOURS:
        return []
    cells = grid_cells(points, _VOXEL * shape.scale)[1]
    voxels, returns = group_means(points, cells), np.bincount(cells)
    ranges = np.maximum(np.linalg.norm(voxels, axis=1), 1e-6)
    rays = voxels / ranges[:, None]
    seeds = _flat_seeds(voxels, rays, ranges, shape.scale)

    rated = []
    for members in _clusters(seeds, shape):
        plane = fit_planes(rays[members], ranges[members], np.ones(len(members)))
        rated.append((_unlikeness(plane, members, rays, ranges, returns, shape), plane, members))
    patches, taken = [], np.zeros(len(voxels), bool)
    for unlikeness, plane, members in sorted(rated, key=lambda entry: entry[0]):
        if np.isfinite(unlikeness) and len(patches) < count and taken[members].mean() < 0.8:
            taken[members] = True
            patches.append(_patch(plane, rays[members], shape))
    return patches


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
        misses = ((near_rays @ planes[..., None])[..., 0] * near_ranges - 1) * near_ranges
        on_plane = real & (np.abs(misses) < 1.25 * _FLAT_WITHIN)
        if refits_left:
            planes = fit_planes(near_rays, near_ranges, on_plane.astype(float))

    normals, counts = unit(planes), on_plane.sum(axis=1)
    facing = np.einsum("ni,ni->n", normals, near_rays[:, 0])
    flat = (counts >= np.maximum(7, 0.55 * real.sum(axis=1))) & (facing > _LEAST_FACING)
    places = (on_plane[flat, None] @ voxels[around[flat]])[:, 0] / counts[flat, None]
    return _Seeds(places, normals[flat], around[flat], on_plane[flat])


def _clusters(seeds: _Seeds, shape: Shape) -> Iterator[Ints]:
    """The voxels of each cluster of seeds that is not far larger than the board."""
    count = len(seeds.places)
    if not count:
        return
    first, second = KDTree(seeds.places).query_pairs(_REACH * shape.scale, output_type="ndarray").T
    between = seeds.places[second] - seeds.places[first]
    cosines = np.einsum("ni,ni->n", seeds.normals[first], seeds.normals[second])
    offsets = np.maximum(*(np.abs(np.einsum("ni,ni->n", seeds.normals[end], between)) for end in (first, second)))
    seen = set()
    for level, (angle, offset) in enumerate(_AGREEMENTS):
        agree = (cosines > np.cos(angle)) & (offsets < offset)
        links = sparse.coo_array((np.ones(agree.sum(), bool), (first[agree], second[agree])), shape=(count, count))
        labels = connected_components(links, directed=False)[1]
        spread = group_means((seeds.places - group_means(seeds.places, labels)[labels]) ** 2, labels).sum(axis=1)
        # A rectangle's mean square radius is a twelfth of its diagonal's square.
        small = 12 * spread < 1.8**2 * (shape.greatest @ shape.greatest)
        sizes = np.bincount(labels)
        for label in np.flatnonzero(small & (sizes >= 2 + level)):
            inside = np.flatnonzero(labels == label)
            if (inside[0], len(inside)) not in seen:
                seen.add((inside[0], len(inside)))
                yield np.unique(seeds.voxels[inside][seeds.on_plane[inside]])


def _unlikeness(plane: Floats, members: Ints, rays: Floats, ranges: Floats, returns: Ints, shape: Shape) -> float:
    """A quick rating, from the cluster's moments and from what the rays through and around it hit."""
    hits = rays[members] * plane_ranges(plane, rays[members])[:, None]
    centre = hits.mean(axis=0)
    variances, axes = np.linalg.eigh((hits - centre).T @ (hits - centre) / len(hits))
    size = np.sqrt(12 * np.maximum(variances[1:], 0))
    if size[0] < 0.25 * shape.least.min() or size[1] < 0.45 * shape.least.max():
        return np.inf
    distance = np.linalg.norm(centre)
    near = np.flatnonzero(rays @ centre > distance * np.cos(np.arctan(1.2 * size[1] / distance)))
    expected = plane_ranges(plane, rays[near])
    radii = np.linalg.norm((rays[near] * expected[:, None] - centre) @ (axes[:, 1:] / (size / 2)), axis=1)
    depths, weights = ranges[near] - expected, returns[near]
    inner, outer = weights * (radii < 0.9), weights * ((radii > 1.3) & (radii < 1.9))
    hollow = inner @ (np.abs(depths) > 2 * _FLAT_WITHIN) / max(inner.sum(), 1)
    hollow -= np.pi * (shape.holes[:, 2] ** 2).sum() / shape.usual.prod()
    # Where rays around it return nothing, it stands against the sky.
    hemmed_in = outer @ (depths < _FLAT_WITHIN) / max(outer.sum(), inner.sum(), 1)
    return float(min(shape.size_error(size), shape.size_error(size[::-1])) + 2 * max(hollow, 0) + 2 * hemmed_in)


def _patch(plane: Floats, rays: Floats, shape: Shape) -> Patch:
    axes = plane_axes(unit(plane))
    centre, angle, half = smallest_rectangle((rays * plane_ranges(plane, rays)[:, None]) @ axes[:, :2])
    origin = axes @ [*centre, 1 / np.linalg.norm(plane)]
    axes[:, :2] = axes[:, :2] @ turn(angle)
    return Patch(Transform.from_parts(axes, origin), half + _VOXEL * shape.scale / 2)
