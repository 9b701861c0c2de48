"""The problem's unknowns. Each has a key: what kind it is, and whose."""

import numpy as np

from rigcal.arrays import Floats, dot
from rigcal.models.optics.camera import Camera, pixel_grid
from rigcal.models.optics.glass_modes import glass_modes
from rigcal.models.optics.lens import Lens
from rigcal.models.optics.windshield import WindshieldCamera

# A step of the sensor's pose against the reference frame, as ``retract`` takes it.
POSE = "pose"
# In seconds. A pixel is exposed at stamp + time offset + readout * (row / height - 1/2).
TIME_OFFSET = "time_offset"
READOUT = "readout"
# The ``parameters`` of a camera's lens, without the glass before it.
LENS = "lens"
# How much of each of its ``GlassModes`` the glass has.
GLASS = "glass"
# What a LiDAR's ranges read too long, beyond what its model takes out already.
RANGE_OFFSET = "range_offset"

# The first two coefficients of every lens model are radial.
_RADIAL = [4, 5]
_GRID_COLUMNS = 12


def lens_of(camera: Camera) -> Camera:
    return camera.lens if isinstance(camera, WindshieldCamera) else camera


def with_lens(camera: Camera, parameters: Floats) -> Camera:
    """The camera with these numbers for its lens. The glass stays."""
    if not isinstance(camera, WindshieldCamera):
        return camera.with_parameters(parameters)
    return WindshieldCamera.of(camera.lens.with_parameters(parameters), camera.pane, camera.spline.knots)


def with_glass(camera: Camera, amounts: Floats) -> Camera:
    lens = lens_of(camera)
    assert isinstance(lens, Lens)
    return glass_modes(camera.image_size).glazed(lens, amounts)


def lens_jacobian(camera: Camera, points: Floats) -> Floats:
    """(N, 2, K): the pixels of these points by the lens's parameters."""
    pixels, _, d_parameters = lens_of(camera).linearize(points)
    if isinstance(camera, WindshieldCamera):
        return np.asarray(d_parameters + camera.spline.linearize(pixels)[2] @ d_parameters)
    return np.asarray(d_parameters)


def glass_jacobian(camera: Camera, points: Floats, by_pixels: Floats) -> Floats:
    """From (N, 2) gradients by the pixels of these points, to the (N, modes) ones by the glass."""
    return glass_modes(camera.image_size).jacobian(lens_of(camera).project_unchecked(points), by_pixels)


def right_inverse(jacobians: Floats) -> Floats:
    """J' (J J')^-1 for each of (N, 2, 3). It takes a step in the image to the shortest one of the point."""
    by_u, by_v = jacobians[:, 0], jacobians[:, 1]
    uu, uv, vv = dot(by_u, by_u)[:, None], dot(by_u, by_v)[:, None], dot(by_v, by_v)[:, None]
    return np.stack([vv * by_u - uv * by_v, uu * by_v - uv * by_u], axis=2) / (uu * vv - uv**2)[..., None]


def rays_over_image(camera: Camera) -> Floats:
    rays = camera.unproject(pixel_grid(camera.image_size, _GRID_COLUMNS).reshape(-1, 2))
    return np.vstack([rays[np.isfinite(rays).all(axis=1)], (0.1, 0.1, 1)])


def lens_directions(camera: Camera) -> tuple[Floats, Floats]:
    """The changes of the lens's parameters that scale the image by one, (K, 1), and that bend it radially, (K, 2).

    The bends leave the image's mean scale alone, so that the first stands for all of that. Each moves the pixels
    as far, in the mean square, as the scaling does.
    """
    lens = lens_of(camera)
    directions = np.zeros((len(lens.parameters), 3))
    directions[:2, 0], directions[_RADIAL, [1, 2]] = (lens.fx, lens.fy), 1
    displacements = (lens_jacobian(lens, rays_over_image(lens)) @ directions).reshape(-1, 3)
    triangle = np.linalg.qr(displacements).R
    directions = directions @ np.linalg.inv(triangle) * triangle[0, 0]
    return directions[:, :1], directions[:, 1:]


def sensor_directions(camera: Camera) -> tuple[Floats, Floats]:
    """The changes that move the principal point by a focal length, (K, 2), and that part fx from fy by one, (K, 1)."""
    lens = lens_of(camera)
    directions = np.zeros((len(lens.parameters), 3))
    directions[[2, 3], [0, 1]], directions[:2, 2] = lens.fx, (lens.fx / 2, -lens.fy / 2)
    return directions[:, :2], directions[:, 2:]
