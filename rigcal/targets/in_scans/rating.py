"""A quick rating of all flat clusters at once, so that only the likely ones get a template."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats, Ints
from rigcal.geometry.planes import principal_axes_by_group
from rigcal.targets.in_scans.shape import BoardShape

_ON_PLANE = 0.05
# In metres, so that a cluster on one line still has a size to divide by.
MIN_SPREAD = 1e-4
# So many pairs of a cluster and a ray are tested at once, which keeps them in the processor's cache.
_PAIRS_AT_ONCE = 100_000
# In half sides from the centre. A rectangle's corners lie at 1.41.
_BODY = 1.35
_CORE = 0.9
_SURROUND = (1.3, 1.9)
# The least short and long side of a cluster, as shares of the board's.
MIN_SHORT_SIDE = 0.25
MIN_LONG_SIDE = 0.45


@dataclass(frozen=True, eq=False)
class Clusters:
    """The rectangle with each cluster's moments. ``axes`` has the normal, the short side and the long side."""

    centres: Floats
    axes: Floats
    sizes: Floats

    @classmethod
    def of(cls, voxels: Floats, owners: Ints, members: Ints) -> Clusters:
        points = voxels.take(members, axis=0)
        for trims_left in (3, 2, 1, 0):
            centres, spreads, axes = principal_axes_by_group(points, owners)
            clusters = cls(centres, axes, np.sqrt(12) * np.maximum(spreads[:, 1:], MIN_SPREAD))
            if trims_left:
                # A stand or an arm sticks far out, and would swell the moments.
                body = clusters.radii(points - centres.take(owners, axis=0), owners) < _BODY
                owners, points = owners[body], points.compress(body, axis=0)
        return clusters

    def radii(self, arms: Floats, owners: Ints) -> Floats:
        short, long = (2 * self.axes[..., side + 1] / self.sizes[:, side, None] for side in range(2))
        across, along = (np.einsum("ni,ni->n", arms, axis.take(owners, axis=0)) for axis in (short, long))
        return np.sqrt(across * across + along * along)


def rate_clusters(clusters: Clusters, rays: Floats, ranges: Floats, returns: Ints, shape: BoardShape) -> Floats:
    """Zero for a solid cluster of the board's size that stands clear; infinite for one far too small.

    ``rays`` and ``ranges`` are those of all voxels, and ``returns`` counts the returns in each.
    """
    sizes, centres, normals = clusters.sizes, clusters.centres, clusters.axes[..., 0]
    offsets = np.einsum("ni,ni->n", normals, centres)
    is_large = (sizes[:, 0] > MIN_SHORT_SIDE * shape.least.min()) & (sizes[:, 1] > MIN_LONG_SIDE * shape.least.max())
    fit = is_large & (np.abs(offsets) > 1e-3)
    if not fit.any():
        return np.full(len(sizes), np.inf)
    squares = np.einsum("ni,ni->n", centres, centres)
    cones = squares / np.sqrt(squares + sizes[:, 1] ** 2)
    owners, near = _in_cones(centres[fit] / cones[fit, None], rays)
    owners = np.flatnonzero(fit)[owners]

    near_rays = rays.take(near, axis=0)
    inverse_ranges = np.einsum("ni,ni->n", near_rays, normals.take(owners, axis=0)) / offsets[owners]
    expected = 1 / np.maximum(inverse_ranges, 1e-9)
    radii = clusters.radii(near_rays * expected[:, None] - centres.take(owners, axis=0), owners)
    depths, weights = ranges[near] - expected, returns[near]
    core, surround = radii < _CORE, (radii > _SURROUND[0]) & (radii < _SURROUND[1])
    in_core, off_plane, around, not_behind = (
        np.bincount(owners, weights * which, len(sizes))
        for which in (core, core & (np.abs(depths) > 1.6 * _ON_PLANE), surround, surround & (depths < _ON_PLANE))
    )
    hollow = off_plane / np.maximum(in_core, 1) - np.pi * (shape.holes[:, 2] ** 2).sum() / shape.usual.prod()
    # Where the rays around it return nothing, it stands against the sky.
    hemmed_in = not_behind / np.maximum(np.maximum(around, in_core), 1)
    wrong_size = np.minimum(shape.size_error(sizes), shape.size_error(sizes[:, ::-1]))
    return np.where(fit, wrong_size + 2 * np.maximum(hollow, 0) + 2 * hemmed_in, np.inf)


def _in_cones(axes: Floats, rays: Floats) -> tuple[Ints, Ints]:
    """Pairs of a cone and a ray within it. A cone's axis is one over the cosine of its half angle long."""
    rows, axes, step = (
        np.ascontiguousarray(rays.T, np.float32),
        axes.astype(np.float32),
        _PAIRS_AT_ONCE // len(rays) + 1,
    )
    pairs = [np.flatnonzero(axes[at : at + step] @ rows > 1) + at * len(rays) for at in range(0, len(axes), step)]
    return np.divmod(np.concatenate(pairs), len(rays))
