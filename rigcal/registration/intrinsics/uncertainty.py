"""How sure a fitted camera is: of its parameters, and of where far things land in the image."""

import numpy as np
from scipy import sparse

from rigcal.arrays import Floats
from rigcal.geometry.transform import skew
from rigcal.models.optics.camera import Camera, pixel_grid
from rigcal.models.optics.remapping import FAR
from rigcal.registration.intrinsics.adjustment import Adjustment
from rigcal.registration.intrinsics.left_out import LeftOut

MAP_COLUMNS = 24


def parameter_covariance(adjustment: Adjustment, left_out: LeftOut) -> Floats:
    """Widened where leaving views out moves the lens more than independent noise would.

    Real corners' errors are shared within a view, through blur, a warped print or a rolling shutter.
    """
    scale = (adjustment.noise() / adjustment.sigma) ** 2
    if adjustment.camera.parameter_names[0] == "fx":
        scale = max(scale, left_out.surprise)
    return scale * adjustment.solution.covariance([adjustment.key])


def dense_jacobian(d_parameters: Floats) -> Floats:
    """(2 N, K), from either form that ``Camera.linearize`` gives."""
    if sparse.issparse(d_parameters):
        return sparse.csr_array(d_parameters).toarray()
    return d_parameters.reshape(-1, d_parameters.shape[-1])


def projection_jacobian(camera: Camera, pixels: Floats, anchors: Floats) -> Floats:
    """(2 N, K): how far things at these pixels move with the parameters; NaN outside the valid field.

    A turn of the whole camera is no error, since its pose takes that up. The turn that best holds the ``anchors`` (the
    pixels where boards were seen) in place is taken out.
    """
    rays = camera.unproject(np.vstack([pixels, anchors[:: 1 + len(anchors) // 200]]))
    held = np.isfinite(rays[:, 0])
    points = FAR * np.where(held[:, None], rays, (0, 0, 1))
    _, d_points, d_parameters = camera.linearize(points)
    jacobian, d_turn = dense_jacobian(d_parameters), (d_points @ skew(points)).reshape(-1, 3)
    anchored = np.repeat(held & (np.arange(len(rays)) >= len(pixels)), 2)
    jacobian = jacobian - d_turn @ (np.linalg.pinv(d_turn[anchored]) @ jacobian[anchored])
    return np.where(np.repeat(held, 2)[:, None], jacobian, np.nan)[: 2 * len(pixels)]


def projection_uncertainty(camera: Camera, covariance: Floats, anchors: Floats) -> Floats:
    """(rows, columns) over ``pixel_grid``: the expected RMS error in pixels of a far point."""
    grid = pixel_grid(camera.image_size, MAP_COLUMNS)
    jacobian = projection_jacobian(camera, grid.reshape(-1, 2), anchors)
    variances = np.einsum("nk,nk->n", jacobian @ covariance, jacobian)
    return np.sqrt(np.abs(variances.reshape(grid.shape).sum(axis=2)))
