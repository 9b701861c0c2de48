"""The flat places in a scan, and the large planes that they make up."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from rigcal.arrays import Bools, Floats, Ints
from rigcal.geometry.planes import group_means, principal_axes, scattered_picks
from rigcal.geometry.voxels import voxel_numbers

# Where the neighbours lie along one scan line, the next grid is tried, which reaches across to the next line.
_GRIDS = (0.15, 0.4, 1.0)
_NEIGHBOURS = 14
_THICKEST = 0.08
# Nearer returns are the vehicle itself.
_NEAREST = 0.5
_ON_PLANE = 0.07
_ALIGNED = np.cos(np.radians(15))
# Neighbours span a plane if they are this wide for their length, and it is seen at this cosine. It is flat if they are
# no thicker than this for their width.
MIN_WIDTH_SHARE = 0.25
MIN_FACING = 0.04
MAX_THICKNESS_SHARE = 0.4
# Each large plane is chosen among so many places' own, by the votes of so many.
_TRIALS = 150
_VOTERS = 1500


@dataclass(frozen=True, eq=False)
class Surfaces:
    """A scan thinned to ``points``, with unit normals that face the LiDAR where it is ``flat``.

    ``returns`` are the points that went in, and ``cells`` says which thinned point stands for each.
    """

    points: Floats
    normals: Floats
    thickness: Floats
    flat: Bools
    returns: Floats
    cells: Ints

    @classmethod
    def of(cls, returns: Floats, farthest: float) -> Surfaces:
        returns = np.asarray(returns, dtype=float).reshape(-1, 3)
        ranges = np.linalg.norm(returns, axis=1)
        returns = returns[(ranges > _NEAREST) & (ranges < farthest)]
        cells = voxel_numbers(returns, _GRIDS[0])
        points = group_means(returns, cells)
        normals, thickness, flat = np.zeros_like(points), np.zeros(len(points)), np.zeros(len(points), bool)
        pending = np.arange(len(points))
        for side in _GRIDS:
            grid = group_means(points, voxel_numbers(points, side))
            if len(grid) < _NEIGHBOURS or not len(pending):
                break
            around = grid[KDTree(grid).query(points[pending], _NEIGHBOURS)[1]]
            centres, spreads, axes = principal_axes(around)
            normal = axes[..., 0]
            offsets = np.einsum("ni,ni->n", normal, centres)
            # One scan line over any scene lies in a plane through the LiDAR.
            is_facing = np.abs(offsets) > MIN_FACING * np.linalg.norm(centres, axis=1)
            spans = is_facing & (spreads[:, 1] > MIN_WIDTH_SHARE * spreads[:, 2])
            flat[pending] = spans & (spreads[:, 0] < np.minimum(_THICKEST, MAX_THICKNESS_SHARE * spreads[:, 1]))
            normals[pending], thickness[pending] = -np.sign(offsets)[:, None] * normal, spreads[:, 0]
            pending = pending[~spans]
        return cls(points, normals, thickness, flat, returns, cells)

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.points)


@dataclass(frozen=True, eq=False)
class LargePlane:
    """``normal`` faces the LiDAR, which is ``distance`` from the plane. ``members`` index the surfaces' points."""

    normal: Floats
    distance: float
    members: Ints

    def heights(self, points: Floats) -> Floats:
        return points @ self.normal + self.distance


def large_planes(surfaces: Surfaces, most: int = 12, fewest_members: int = 50) -> list[LargePlane]:
    """RANSAC, in which each flat place proposes its own plane. The largest comes first."""
    planes: list[LargePlane] = []
    free = np.flatnonzero(surfaces.flat)
    while len(free) >= fewest_members and len(planes) < most:
        points, normals = surfaces.points[free], surfaces.normals[free]
        trials, voters = scattered_picks(len(free), _TRIALS), scattered_picks(len(free), _VOTERS)
        offsets = np.einsum("ni,ni->n", normals[trials], points[trials])
        near = np.abs(points[voters] @ normals[trials].T - offsets) < _ON_PLANE
        best = trials[np.argmax((near & (normals[voters] @ normals[trials].T > _ALIGNED)).sum(axis=0))]
        normal, centre, on = normals[best], points[best], np.zeros(len(free), bool)
        for _ in range(4):
            on = (np.abs((points - centre) @ normal) < _ON_PLANE) & (normals @ normal > _ALIGNED)
            if on.sum() < 3:
                return planes
            centre, _, axes = principal_axes(points[on])
            normal = -np.sign(axes[:, 0] @ centre) * axes[:, 0]
        if on.sum() < fewest_members:
            break
        planes.append(LargePlane(normal, float(-normal @ centre), free[on]))
        free = free[~on]
    return planes
