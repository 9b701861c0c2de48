"""Planes as a LiDAR sees them, and the principal axes of points.

A plane is the vector ``w`` with ``w @ point == 1``: its normal, pointing away from the sensor, over its distance.
Range noise lies along the ray, so a board's fit minimises errors of range. One of perpendicular distances would tilt.
"""

import numpy as np

from rigcal.arrays import Floats, Ints, golden_sequence, unit

# Keeps a fit finite on exact or collinear data.
_RIDGE = 1e-10
# The six distinct entries of a symmetric 3x3 matrix, and which of them each of its nine is.
_ROWS, _COLUMNS = np.triu_indices(3)
_SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
_DRAWS = np.random.default_rng(0).random((32, 3))
_RANSAC_VOTERS = 200
# A little past the median, since half of the returns may lie on one scan line, which any tilt fits.
_RANSAC_QUANTILE = 0.6


def plane_ranges(plane: Floats, rays: Floats) -> Floats:
    """How far each unit ray goes to meet the plane; very far for those that never do."""
    return 1 / np.maximum(rays @ plane, 1e-9)


def plane_axes(normal: Floats) -> Floats:
    """A rotation whose last column is the unit ``normal``."""
    x, y, z = normal
    first = unit([z, 0, -x] if abs(y) < 0.9 else [0, z, -y])
    second = [y * first[2] - z * first[1], z * first[0] - x * first[2], x * first[1] - y * first[0]]
    return np.column_stack([first, second, normal])


def principal_axes(points: Floats) -> tuple[Floats, Floats, Floats]:
    """The centre of (..., N, 3) points, their spreads in ascending order, and the axes of those as columns."""
    centre = np.einsum("...ni->...i", points) / points.shape[-2]
    arms = points - centre[..., None, :]
    return centre, *_spreads_and_axes(np.swapaxes(arms, -1, -2) @ arms / points.shape[-2])


def principal_axes_by_group(points: Floats, groups: Ints) -> tuple[Floats, Floats, Floats]:
    """As ``principal_axes``, for (N, 3) points in groups of any size, which are numbered from zero."""
    centres = group_means(points, groups)
    arms = (points - centres.take(groups, axis=0)).T
    moments = group_means((arms[_ROWS] * arms[_COLUMNS]).T, groups)
    return centres, *_spreads_and_axes(moments[:, _SYMMETRIC])


def _spreads_and_axes(covariances: Floats) -> tuple[Floats, Floats]:
    variances, axes = np.linalg.eigh(covariances)
    return np.sqrt(np.maximum(variances, 0)), axes


def planes_through(triples: Floats) -> Floats:
    """The plane through each three points of (..., 3, 3); zero where they give none."""
    # Each coordinate by itself, as numpy is slow along an axis of three.
    first, second, third = np.ascontiguousarray(triples.reshape(-1, 9).T).reshape(3, 3, -1)
    (ax, ay, az), (bx, by, bz) = second - first, third - first
    normals = np.array([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx])
    offsets = (normals * first).sum(axis=0)
    return (normals / np.where(np.abs(offsets) > 1e-9, offsets, np.inf)).T.reshape(*triples.shape[:-2], 3)


def plane_moments(rays: Floats, ranges: Floats) -> Floats:
    """(N, 9): each return's part in the normal equations of a plane. Inverse range is linear in a ray."""
    x, y, z = rays.T
    return np.column_stack([x * x, x * y, x * z, y * y, y * z, z * z, x / ranges, y / ranges, z / ranges])


def planes_from_moments(sums: Floats) -> Floats:
    """The least-squares plane for each of (..., 9) sums of ``plane_moments``.

    Gaussian elimination is written out, as LAPACK takes ten times as long over thousands of 3x3 systems.
    """
    xx, xy, xz, yy, yz, zz, x, y, z = sums.T
    xx = xx + _RIDGE
    y_by_x, z_by_x = xy / xx, xz / xx
    yy, yz, y = yy + _RIDGE - y_by_x * xy, yz - y_by_x * xz, y - y_by_x * x
    z_by_y = yz / yy
    third = (z - z_by_x * x - z_by_y * y) / (zz + _RIDGE - z_by_x * xz - z_by_y * yz)
    second = y / yy - z_by_y * third
    return np.array([x / xx - y_by_x * second - z_by_x * third, second, third]).T


def ransac_plane(rays: Floats, ranges: Floats) -> Floats:
    """The plane, among those through three returns, that leaves the least median error of range."""
    sample = scattered_picks(len(rays), _RANSAC_VOTERS)
    rays, ranges = rays.take(sample, axis=0), ranges[sample]
    points = rays * ranges[:, None]
    planes = planes_through(points.take((_DRAWS * len(points)).astype(int), axis=0))
    errors = np.abs(ranges - 1 / np.maximum(planes @ rays.T, 1e-9))
    rank = int(_RANSAC_QUANTILE * len(sample))
    return planes[np.argmin(np.partition(errors, rank, axis=1)[:, rank])]


def scattered_picks(count: int, most: int) -> Ints:
    """At most ``most`` indices below ``count``. A fixed stride would fall into step with a LiDAR's beams."""
    return np.arange(count) if count <= most else (golden_sequence(most) * count).astype(int)


def group_means(values: Floats, groups: Ints) -> Floats:
    """The mean row of each group, for groups numbered from zero."""
    counts = np.maximum(np.bincount(groups), 1)
    return (np.array([np.bincount(groups, column) for column in values.T]) / counts).T
