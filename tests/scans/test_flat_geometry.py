import numpy as np
import pytest

from rigcal.arrays import unit
from rigcal.geometry.hulls import planar_rotation, smallest_rectangle
from rigcal.geometry.planes import plane_moments, plane_ranges, planes_from_moments, ransac_plane
from rigcal.optim.shape_fits import fit_circle, fit_plane_to_ranges


def test_range_noise_and_clutter_do_not_tilt_an_oblique_plane():
    rng = np.random.default_rng(0)
    truth = unit([1, 1.2, 0]) / 2
    rays = unit(np.column_stack([np.ones(40_000), rng.uniform(-0.05, 0.05, (40_000, 2))]))
    ranges = plane_ranges(truth, rays) + rng.normal(0, 0.03, len(rays)) + 0.5 * (rays[:, 2] > 0.04)
    plane, sigma = fit_plane_to_ranges(ransac_plane(rays, ranges), rays, ranges)
    # A fit of perpendicular distances is 2 degrees off here.
    assert unit(plane) @ unit(truth) > np.cos(np.radians(0.3))
    assert sigma == pytest.approx(0.03, rel=0.2)


def test_a_circle_from_half_of_its_rim_and_a_stray():
    angles = np.linspace(0, np.pi, 30)
    xy = (3, -2) + 0.12 * np.column_stack([np.cos(angles), np.sin(angles)])
    xy += np.random.default_rng(0).normal(0, 0.001, xy.shape)
    centre, radius = fit_circle(np.vstack([xy, (3, -1.93)]))
    assert [*centre, radius] == pytest.approx([3, -2, 0.12], abs=0.002)


def test_the_smallest_rectangle():
    xy = np.random.default_rng(0).uniform(-1, 1, (5000, 2)) * (0.5, 0.2) @ planar_rotation(0.4).T + (1, 2)
    centre, angle, half = smallest_rectangle(xy)
    assert [*centre, np.sin(2 * (angle - 0.4)), *np.sort(half)] == pytest.approx([1, 2, 0, 0.2, 0.5], abs=0.01)


def test_planes_from_sums_of_moments_are_those_of_least_squares():
    rng = np.random.default_rng(0)
    rays = unit(rng.normal(size=(5, 1, 3)) + rng.normal(0, 0.03, (5, 20, 3)))
    ranges = rng.normal(4, 0.02, (5, 20))
    sums = plane_moments(rays.reshape(-1, 3), ranges.ravel()).reshape(5, 20, -1).sum(axis=1)
    expected = [np.linalg.lstsq(own, 1 / lengths)[0] for own, lengths in zip(rays, ranges, strict=True)]
    assert planes_from_moments(sums) == pytest.approx(np.array(expected), abs=1e-6)
