"""Lenses that may see past 180 degrees. They work on a ray's angle from the axis, never on x / z."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rigcal.arrays import Floats
from rigcal.models.optics.lens import Lens


@dataclass(frozen=True, eq=False)
class _RadialLens(Lens):
    @abstractmethod
    def _radius(self, angle: Floats) -> Floats: ...

    @abstractmethod
    def _radius_slopes(self, angle: Floats, radius: Floats) -> tuple[Floats, Floats]:
        """By the angle, and (K, N) by the coefficients."""

    def _to_plane(self, points: Floats) -> Floats:
        outwards, _, angle = _polar(points)
        return outwards * self._radius(angle)

    def _linearize_plane(self, points: Floats, parameters: bool) -> tuple[Floats, Floats, Floats | None]:
        outwards, off_axis, angle = _polar(points)
        radius = self._radius(angle)
        by_angle, by_coefficients = self._radius_slopes(angle, radius)
        depth, around = points[:, 2], radius / off_axis
        by_angle = by_angle / (off_axis**2 + depth**2)
        d_points = outwards[:, None] * np.vstack([outwards * (by_angle * depth - around), -by_angle * off_axis])
        d_points[0, 0] += around
        d_points[1, 1] += around
        return outwards * radius, d_points, outwards[:, None] * by_coefficients if parameters else None


@dataclass(frozen=True, eq=False)
class FisheyeLens(_RadialLens):
    """Kannala and Brandt's model, as in cv2.fisheye: radius = a (1 + k1 a^2 + k2 a^4 + k3 a^6 + k4 a^8) at angle a."""

    coefficient_names = ("k1", "k2", "k3", "k4")

    def _radius(self, angle: Floats) -> Floats:
        k1, k2, k3, k4 = self.distortion
        a2 = angle * angle
        return angle * (1 + a2 * (k1 + a2 * (k2 + a2 * (k3 + a2 * k4))))

    def _radius_slopes(self, angle: Floats, radius: Floats) -> tuple[Floats, Floats]:
        powers = np.cumprod(np.broadcast_to(angle * angle, (4, len(angle))), axis=0)
        return 1 + (self.distortion * (3, 5, 7, 9)) @ powers, angle * powers


@dataclass(frozen=True, eq=False)
class OmnidirectionalLens(_RadialLens):
    """Scaramuzza's model (OCamCalib), in units of the focal length.

    The point (x, y) at radius r sees along (x, y, 1 + a2 r^2 + a3 r^3 + a4 r^4), and u = fx (x + skew y) + cx.
    """

    coefficient_names = ("a2", "a3", "a4", "skew")

    def _to_plane(self, points: Floats) -> Floats:
        plane = super()._to_plane(points)
        plane[0] += self.distortion[3] * plane[1]
        return plane

    def _linearize_plane(self, points: Floats, parameters: bool) -> tuple[Floats, Floats, Floats | None]:
        plane, d_points, d_coefficients = super()._linearize_plane(points, parameters)
        for part in (plane, d_points, d_coefficients):
            if part is not None:
                part[0] += self.distortion[3] * part[1]
        if d_coefficients is not None:
            d_coefficients = np.concatenate([d_coefficients, np.outer((1, 0), plane[1])[:, None]], axis=1)
        return plane, d_points, d_coefficients

    def _radius(self, angle: Floats) -> Floats:
        angles, radii = self._table
        radius = np.interp(angle, angles, radii)
        for _ in range(2):
            height, turning = self._height(radius)
            step = (np.arctan2(radius, height) - angle) * (radius**2 + height**2) / turning
            radius = np.clip(radius - step, 0, radii[-1])
        return np.where(angle < angles[-1], radius, radii[-1])

    def _radius_slopes(self, angle: Floats, radius: Floats) -> tuple[Floats, Floats]:
        height, turning = self._height(radius)
        cube = radius * radius * radius
        return (radius**2 + height**2) / turning, np.array([cube, cube * radius, cube * radius**2]) / turning

    def _height(self, radius: Floats) -> tuple[Floats, Floats]:
        """The polynomial, and a factor of the angle's slope that falls to zero where the model folds."""
        a2, a3, a4, _ = self.distortion
        r2 = radius * radius
        turning = 1 - r2 * (a2 + radius * (2 * a3 + 3 * a4 * radius))
        return 1 + r2 * (a2 + radius * (a3 + a4 * radius)), np.maximum(turning, 1e-3)

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        radii = np.tan(np.linspace(0, 1.55, 1024))
        height, turning = self._height(radii)
        unfolded = np.logical_and.accumulate(turning > 1e-2)
        return np.arctan2(radii, height)[unfolded], radii[unfolded]


def _polar(points: Floats) -> tuple[Floats, Floats, Floats]:
    """The (2, N) direction away from the axis, the distance from it, and the angle from it."""
    x, y, z = points.T
    off_axis = np.maximum(np.sqrt(x * x + y * y), 1e-100)
    return np.array([x, y]) / off_axis, off_axis, np.arctan2(off_axis, z)
