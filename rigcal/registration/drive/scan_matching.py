"""Registering one scan on a map of surfaces."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import small_gicp
from scipy.spatial.transform import Rotation

from rigcal.arrays import Floats, Ints
from rigcal.geometry.voxels import one_per_voxel
from rigcal.optim.losses import cauchy_weight

# Nearer than this lies the vehicle itself; farther, the points are too sparse to give a surface. Metres.
MIN_RANGE = 2.8
MAX_RANGE = 80.0
MIN_POINTS = 200
NORMAL_NEIGHBOURS = 12
# A point on a standing surface lies within about this of the map. Traffic lies farther off, and fades out. Metres.
SURFACE_NOISE = 0.04
MAX_CORRESPONDENCE_DISTANCE = 0.7
# The Cauchy scale of each round of matching, in metres, and the Gauss-Newton steps in a round.
_ROBUST_SCALES = (0.15, SURFACE_NOISE)
_STEPS_A_ROUND = 3
# As strong as one matched point, so it only holds what no surface does, such as the way along a tunnel.
_DAMPING = 1.0
# The voxel size and the correspondence distance of a search with no guess, in metres.
_COARSE_VOXEL = 1.0
_COARSE_DISTANCE = 2.5
# Where such a search starts, along each level axis: motorway speed at ten scans a second.
_SEARCH_STRIDE = 2.0
_SEARCH_POINTS = 1500


def in_range(points: Floats) -> Ints:
    squares = np.einsum("ni,ni->n", points, points)
    return np.flatnonzero((squares > MIN_RANGE**2) & (squares < MAX_RANGE**2))


def transformed(matrix: Floats, points: Floats) -> Floats:
    return points @ matrix[:3, :3].T + matrix[:3, 3]


@dataclass(frozen=True, eq=False)
class ScanMatch:
    """``fitness`` is the points' mean robust weight.

    ``degeneracy_eigenvalue`` is the least eigenvalue of the translation's information (Zhang, Kaess and Singh, ICRA
    2016), over the count of points: the share of them that hold the weakest direction.
    """

    map_from_scan: Floats
    fitness: float
    degeneracy_eigenvalue: float


class SurfaceMap:
    """Voxel centroids with their normals."""

    def __init__(self, points: Floats, voxel: float) -> None:
        self._cloud = small_gicp.voxelgrid_sampling(np.asarray(points, dtype=float), voxel)
        self._tree = small_gicp.KdTree(self._cloud)
        small_gicp.estimate_normals(self._cloud, self._tree, num_neighbors=NORMAL_NEIGHBOURS)
        self.points, self.normals = self._cloud.points()[:, :3], self._cloud.normals()[:, :3]

    def nearest(self, points: Floats) -> tuple[Ints, Floats]:
        indices, squares = self._tree.batch_nearest_neighbor_search(np.asarray(points, dtype=float))
        return np.array(indices), np.sqrt(squares)

    def align(self, points: Floats, start: Floats, distance: float) -> Floats:
        """Point-to-plane ICP by small_gicp (Koide, JOSS 2024). Its basin is wide, but traffic pulls it."""
        result = small_gicp.align(
            self._cloud,
            small_gicp.PointCloud(np.asarray(points, dtype=float)),
            self._tree,
            init_T_target_source=start,
            registration_type="PLANE_ICP",
            max_correspondence_distance=distance,
            translation_epsilon=0.01,
        )
        found = np.array(result.T_target_source)
        return found if np.isfinite(found).all() else start

    def polish(self, points: Floats, start: Floats) -> ScanMatch:
        """Minimise the Cauchy loss of r = n . (R p + t - q), with q and n the nearest surface's point and normal."""
        pose = start.copy()
        for scale in _ROBUST_SCALES:
            nearest, distances = self.nearest(transformed(pose, points))
            close = distances < MAX_CORRESPONDENCE_DISTANCE
            matched, anchors, normals = points[close], self.points[nearest[close]], self.normals[nearest[close]]
            for _ in range(_STEPS_A_ROUND):
                arms = matched @ pose[:3, :3].T
                residuals = np.einsum("ni,ni->n", normals, arms + pose[:3, 3] - anchors)
                jacobian = np.hstack([np.cross(arms, normals), normals])
                weights = cauchy_weight(residuals**2, scale) ** 2
                weighted = jacobian.T * weights
                information = weighted @ jacobian
                step = -np.linalg.solve(information + _DAMPING * np.eye(6), weighted @ residuals)
                pose[:3, :3] = Rotation.from_rotvec(step[:3]).as_matrix() @ pose[:3, :3]
                pose[:3, 3] += step[3:]
        count = max(len(points), 1)
        return ScanMatch(pose, float(weights.sum()) / count, float(np.linalg.eigvalsh(information[3:, 3:])[0]) / count)


def search_motion(first: Floats, second: Floats, seed: Floats | None = None) -> ScanMatch:
    """first_from_second for two scans in a row, at any speed and in any direction."""
    surfaces = SurfaceMap(first, _COARSE_VOXEL / 2)
    points = second[one_per_voxel(second, _COARSE_VOXEL)]
    few = points[:: len(points) // _SEARCH_POINTS + 1]
    starts = [np.eye(4)] if seed is None else [np.eye(4), seed]
    for axis in np.linalg.eigh(np.cov(few.T))[1].T[1:]:
        for sign in (-1, 1):
            starts.append(np.eye(4))
            starts[-1][:3, 3] = sign * _SEARCH_STRIDE * axis
    matches = [surfaces.polish(few, surfaces.align(few, start, _COARSE_DISTANCE)) for start in starts]
    # The ground's rings travel with the vehicle and so favour standing still. Upright surfaces do not.
    best = max(matches, key=lambda match: match.fitness * np.sqrt(max(match.degeneracy_eigenvalue, 0)))
    return surfaces.polish(points, best.map_from_scan)
