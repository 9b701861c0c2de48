"""What a windshield's displacement field is likely to look like: a Gaussian process over the spline's knots.

Glass bends a ray by the slope of its thickness. That slope is much alike all over the pane, but the camera sees the
pane at a slant, so in the image the ripple is finer and stronger where rays graze. The prior is therefore built on the
pane and carried into the image. Two plain image-space parts take what that picture leaves out.
"""

from typing import NamedTuple

import numpy as np

from rigcal.arrays import Floats
from rigcal.geometry.transform import Transform
from rigcal.models.optics.glass import REFRACTIVE_INDEX
from rigcal.models.optics.windshield import WindshieldCamera

_BROAD_LENGTH = 0.5
# In pixels. It keeps the covariance invertible.
_JITTER = 2e-3


class Scales(NamedTuple):
    """``lean`` is a rotation vector from the optical axis to the pane's normal. The rest are natural logarithms.

    Ripple is a slope in radians, with lengths in distances from the lens to the pane. ``bend`` is the cosine of
    incidence below which a curved pane turns away from grazing. The image-space parts are in pixels and diagonals.
    """

    lean_x: float = 0
    lean_y: float = 0
    ripple: float = np.log(2e-4)
    ripple_length_x: float = np.log(0.7)
    ripple_length_y: float = np.log(0.7)
    bend: float = np.log(0.2)
    detail: float = np.log(0.05)
    detail_length: float = np.log(0.12)
    broad: float = np.log(0.5)

    @property
    def camera_from_pane(self) -> Floats:
        return Transform.from_rotation_vector((self.lean_x, self.lean_y, 0)).rotation


_PANE_SCALES = Scales._fields.index("detail")


class KnotGeometry:
    """Where a camera's knots lie, in the image and as rays."""

    def __init__(self, camera: WindshieldCamera) -> None:
        pixels = np.stack(np.meshgrid(*camera.spline.knot_positions), axis=-1).reshape(-1, 2)
        self.squared_gaps = _squared_gaps(pixels / np.hypot(*camera.image_size))
        self.broad = np.exp(-self.squared_gaps / (2 * _BROAD_LENGTH**2))
        rays = camera.lens.unproject(pixels)
        held = np.isfinite(rays[:, 0])
        # Knots past the lens's field borrow the nearest ray.
        self._rays = np.nan_to_num(rays[np.where(held, self.squared_gaps, np.inf).argmin(axis=1)], nan=3**-0.5)
        self._d_rays = camera.lens.linearize(self._rays, False).d_points

    def on_pane(self, scales: Scales) -> tuple[Floats, Floats]:
        """Each knot's place on the pane in ripple lengths; and (2 M, 2) its du, then dv, for a typical slope there."""
        axes = scales.camera_from_pane
        local = self._rays @ axes
        cosine = (local[:, 2:] + np.hypot(local[:, 2:], 2 * np.exp(scales.bend))) / 2
        places = local[:, :2] / cosine
        # A wedge changes a ray's direction cosines along the pane; the one along the normal follows.
        power = np.sqrt(REFRACTIVE_INDEX**2 - 1 + cosine**2) - cosine
        d_local = self._d_rays @ axes
        effect = (d_local[..., :2] - d_local[..., 2:] * places[:, None]) * power[:, None]
        lengths = np.exp([scales.ripple_length_x, scales.ripple_length_y])
        effect = effect * np.exp(scales.ripple) * np.sqrt(lengths.prod()) / lengths
        return places / lengths, effect.transpose(1, 0, 2).reshape(-1, 2)


class KnotCovariance:
    """``matrix`` is over all du, then all dv."""

    def __init__(self, geometry: KnotGeometry, scales: Scales) -> None:
        self._geometry, self._scales = geometry, scales
        places, self._effects = geometry.on_pane(scales)
        self._places = np.tile(places, (2, 1))
        # The covariance of a random surface's slopes is the second derivative of that of its heights.
        self._nearness = np.tile(np.exp(-np.minimum(_squared_gaps(places) / 2, 50)), (2, 2))
        self._along = (self._effects * self._places).sum(axis=1)[:, None] - self._effects @ self._places.T
        self._ripple = self._nearness * (self._effects @ self._effects.T + self._along * self._along.T)
        self._detail_gaps = np.minimum(geometry.squared_gaps * np.exp(-2 * scales.detail_length), 100)
        self._detail = np.exp(2 * scales.detail - self._detail_gaps / 2)
        self._broad = np.exp(2 * scales.broad) * geometry.broad
        count = len(places)
        plain = self._detail + self._broad + _JITTER**2 * np.eye(count)
        self.matrix = self._ripple.copy()
        self.matrix[:count, :count] += plain
        self.matrix[count:, count:] += plain

    def gradient(self, weights: Floats) -> Floats:
        """Of ``(weights * matrix).sum()`` by the scales, for symmetric weights."""
        effects, places = self._effects, self._places
        near = weights * self._nearness
        crossed, whole = near * self._along.T, weights * self._ripple
        crossed_sums = crossed.sum(axis=1)[:, None]
        by_effects = near @ effects + crossed_sums * places - crossed @ places
        by_places = whole @ places - whole.sum(axis=1)[:, None] * places + crossed_sums * effects - crossed.T @ effects
        by_places = by_places.reshape(2, -1, 2).sum(axis=0)
        # Places and effects are cheap, so their own derivatives are taken by differences.
        steps = 1e-6 * np.eye(len(self._scales))[:_PANE_SCALES]
        moved = (self._geometry.on_pane(Scales(*(self._scales + step))) for step in steps)
        by_pane = [
            2e6 * (np.vdot(by_places, place - places[: len(place)]) + np.vdot(by_effects, effect - effects))
            for place, effect in moved
        ]
        count = len(by_places)
        plain = weights[:count, :count] + weights[count:, count:]
        detail = plain * self._detail
        return np.array(
            [*by_pane, 2 * detail.sum(), np.vdot(detail, self._detail_gaps), 2 * np.vdot(plain, self._broad)]
        )


def _squared_gaps(places: Floats) -> Floats:
    return np.subtract.outer(places[:, 0], places[:, 0]) ** 2 + np.subtract.outer(places[:, 1], places[:, 1]) ** 2
