"""The constraints between two or three views of a point, as terms of the least-squares solver.

A point is a bearing from the first camera and an inverse range, so that infinity is an ordinary place. Each is
triangulated afresh and projected out of its residuals. What remains of two views is the epipolar constraint, and of
three the trifocal one: the pair and the motion must give the point the same range. The three-view constraint follows
Graesdal, "Self-Calibration of Stereo Vision for Autonomous Ferry" (NTNU, 2021); the formulas are derived afresh.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats, Ints
from rigcal.features.matches import Matches
from rigcal.geometry.transform import pose_jacobian, skew
from rigcal.models.optics.camera import Camera
from rigcal.optim.least_squares import State
from rigcal.optim.normal_equations import Key, ResidualBlock
from rigcal.registration.problem.unknowns import LENS, lens_of
from rigcal.registration.stereo import pair as unknown
from rigcal.registration.stereo.epipolar import RayPairs, dot
from rigcal.registration.stereo.pair import Pair, changed_lens, rotation_jacobian

CHANGE = ("change", "pair")
LENS_KEYS = (LENS, "first"), (LENS, "second")
_RADIAL_STEP = np.array([0, 0, 0, 1e-5])
_FURTHEST = 1e3


@dataclass(frozen=True, eq=False)
class _View:
    """The points in one camera: whose lens it has, and the Jacobian of the pixels by the direction to each point."""

    lens: int
    directions: Floats
    pixels: Floats
    d_direction: Floats
    field_terms: Floats
    sigma: float


@dataclass(frozen=True, eq=False)
class Reprojection:
    """r = (I - J J^+) (projected - seen) / sigma, over a point's pixels in all its views.

    J is their Jacobian by the point. ``sigma`` is the noise of a pixel in the pair.

    With ``frames`` (ascending), each match is also seen in the following image, with the noise ``following_sigma``,
    after the motion ``state.local_poses[frame]``. With ``range_sigma``, in pixels of disparity, each has a
    LiDAR's range. ``by_lenses`` adds the Jacobians by every parameter of each lens, under ``LENS_KEYS``.
    """

    matches: Matches
    rays: RayPairs
    sigma: float
    frames: Ints | None = None
    following_sigma: float = 1
    range_sigma: float | None = None
    by_lenses: bool = False

    def evaluate(self, state: State, jacobians: bool) -> ResidualBlock:
        change = state.vectors[CHANGE]
        pair = self.rays.pair.changed(change)
        motions = None if self.frames is None else state.local_poses[self.frames]
        bearings, inverse_ranges = self.rays.first.rays, self.rays.inverse_ranges(pair.first_from_second.rotation)
        # The first pass triangulates; the second takes every Jacobian at the point that was found.
        for _ in range(2):
            views, residuals, d_point = self._linearize(pair, change, motions, bearings, inverse_ranges)
            inverse = _pseudo_inverse(d_point)
            step = -(inverse @ residuals[..., None])[..., 0]
            linearised_inverse_ranges = inverse_ranges
            bearings = bearings + np.einsum("nk,nki->ni", step[:, :2], self.rays.first.steps)
            inverse_ranges = inverse_ranges + step[:, 2]
        residuals = residuals + (d_point @ step[..., None])[..., 0]
        robust_scale = 1.5 + np.sqrt(residuals.shape[1] - 3.0)
        if not jacobians:
            return ResidualBlock(residuals, robust_scale=robust_scale)
        projector = np.eye(residuals.shape[1]) - d_point @ inverse
        d_change = projector @ self._d_change(pair, change, views, linearised_inverse_ranges, residuals.shape[1])
        d_global: dict[Key, Floats] = {CHANGE: d_change}
        if self.by_lenses:
            d_global |= {key: _d_lens(pair, lens, views, projector) for lens, key in enumerate(LENS_KEYS)}
        if motions is None:
            return ResidualBlock(residuals, d_global, robust_scale=robust_scale)
        rotated = views[2].directions - linearised_inverse_ranges[:, None] * motions[:, :3, 3]
        d_direction = views[2].d_direction / views[2].sigma
        d_motion = pose_jacobian(d_direction, rotated, linearised_inverse_ranges)
        return ResidualBlock(residuals, d_global, self.frames, projector[:, :, 4:6] @ d_motion, None, robust_scale)

    def _linearize(
        self, pair: Pair, change: Floats, motions: Floats | None, bearings: Floats, inverse_ranges: Floats
    ) -> tuple[list[_View], Floats, Floats]:
        """The views, the whitened residuals and their Jacobian by the point's bearing (in pixels) and inverse range."""
        second_from_first = pair.first_from_second.inverse().matrix
        second_from_first[:3, 3] *= 1 + change[unknown.LENGTH]
        sightings = [
            (0, np.eye(4), self.matches.first, self.sigma),
            (1, second_from_first, self.matches.second, self.sigma),
        ]
        if motions is not None:
            sightings.append((0, motions, self.matches.following, self.following_sigma))
        distances = 1 / np.maximum(inverse_ranges, 1 / _FURTHEST)
        views, residuals, d_point = [], [], []
        for lens, pose, seen, sigma in sightings:
            rotation, translation = pose[..., :3, :3], pose[..., :3, 3]
            directions = (rotation @ bearings[..., None])[..., 0] + inverse_ranges[:, None] * translation
            pixels, d_points, _ = pair.cameras[lens].linearize(directions * distances[:, None], False)
            d_direction, field_terms = d_points * distances[:, None, None], _field_terms(pair.cameras[lens], pixels)
            views.append(_View(lens, directions, pixels, d_direction, field_terms, sigma))
            residuals.append((pixels + field_terms @ change[unknown.FIELDS[lens]].reshape(2, -1).T - seen) / sigma)
            by_bearing = d_direction @ rotation @ self.rays.first.steps.transpose(0, 2, 1)
            d_point.append(np.concatenate([by_bearing, d_direction @ translation[..., None]], axis=2) / sigma)
        if self.range_sigma is not None:
            ranges = self.matches.ranges - change[unknown.SCAN_LEAD] * self.rays.first.rays[:, 2]
            residuals.append((self._range_weights * (inverse_ranges - 1 / ranges))[:, None])
            d_point.append(self._range_weights[:, None, None] * np.array([0, 0, 1]))
        return views, np.hstack(residuals), np.concatenate(d_point, axis=1)

    def _d_change(self, pair: Pair, change: Floats, views: list[_View], inverse_ranges: Floats, width: int) -> Floats:
        d_direction = np.zeros((len(inverse_ranges), width, unknown.SIZE))
        for index, view in enumerate(views):
            rows, camera = d_direction[:, 2 * index : 2 * index + 2], pair.cameras[view.lens]
            focal, cx, cy, radial = unknown.LENSES[view.lens]
            bent = changed_lens(camera, _RADIAL_STEP).project_unchecked(_FURTHEST * view.directions)
            rows[..., focal] = (view.pixels - (camera.cx, camera.cy)) / (1 + change[focal])
            rows[..., radial] = (bent - camera.project_unchecked(_FURTHEST * view.directions)) / _RADIAL_STEP[3]
            rows[:, 0, cx] = rows[:, 1, cy] = 1
            for axis, columns in enumerate(unknown.FIELDS[view.lens].reshape(2, -1)):
                rows[:, axis, columns] = view.field_terms
            if view.lens == 1:
                calibrated, rotation = self.rays.pair, pair.first_from_second.rotation
                by_first_axes = view.d_direction @ rotation.T
                by_rotation = by_first_axes @ skew(view.directions @ rotation.T)
                by_position = -by_first_axes * inverse_ranges[:, None, None] * pair.baseline
                rows[..., unknown.ROTATION] = by_rotation @ rotation_jacobian(calibrated, change[unknown.ROTATION])
                rows[..., unknown.BASELINE] = by_position @ calibrated.across
                rows[..., unknown.LENGTH] = by_position @ pair.direction
            rows /= view.sigma
        if self.range_sigma is not None:
            forward = self.rays.first.rays[:, 2]
            ranges = self.matches.ranges - change[unknown.SCAN_LEAD] * forward
            d_direction[:, -1, unknown.SCAN_LEAD] = -self._range_weights * forward / ranges**2
        return d_direction

    @property
    def _range_weights(self) -> Floats:
        assert self.range_sigma is not None
        return self.rays.disparities(np.ones(len(self.matches))) / self.range_sigma


def _d_lens(pair: Pair, lens: int, views: list[_View], projector: Floats) -> Floats:
    """Glass before the lens bends the rays too little to matter here."""
    camera = lens_of(pair.cameras[lens])
    by_view = [
        projector[..., 2 * index : 2 * index + 2] @ camera.linearize(view.directions).d_parameters / view.sigma
        for index, view in enumerate(views)
        if view.lens == lens
    ]
    return np.sum(by_view, axis=0)


def _pseudo_inverse(matrices: Floats) -> Floats:
    transposed = matrices.transpose(0, 2, 1)
    a, b, c = (transposed @ matrices + 1e-9 * np.eye(3)).transpose(1, 0, 2)
    adjugate = np.stack([np.cross(b, c), np.cross(c, a), np.cross(a, b)], axis=1)
    return adjugate / dot(a, adjugate[:, 0])[:, None, None] @ transposed


def _field_terms(camera: Camera, pixels: Floats) -> Floats:
    """Legendre's polynomials of degrees two and three over the image. They hold no shift, roll or scale."""
    x, y = np.clip(2 * pixels / camera.image_size - 1, -1.2, 1.2).T
    xx, yy = 1.5 * x * x - 0.5, 1.5 * y * y - 0.5
    return np.column_stack([xx, x * y, yy, x * (2.5 * x * x - 1.5), xx * y, x * yy, y * (2.5 * y * y - 1.5)])
