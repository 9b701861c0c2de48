"""A map's surface normals, and its colours as a blend of all that the images show of it."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import small_gicp

from rigcal.arrays import Floats
from rigcal.fusion.clouds import Cloud
from rigcal.fusion.colour_samples import ColourSamples
from rigcal.fusion.exposure import Exposure, is_clipped
from rigcal.geometry.planes import group_means
from rigcal.geometry.voxels import voxel_keys, voxel_numbers

# Normals are fitted to the centroids of so many neighbouring cells, of this many metres.
_NORMAL_CELL = 0.4
_NORMAL_NEIGHBOURS = 16
# A clipped level is only a bound, so any view that is not clipped should outweigh it.
_CLIPPED_WEIGHT = 0.01


def surface_normals(cloud: Cloud) -> Floats:
    """Unit normals, on the side from which each point was measured."""
    points = cloud.scan.points
    cell_of = voxel_numbers(points, _NORMAL_CELL)
    sparse = small_gicp.PointCloud(group_means(points - points[0], cell_of))
    small_gicp.estimate_normals(sparse, num_neighbors=_NORMAL_NEIGHBOURS)
    normals = sparse.normals()[:, :3].astype(np.float32)[cell_of]
    return np.where(np.einsum("ni,ni->n", normals, cloud.beams)[:, None] > 0, -normals, normals)


def blended(cloud: Cloud, voxel: float, images: Iterable[tuple[ColourSamples, Exposure]]) -> Cloud:
    """A thinned cloud, with each point's weighted mean colour over the images that see it."""
    keys = voxel_keys(cloud.scan.points, voxel)
    sums, totals = np.zeros((len(keys), 3)), np.zeros(len(keys))
    for samples, exposure in images:
        # Thinning leaves a cloud in the order of its keys. An image has one sample of a voxel at most.
        rows = np.searchsorted(keys, samples.keys)
        weights = samples.weights * np.where(is_clipped(samples.rgb), _CLIPPED_WEIGHT, 1)
        sums[rows] += weights[:, None] * exposure.corrected(samples)
        totals[rows] += weights
    seen, rgb = totals > 0, cloud.rgb.copy()
    rgb[seen] = np.rint(sums[seen] / totals[seen, None]).clip(0, 255)
    return replace(cloud, rgb=rgb, seen=seen)
