"""A windshield: rays refracted by Snell's law at two curved, raked, slightly wavy surfaces."""

from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats, unit
from rigcal.geometry.transform import Transform

_REFRACTIVE_INDEX = 1.52


@dataclass(frozen=True, eq=False)
class GlassSurface:
    """A height over the pane's x and y. Each row of ``waves`` is a wave vector (2), a phase and an amplitude."""

    height: float
    slope: Floats
    curvature: Floats
    waves: Floats

    def refract(self, origins: Floats, directions: Floats, index_ratio: float) -> tuple[Floats, Floats]:
        """Where rays that run towards +z cross the surface, and how they go on."""
        # From beyond the crossing, Newton's steps close in from one side, however low the ray grazes.
        distance = (self.height - origins[:, 2]) / np.maximum(directions[:, 2], 0.02)
        for _ in range(20):
            points = origins + distance[:, None] * directions
            height, gradient = self._height_and_gradient(points[:, :2])
            gap = height - points[:, 2]
            if not (np.abs(gap) > 1e-11).any():
                break
            distance = distance + gap / (directions[:, 2] - (gradient * directions[:, :2]).sum(axis=1))
        normals = unit(np.column_stack([-gradient, np.ones(len(gradient))]))
        cosine_in = (normals * directions).sum(axis=1, keepdims=True)
        cosine_out = np.sqrt(1 - index_ratio**2 * (1 - cosine_in**2))
        return points, index_ratio * directions + (cosine_out - index_ratio * cosine_in) * normals

    def _height_and_gradient(self, xy: Floats) -> tuple[Floats, Floats]:
        vectors, amplitudes = self.waves[:, :2], self.waves[:, 3]
        phases = xy @ vectors.T + self.waves[:, 2]
        height = self.height + xy @ self.slope - xy**2 @ self.curvature / 2 + np.sin(phases) @ amplitudes
        return height, self.slope - xy * self.curvature + (np.cos(phases) * amplitudes) @ vectors


@dataclass(frozen=True, eq=False)
class Glass:
    camera_from_pane: Transform
    inner: GlassSurface
    outer: GlassSurface

    def trace(self, rays: Floats) -> tuple[Floats, Floats]:
        """Where unit rays from the camera's centre leave the glass, and their directions outside."""
        rotation = self.camera_from_pane.rotation
        centre = np.broadcast_to(-self.camera_from_pane.translation @ rotation, rays.shape)
        with np.errstate(invalid="ignore"):
            inside = self.inner.refract(centre, rays @ rotation, 1 / _REFRACTIVE_INDEX)
            points, directions = self.outer.refract(*inside, _REFRACTIVE_INDEX)
        return self.camera_from_pane.apply(points), directions @ rotation.T

    def aim(self, points: Floats) -> Floats:
        """The rays from the camera's centre that reach these points through the glass."""
        rays = unit(points)
        for _ in range(20):
            exits, directions = self.trace(rays)
            residual = unit(points - exits) - directions
            rays = unit(rays + residual)
            if not (np.abs(residual) > 1e-8).any():
                break
        return rays


def windshield(
    rng: np.random.Generator,
    *,
    rake_deg: float = 55,
    sideways_deg: float = 0,
    distance: float = 0.07,
    thickness: float = 0.005,
    radii: tuple[float, float] = (2.5, 4.0),
    ripple: float = 1e-4,
) -> Glass:
    """Glass ``distance`` ahead of the lens, leaning back by ``rake_deg``. ``ripple`` is the slope of each wave."""
    camera_from_pane = Transform.from_rpy(np.radians([rake_deg, sideways_deg, 0]), (0, 0, distance))

    def surface(height: float, wedge: Floats) -> GlassSurface:
        wavenumbers, headings = 2 * np.pi / rng.uniform(0.08, 0.25, 3), rng.uniform(0, np.pi, 3)
        vectors = wavenumbers * np.array([np.cos(headings), np.sin(headings)])
        waves = np.column_stack([*vectors, rng.uniform(0, 2 * np.pi, 3), ripple / wavenumbers])
        return GlassSurface(height, wedge, 1 / (np.array(radii) + height), waves)

    return Glass(camera_from_pane, surface(0, np.zeros(2)), surface(thickness, rng.normal(0, ripple, 2)))
