"""The plane of the ground in a LiDAR's frame, and its covariance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from rigcal.arrays import Floats, Ints, unit
from rigcal.optim.gauss_newton import DenseEquations
from rigcal.optim.jackknife import jackknife
from rigcal.registration.problem.nuisances import ELEVATION_OFFSET, RANGE_OFFSET, VEHICLE_LOAD


@dataclass(frozen=True, eq=False)
class GroundPlane:
    """``up`` is a unit vector in the LiDAR's frame; ``covariance`` is 4x4, over ``up`` and then ``height``."""

    up: Floats
    height: float
    covariance: Floats

    @classmethod
    def of(cls, axes: Floats, plane: Floats, covariance: Floats) -> GroundPlane:
        """From (a, b, c) of z = a x + b y + c along ``axes``, whose last column is roughly up."""
        normal = axes @ [-plane[0], -plane[1], 1]
        jacobian = block_diag(-axes[:, :2], -1)
        return cls(unit(normal), float(-plane[2] / np.linalg.norm(normal)), jacobian @ covariance @ jacobian.T)


def ground_covariance(points: Floats, weights: Floats, folds: Ints, distances: Floats) -> Floats:
    """Of (a, b, c) as fitted with these weights, to points that were measured from these level ``distances``.

    The ground's bumps are shared by all the points on them, so a jackknife over ``folds`` measures the noise.
    """
    design, heights = np.column_stack([points[:, :2], np.ones(len(points))]), points[:, 2]

    def fitted(values: Floats, weights: Floats) -> Floats:
        return DenseEquations.of(design, -values, weights).step()

    noise = jackknife(lambda kept: fitted(heights, weights * kept), folds)
    by_elevation = fitted(ELEVATION_OFFSET * distances, weights)
    by_range = fitted(RANGE_OFFSET * heights / np.hypot(distances, heights), weights)
    load = np.diag([VEHICLE_LOAD, VEHICLE_LOAD, 0]) ** 2
    return noise + np.outer(by_elevation, by_elevation) + np.outer(by_range, by_range) + load
