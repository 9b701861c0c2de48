"""How far from its true pixel a point lands, given all that is uncertain in a rig: poses, lenses and glass."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from rigcal.arrays import Bools, Floats
from rigcal.geometry.transform import pose_jacobian, skew
from rigcal.models.optics.camera import Camera, pixel_grid
from rigcal.models.optics.windshield import WindshieldCamera
from rigcal.optim.least_squares import HELD_SIGMA
from rigcal.optim.normal_equations import Layout, solve_symmetric
from rigcal.registration.intrinsics.coverage import resampled
from rigcal.registration.intrinsics.uncertainty import dense_jacobian
from rigcal.registration.rig.bundle_adjustment import JointFit
from rigcal.registration.rig.model import RigModel
from rigcal.registration.rig.uncertainty import GLASS_SEEN, GLASS_SIGMAS, consider_covariance

# In metres.
RANGES = (10.0, 50.0)
_GRID_COLUMNS = 12
# The share of the image's sides that is left out at each edge.
_RIM = 0.05
# The nuisance parameters that the solve holds only until the views show them. The others it holds for good.
_SHOWN_IN_TIME = ("range_offset", "outline")


@dataclass(frozen=True, eq=False)
class Projection:
    """Points at one range, into a grid of N pixels of one camera.

    ``jacobian`` is (2 N, G), over the bundle adjustment's global unknowns. ``floor`` is the mean squared error that
    glass leaves, and that no view lowers.
    """

    jacobian: Floats
    floor: float

    def sigma(self, covariance: Floats) -> float:
        """The RMS over the image: sqrt(trace(J C J^T) / N + floor)."""
        mean_square = 2 * np.vdot(self.jacobian @ covariance, self.jacobian) / len(self.jacobian)
        return float(np.sqrt(mean_square + self.floor))


@dataclass(frozen=True, eq=False)
class PixelErrors:
    """``projections`` holds, by range, one for each camera and LiDAR that share views."""

    fit: JointFit
    projections: Mapping[float, list[Projection]]

    @classmethod
    def of(cls, fit: JointFit, usable: Mapping[str, Bools | None]) -> PixelErrors:
        """``usable`` is false where a camera's image is dark or masked."""
        return cls(fit, {distance: _projections(fit, usable, distance) for distance in RANGES})

    def sigmas(self, widening: float) -> dict[float, float]:
        """By range, that of the worst camera.

        ``widening`` is how much more the result moves between folds than the noise model allows.
        """
        covariance = widening**2 * self.fit.solution.equations.global_covariance + self._held_covariance
        return {at: max(one.sigma(covariance) for one in projections) for at, projections in self.projections.items()}

    @property
    def floor(self) -> float:
        """The part of the summed mean squared errors that is not noise: that of the glass, and of what is held."""
        glass = sum(one.floor for projections in self.projections.values() for one in projections)
        return glass + float(np.vdot(self.weights, self._held_covariance))

    @cached_property
    def _held_covariance(self) -> Floats:
        return consider_covariance(self.fit, list(self.fit.solution.equations.layout.columns))

    @cached_property
    def weights(self) -> Floats:
        """W, such that trace(W C) sums the mean squared errors of all cameras at all ranges."""
        jacobians = [one.jacobian for projections in self.projections.values() for one in projections]
        return np.sum([2 * jacobian.T @ jacobian / len(jacobian) for jacobian in jacobians], axis=0)

    @property
    def open_covariance(self) -> Floats:
        """With those held nuisance parameters set free that more views may show."""
        equations = self.fit.solution.equations
        information = equations.reduced()[0]
        for key, sigmas in self.fit.model.considered.items():
            if key[0] in _SHOWN_IN_TIME:
                columns = equations.layout.columns[key][sigmas > 0]
                information[columns, columns] += sigmas[sigmas > 0] ** -2 - HELD_SIGMA**-2
        return solve_symmetric(information, np.eye(len(information)))


def _projections(fit: JointFit, usable: Mapping[str, Bools | None], distance: float) -> list[Projection]:
    model, layout = fit.model, fit.solution.equations.layout
    points = {name: distance * _rays(model, name, usable.get(name)) for name in model.cameras}
    floors = {name: _glass_floor(camera, points[name]) for name, camera in model.cameras.items()}
    if not model.lidars:
        return list(map(Projection, _without_common_rotation(model, layout, points), floors.values()))
    shared = {pair for view in fit.problem.views for pair in product(view.images, view.scans)}
    pairs = sorted(shared | {(name, model.lidars[0]) for name in model.cameras.keys() - dict(shared).keys()})
    return [Projection(_jacobian(model, layout, name, points[name], lidar), floors[name]) for name, lidar in pairs]


def _glass_floor(camera: Camera, points: Floats) -> float:
    """As `calibrate` allows for it: a step of the camera that no corner can tell from its pose."""
    if not isinstance(camera, WindshieldCamera):
        return 0.0
    responses = pose_jacobian(camera.linearize(points, False).d_points, points) * GLASS_SEEN * GLASS_SIGMAS
    return float(np.sum(responses**2) / len(points))


def _rays(model: RigModel, name: str, usable: Bools | None) -> Floats:
    camera = model.cameras[name]
    grid = _RIM * np.array(camera.image_size) + (1 - 2 * _RIM) * pixel_grid(camera.image_size, _GRID_COLUMNS)
    rays = camera.unproject(grid[resampled(usable, grid.shape[:2])])
    return rays[np.isfinite(rays).all(axis=1)]


def _jacobian(model: RigModel, layout: Layout, camera: str, points: Floats, lidar: str | None) -> Floats:
    """Of the pixels of points that stand still in the LiDAR's frame, or the root's. Steps are along the root's axes."""
    pose = model.poses[camera]
    _, d_points, d_parameters = model.cameras[camera].linearize(points)
    d_in_root, in_root = d_points @ pose.rotation.T, pose.apply(points)
    blocks = {
        ("camera", camera): dense_jacobian(d_parameters),
        ("pose", camera): -pose_jacobian(d_in_root, in_root - pose.translation).reshape(-1, 6),
    }
    if lidar is not None:
        blocks["pose", lidar] = pose_jacobian(d_in_root, in_root - model.poses[lidar].translation).reshape(-1, 6)
    jacobian = np.zeros((2 * len(points), layout.size))
    for key in blocks.keys() & layout.columns.keys():
        jacobian[:, layout.columns[key]] = blocks[key]
    return jacobian


def _without_common_rotation(model: RigModel, layout: Layout, points: Mapping[str, Floats]) -> list[Floats]:
    """Among cameras alone, a rotation of the whole rig is no error."""
    jacobians, rotations = [], []
    for name, in_camera in points.items():
        jacobians.append(_jacobian(model, layout, name, in_camera, None))
        d_points = model.cameras[name].linearize(in_camera, False).d_points
        rotations.append((d_points @ skew(in_camera) @ model.poses[name].rotation.T).reshape(-1, 3))
    common = np.linalg.lstsq(np.vstack(rotations), np.vstack(jacobians))[0]
    return [jacobian - rotation @ common for jacobian, rotation in zip(jacobians, rotations, strict=True)]
