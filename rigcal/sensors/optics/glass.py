"""A flat, tilted pane. It keeps a ray's direction and shifts it sideways, which shows on near things only."""

from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats, unit

# Of laminated glass. Another index looks like another thickness.
REFRACTIVE_INDEX = 1.52


@dataclass(frozen=True)
class Pane:
    """The pane's normal is along (slope_x, slope_y, 1) in the camera's frame.

    Seen from outside, the lens seems moved along that normal, the more so for a more oblique ray. The camera's frame
    has its origin where the lens seems to be along the optical axis, so that rays all but meet in it.
    """

    slope_x: float = 0
    slope_y: float = 0
    thickness: float = 0

    @property
    def normal(self) -> Floats:
        return unit([self.slope_x, self.slope_y, 1])

    @property
    def lens_centre(self) -> Floats:
        """Where the lens really is, in the camera's frame."""
        return -self.thickness * _shift(self.normal[2]) * self.normal

    def origins(self, points: Floats) -> Floats:
        """Where the rays towards these points start."""
        normal = self.normal
        cosine = points @ normal / _lengths(points)
        return np.outer(self.thickness * (_shift(cosine) - _shift(normal[2])), normal)

    def linearize(self, points: Floats) -> tuple[Floats, Floats]:
        """The gradient (N, 3), by the points, of the origins' move along the normal; and (N, 3, 3) by the pane."""
        normal, lengths = self.normal, _lengths(points)[:, None]
        rays = points / lengths
        cosine = rays @ normal
        share = (_shift(cosine) - _shift(normal[2]))[:, None]
        rate = self.thickness * _shift_slope(cosine)[:, None]
        d_normal = (np.eye(3) - np.outer(normal, normal))[:, :2] * normal[2]
        d_along = rate * (rays @ d_normal) - self.thickness * _shift_slope(normal[2]) * d_normal[2]
        d_pane = normal[:, None] * np.hstack([d_along, share])[:, None]
        d_pane[..., :2] += self.thickness * share[..., None] * d_normal
        return rate * (normal - cosine[:, None] * rays) / lengths, d_pane


def _lengths(points: Floats) -> Floats:
    return np.sqrt(np.einsum("ni,ni->n", points, points)) + 1e-100


def _shift(cosine: Floats) -> Floats:
    """Snell's law: the move along the normal, as a share of the thickness, at this cosine of incidence."""
    return 1 - cosine / np.sqrt(REFRACTIVE_INDEX**2 - 1 + cosine * cosine)


def _shift_slope(cosine: Floats) -> Floats:
    return (1 - REFRACTIVE_INDEX**2) / (REFRACTIVE_INDEX**2 - 1 + cosine * cosine) ** 1.5
