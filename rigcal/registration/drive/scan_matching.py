"""Point-to-plane ICP: registering one scan on a map of surfaces.

Chen and Medioni, "Object modelling by registration of multiple range images" (Image and Vision Computing 10, 1992).
The loss is Geman-McClure's. With 16 beams in simulated traffic, Cauchy's left the odometry 25% to 65% further off.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import cv2
import numpy as np
import small_gicp

from rigcal.arrays import Floats, Ints
from rigcal.geometry.planes import principal_axes
from rigcal.geometry.transform import pose_jacobian
from rigcal.geometry.voxels import one_per_voxel, voxel_centroids
from rigcal.optim.gauss_newton import DenseEquations, gauss_newton
from rigcal.optim.losses import geman_mcclure_weight

# Nearer than this lies the vehicle itself; farther, the points are too sparse to give a surface. Metres.
MIN_RANGE = 2.8
MAX_RANGE = 80.0
MIN_POINTS = 200
NORMAL_NEIGHBOURS = 12
# A point on a standing surface lies within about this of the map. Traffic lies farther off, and fades out. Metres.
SURFACE_NOISE = 0.04
MAX_CORRESPONDENCE_DISTANCE = 0.7
# The coarse alignment matches afresh at each step, until one is under this many radians and metres for each metre of
# the correspondence distance. Its loss bends at this share of that distance.
MAX_ALIGN_STEPS = 12
_ALIGN_TOLERANCE = np.repeat([np.radians(0.15), 0.015], 3)
_ALIGN_SCALE_SHARE = 0.5
# The loss's scale in each round of the fine fit, in metres, and the Gauss-Newton steps on each round's matches.
_POLISH_SCALES = (0.15, SURFACE_NOISE)
_STEPS_A_ROUND = 3
# As strong as one matched point, so it only holds what no surface does, such as the way along a tunnel.
_DAMPING = np.eye(6)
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


@dataclass(frozen=True, eq=False)
class PlaneMatches:
    """A scan's ``points``, each with the map's nearest point and its normal."""

    points: Floats
    anchors: Floats
    normals: Floats

    def residuals(self, map_from_scan: Floats) -> Floats:
        """r = n . (R p + t - q)."""
        return np.einsum("ni,ni->n", self.normals, transformed(map_from_scan, self.points) - self.anchors)

    def equations(self, map_from_scan: Floats, scale: float) -> DenseEquations:
        residuals = self.residuals(map_from_scan)
        jacobian = pose_jacobian(self.normals[:, None], self.points @ map_from_scan[:3, :3].T)[:, 0]
        return DenseEquations.of(jacobian, residuals, geman_mcclure_weight(residuals**2, scale)).with_prior(_DAMPING)


class SurfaceMap:
    """Points on surfaces. Unless ``normals`` are given, each is fitted when it is first matched, as most never are."""

    def __init__(self, points: Floats, normals: Floats | None = None) -> None:
        if not len(points):
            # small_gicp's search would crash the interpreter.
            raise ValueError("A map needs at least one point.")
        self._points = np.ascontiguousarray(points, dtype=float)
        self._normals = np.full_like(self._points, np.nan) if normals is None else normals
        self._tree = small_gicp.KdTree(small_gicp.PointCloud(self._points))

    @classmethod
    def of(cls, points: Floats, voxel: float) -> SurfaceMap:
        return cls(voxel_centroids(points, voxel))

    def match(self, points: Floats, map_from_scan: Floats, distance: float) -> PlaneMatches:
        """Those of the points that have one of the map's within the correspondence ``distance``."""
        nearest, squares = self._tree.batch_knn_search(transformed(map_from_scan, points), 1)
        close = np.flatnonzero(squares[:, 0] < distance**2)
        nearest = nearest[close, 0].astype(np.intp)
        return PlaneMatches(points.take(close, axis=0), self._points.take(nearest, axis=0), self._normals_at(nearest))

    def align(self, points: Floats, start: Floats, distance: float) -> Floats:
        """map_from_scan, roughly, from a start that is right to about ``distance``."""

        def linearise(pose: Floats) -> DenseEquations:
            return self.match(points, pose, distance).equations(pose, _ALIGN_SCALE_SHARE * distance)

        return gauss_newton(linearise, start, MAX_ALIGN_STEPS, _retracted, _ALIGN_TOLERANCE * distance)[0]

    def polish(self, points: Floats, start: Floats) -> ScanMatch:
        """From a start that ``align`` gave."""
        pose = start
        for scale in _POLISH_SCALES:
            matches = self.match(points, pose, MAX_CORRESPONDENCE_DISTANCE)
            pose, equations = gauss_newton(partial(matches.equations, scale=scale), pose, _STEPS_A_ROUND, _retracted)
        least_eigenvalue = np.linalg.eigvalsh((equations.information - _DAMPING)[3:, 3:])[0]
        count = max(len(points), 1)
        return ScanMatch(pose, float(equations.weights.sum()) / count, float(least_eigenvalue) / count)

    def inlier_weights(self, points: Floats, map_from_scan: Floats) -> Floats:
        """For each point: one on a surface of the map, and towards zero off it."""
        matches = self.match(points, map_from_scan, np.inf)
        is_near = (
            np.linalg.norm(transformed(map_from_scan, points) - matches.anchors, axis=1) < MAX_CORRESPONDENCE_DISTANCE
        )
        return is_near * geman_mcclure_weight(matches.residuals(map_from_scan) ** 2, _POLISH_SCALES[0] / 2)

    def _normals_at(self, indices: Ints) -> Floats:
        missing = np.unique(indices[np.isnan(self._normals[indices, 0])])
        if len(missing):
            count = min(NORMAL_NEIGHBOURS, len(self._points))
            neighbours = self._tree.batch_knn_search(self._points.take(missing, axis=0), count)[0].astype(np.intp)
            self._normals[missing] = principal_axes(self._points.take(neighbours, axis=0))[2][..., 0]
        return self._normals.take(indices, axis=0)


def _retracted(pose: Floats, step: Floats) -> Floats:
    """As ``retract``, for a bare 4x4 matrix. scipy's rotation would take a fifth of a coarse step's time."""
    moved = pose.copy()
    moved[:3, :3] = cv2.Rodrigues(step[:3])[0] @ pose[:3, :3]
    moved[:3, 3] += step[3:]
    return moved


def search_motion(first: Floats, second: Floats, seed: Floats | None = None) -> ScanMatch:
    """first_from_second for two scans in a row, at any speed and in any direction."""
    surfaces = SurfaceMap.of(first, _COARSE_VOXEL / 2)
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
