"""Where a point truly is, if the reference LiDAR's lasers all read too high, or too long."""

import numpy as np

from rigcal.arrays import Floats, Ints, dot
from rigcal.optim.normal_equations import Key
from rigcal.registration.drive.sensor_state import Instants

# The elevation offset and the range offset. A term has a Jacobian by them only if the state has this unknown.
SCAN_ERRORS: Key = ("scan_errors", "reference")
# A map's point is taken to be seen from this many places along the path, but from none that is nearer than this.
_VIEWPOINTS = 12
_NEAREST_RANGE = 4.0


def by_scan_errors(by_point: Floats, arms: Floats, up: Floats) -> Floats:
    """From the (N, 3) gradients by points of a scan, to the (N, 2) ones by the two errors.

    The points lie ``arms`` from the LiDAR, whose z axis is ``up``. With the range r, the ray u and the unit vector e
    along which the elevation grows, a point truly lies at X - r e elevation offset - u range offset.
    """
    ranges = np.sqrt(dot(arms, arms))
    rays = arms / ranges[..., None]
    sines, along_ray = dot(rays, up), dot(by_point, rays)
    upwards = (dot(by_point, up) - sines * along_ray) / np.sqrt(np.maximum(1 - sines**2, 1e-6))
    return -np.stack([ranges * upwards, along_ray], axis=-1)


def by_map_errors(by_point: Floats, points: Floats, instants: Instants, frames: Ints) -> Floats:
    """The same for points of the map. Many scans saw each, and the nearer ones left most of its points."""
    jacobian = np.zeros((len(points), 2))
    for path, members in instants.on_path.items():
        on_path = np.isin(frames, members)
        rotations, origins = path.motion(np.linspace(path.start, path.end, _VIEWPOINTS))[:2]
        arms = points[on_path, None] - origins
        ranges = np.sqrt(dot(arms, arms))
        weights = np.minimum(ranges / _NEAREST_RANGE, _NEAREST_RANGE / ranges) ** 3
        by_viewpoint = by_scan_errors(by_point[on_path, None], arms, rotations[:, :, 2])
        jacobian[on_path] = np.einsum("nv,nvk->nk", weights / weights.sum(axis=1, keepdims=True), by_viewpoint)
    return jacobian
