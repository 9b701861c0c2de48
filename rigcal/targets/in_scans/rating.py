"""A quick rating of all flat clusters at once, so that only the likely ones get a template."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats, Ints
from rigcal.geometry.planes import group_means
from rigcal.targets.in_scans.shape import BoardShape

_ON_PLANE = 0.05
# In half sides from the centre. A rectangle's corners lie at 1.41.
_BODY = 1.35
_CORE = 0.9
_SURROUND = (1.3, 1.9)


@dataclass(frozen=True, eq=False)
class Clusters:
    """The rectangle with each cluster's moments. ``axes`` has the normal, the short side and the long side."""

    centres: Floats
    axes: Floats
    sizes: Floats

    @classmethod
    def of(cls, voxels: Floats, owners: Ints, members: Ints) -> Clusters:
        for trims_left in (3, 2, 1, 0):
            centres = group_means(voxels[members], owners)
            arms = voxels[members] - centres[owners]
            moments = group_means((arms[:, :, None] * arms[:, None]).reshape(-1, 9), owners)
            variances, axes = np.linalg.eigh(moments.reshape(-1, 3, 3))
            clusters = cls(centres, axes, np.sqrt(12 * np.maximum(variances[:, 1:], 1e-8)))
            if trims_left:
                # A stand or an arm sticks far out, and would swell the moments.
                body = clusters.radii(arms, owners) < _BODY
                owners, members = owners[body], members[body]
        return clusters

    def radii(self, arms: Floats, owners: Ints) -> Floats:
        scaled = np.einsum("ni,nij->nj", arms, (2 * self.axes[..., 1:] / self.sizes[:, None])[owners])
        return np.hypot(scaled[:, 0], scaled[:, 1])


def rate_clusters(clusters: Clusters, rays: Floats, ranges: Floats, returns: Ints, shape: BoardShape) -> Floats:
    """Zero for a solid cluster of the board's size that stands clear; infinite for one far too small.

    ``rays`` and ``ranges`` are those of all voxels, and ``returns`` counts the returns in each.
    """
    sizes, centres, normals = clusters.sizes, clusters.centres, clusters.axes[..., 0]
    offsets = np.einsum("ni,ni->n", normals, centres)
    fit = (sizes[:, 0] > 0.25 * shape.least.min()) & (sizes[:, 1] > 0.45 * shape.least.max()) & (np.abs(offsets) > 1e-3)
    if not fit.any():
        return np.full(len(sizes), np.inf)
    squares = np.einsum("ni,ni->n", centres, centres)
    cones, rows = squares / np.sqrt(squares + sizes[:, 1] ** 2), np.ascontiguousarray(rays.T)
    in_cones = [np.flatnonzero(centres[cluster] @ rows > cones[cluster]) for cluster in np.flatnonzero(fit)]
    owners, near = np.repeat(np.flatnonzero(fit), [len(cone) for cone in in_cones]), np.concatenate(in_cones)

    near_rays = rays.take(near, axis=0)
    slopes = np.einsum("ni,ni->n", near_rays, normals.take(owners, axis=0)) / offsets[owners]
    expected = 1 / np.maximum(slopes, 1e-9)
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
