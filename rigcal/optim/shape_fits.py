"""Robust fits of a plane or a circle to points. Each is for one direction of the noise."""

import numpy as np

from rigcal.arrays import Floats, robust_sigma
from rigcal.geometry.planes import plane_ranges
from rigcal.optim.gauss_newton import DenseEquations, gauss_newton
from rigcal.optim.losses import cauchy_weight, tukey_weight

# In metres, so that a noiseless scan does not get an infinite weight.
MIN_RANGE_NOISE = 1e-3
# A return lies on a plane within this many sigmas of its range.
_ON_PLANE_SIGMAS = 3.5
_RANGE_STEPS = 3
_HEIGHT_STEPS = 6
_CIRCLE_STEPS = 10
# The Cauchy scale of a circle's fit, in sigmas.
_CIRCLE_SCALE = 3.0
# Lengths below this count as zero, and are not divided by.
_TINY = 1e-9


def fit_plane_to_ranges(start: Floats, rays: Floats, ranges: Floats) -> tuple[Floats, float]:
    """The plane w @ point == 1 that most returns lie on, from a start near it, and their noise along the ray."""
    sigma = MIN_RANGE_NOISE

    def linearise(plane: Floats) -> DenseEquations:
        nonlocal sigma
        expected = plane_ranges(plane, rays)
        residuals = ranges - expected
        sigma = max(robust_sigma(residuals), MIN_RANGE_NOISE)
        inliers = (np.abs(residuals) < _ON_PLANE_SIGMAS * sigma) & (expected < 2 * ranges)
        return DenseEquations.of((rays.T * (expected * expected)).T, residuals, inliers.astype(float))

    plane, _ = gauss_newton(linearise, start, _RANGE_STEPS)
    return plane, sigma


def fit_plane_to_heights(start: Floats, points: Floats, weights: Floats, cutoff: float) -> tuple[Floats, Floats]:
    """(a, b, c) of z = a x + b y + c, and each point's weight in it. One farther off than ``cutoff`` has none."""
    design = np.column_stack([points[:, :2], np.ones(len(points))])

    def linearise(plane: Floats) -> DenseEquations:
        residuals = design @ plane - points[:, 2]
        return DenseEquations.of(design, residuals, weights * tukey_weight(residuals**2, cutoff))

    plane, equations = gauss_newton(linearise, start, _HEIGHT_STEPS)
    return plane, equations.weights


def fit_circle(xy: Floats) -> tuple[Floats, float]:
    """The centre and radius that lie nearest to three or more points. Strays fade out."""
    mean = xy.mean(axis=0)
    local, ones = xy - mean, np.ones(len(xy))
    # The algebraic fit is linear, but shrinks a short arc: it is only the start.
    centre = np.linalg.lstsq(np.column_stack([2 * local, ones]), (local**2).sum(axis=1))[0][:2]
    start = np.append(centre, np.linalg.norm(local - centre, axis=1).mean())

    def linearise(circle: Floats) -> DenseEquations:
        distances = np.maximum(np.linalg.norm(local - circle[:2], axis=1), _TINY)
        residuals = circle[2] - distances
        jacobian = np.column_stack([(local - circle[:2]) / distances[:, None], ones])
        scale = max(_CIRCLE_SCALE * robust_sigma(residuals), _TINY)
        return DenseEquations.of(jacobian, residuals, cauchy_weight(residuals**2, scale))

    circle, _ = gauss_newton(linearise, start, _CIRCLE_STEPS)
    return mean + circle[:2], float(circle[2])
