"""The voxel grid, the dense Gauss-Newton loop and the jackknife, against what numpy and scipy make of the same data."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from rigcal.geometry.planes import group_means, principal_axes, principal_axes_by_group
from rigcal.geometry.voxels import one_per_voxel, voxel_centroids, voxel_numbers
from rigcal.optim.gauss_newton import DenseEquations, gauss_newton
from rigcal.optim.jackknife import jackknife
from rigcal.optim.losses import cauchy_weight


@pytest.mark.parametrize("shape", [(0, 3), (500, 2), (500, 3)])
def test_the_voxel_grid_keeps_each_cells_first_point(shape):
    points = np.random.default_rng(0).normal(size=shape).repeat(2, axis=0)
    _, first, numbers = np.unique(np.floor(points / 0.7), axis=0, return_index=True, return_inverse=True)
    assert one_per_voxel(points, 0.7).tolist() == first.tolist()
    assert voxel_numbers(points, 0.7).tolist() == numbers.ravel().tolist()


def test_centroids_lie_on_the_same_grid():
    points = np.random.default_rng(0).normal(size=(500, 3))
    centroids = voxel_centroids(points, 0.7)
    assert centroids[one_per_voxel(centroids, 0.7)] == pytest.approx(group_means(points, voxel_numbers(points, 0.7)))


def test_principal_axes_by_group_are_those_of_each_group():
    points = np.random.default_rng(0).normal(size=(4, 30, 3)) * [1, 2, 3]
    grouped = principal_axes_by_group(points.reshape(-1, 3), np.repeat(np.arange(4), 30))
    for found, expected in zip(grouped, principal_axes(points), strict=True):
        assert np.abs(found) == pytest.approx(np.abs(expected))


def test_reweighting_minimises_the_cauchy_loss():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(200, 3))
    measured = design @ [1, 2, 3] + 0.1 * rng.standard_cauchy(200)

    def linearise(values):
        residuals = design @ values - measured
        return DenseEquations.of(design, residuals, cauchy_weight(residuals**2, 0.3))

    expected = least_squares(lambda values: design @ values - measured, np.zeros(3), loss="cauchy", f_scale=0.3).x
    assert gauss_newton(linearise, np.zeros(3), 30)[0] == pytest.approx(expected, abs=1e-4)


def test_a_free_direction_stays_where_it_is():
    step = DenseEquations.of(np.array([[1.0, 0]]), np.array([-2.0]), np.ones(1)).step()
    assert step == pytest.approx([2, 0])


def test_the_jackknife_of_a_mean_is_its_standard_error():
    samples = np.random.default_rng(0).normal(size=(12, 2))
    covariance = jackknife(lambda kept: samples[kept].mean(axis=0), np.arange(12))
    assert covariance == pytest.approx(np.cov(samples.T) / 12)
