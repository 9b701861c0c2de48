"""A tilted pane, as far as it shifts rays sideways. That shows on near things only."""

from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats, unit

# Of laminated glass. Another index looks like another thickness.
REFRACTIVE_INDEX = 1.52
# A curved pane turns to meet the rays, so their cosine of incidence stays above about this.
_GRAZING = 0.15


@dataclass(frozen=True)
class Pane:
    """The pane's normal is along (slope_x, slope_y, 1) in the camera's frame.

    Seen from outside, the lens seems moved along that normal, the more so for a more oblique ray. A curved pane also
    bends rays, and as it does so some way from the lens, that moves the lens's image back again: ``lever`` is the
    thickness, times the distance from the lens, over the radius of curvature.

    The camera's frame has its origin where the lens seems to be along the optical axis, so rays all but meet in it.
    """

    slope_x: float = 0
    slope_y: float = 0
    thickness: float = 0
    lever: float = 0

    @property
    def normal(self) -> Floats:
        return unit([self.slope_x, self.slope_y, 1])

    @property
    def lens_centre(self) -> Floats:
        """Where the lens really is, in the camera's frame."""
        return -(self._sizes @ _shifts(self.normal[2:])) * self.normal

    def origins(self, points: Floats) -> Floats:
        """Where the rays towards these points start."""
        normal = self.normal
        return np.outer(self._sizes @ (_shifts(points @ normal / _lengths(points)) - _shifts(normal[2:])), normal)

    def linearize(self, points: Floats) -> tuple[Floats, Floats]:
        """The gradient (N, 3), by the points, of the origins' move along the normal; and (N, 3, 4) by the pane."""
        normal, lengths = self.normal, _lengths(points)[:, None]
        rays = points / lengths
        cosine = rays @ normal
        shares = (_shifts(cosine) - _shifts(normal[2:])).T
        rate = (self._sizes @ _shift_slopes(cosine))[:, None]
        d_normal = (np.eye(3) - np.outer(normal, normal))[:, :2] * normal[2]
        d_along = rate * (rays @ d_normal) - self._sizes @ _shift_slopes(normal[2:]) * d_normal[2]
        d_pane = normal[:, None] * np.hstack([d_along, shares])[:, None]
        d_pane[..., :2] += (shares @ self._sizes)[:, None, None] * d_normal
        return rate * (normal - cosine[:, None] * rays) / lengths, d_pane

    @property
    def _sizes(self) -> Floats:
        return np.array([self.thickness, self.lever])


def _lengths(points: Floats) -> Floats:
    return np.sqrt(np.einsum("ni,ni->n", points, points)) + 1e-100


def _shifts(cosine: Floats) -> Floats:
    """(2, N) by Snell's law: the move along the normal for a unit of thickness, and of lever."""
    flat = 1 - cosine / np.sqrt(REFRACTIVE_INDEX**2 - 1 + cosine * cosine)
    return np.array([flat, -flat / (cosine * cosine + _GRAZING**2)])


def _shift_slopes(cosine: Floats) -> Floats:
    flat = (1 - REFRACTIVE_INDEX**2) / (REFRACTIVE_INDEX**2 - 1 + cosine * cosine) ** 1.5
    return np.array([flat, -(flat + 2 * cosine * _shifts(cosine)[1]) / (cosine * cosine + _GRAZING**2)])
