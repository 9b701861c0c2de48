"""A lens behind glass: a pane shifts the rays, the lens projects them, and a spline adds curvature and ripple."""

from __future__ import annotations

from dataclasses import astuple, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rigcal.arrays import Floats
from rigcal.models.optics.camera import Camera, Linearized
from rigcal.models.optics.glass import Pane
from rigcal.models.optics.lens import Lens
from rigcal.models.optics.spline import Spline

PANE_PARAMETERS = ("glass_slope_x", "glass_slope_y", "glass_thickness", "glass_lever")
_INVERSE_STEPS = 50
# A ray's origin depends a little on the point's range. It is taken at this one, in metres, as only near points show it.
_NEAR = 2.0


@dataclass(frozen=True, eq=False)
class WindshieldCamera(Camera):
    """``matrix`` and ``distortion`` are the lens's, and do not describe the camera without the glass's part.

    The parameters are the lens's (unless ``holds_lens``), then the pane's, then the knots.
    """

    lens: Lens
    pane: Pane
    spline: Spline
    holds_lens: bool = False

    @classmethod
    def of(cls, lens: Lens, pane: Pane, knots: Floats, holds_lens: bool = False) -> WindshieldCamera:
        inner = lens.image_size, lens.fx, lens.fy, lens.cx, lens.cy, lens.distortion
        return cls("windshield", *inner, lens, pane, Spline(lens.image_size, knots), holds_lens)

    def __repr__(self) -> str:
        return f"WindshieldCamera({self.lens}, {self.pane}, knots of shape {self.spline.knots.shape})"

    @property
    def max_angle(self) -> float:
        return self.lens.max_angle

    @property
    def parameters(self) -> Floats:
        lens = np.zeros(0) if self.holds_lens else self.lens.parameters
        return np.concatenate([lens, astuple(self.pane), self.spline.knots.ravel()])

    @property
    def parameter_names(self) -> tuple[str, ...]:
        knots = (f"knot_{'uv'[axis]}_{row}_{column}" for axis, row, column in np.ndindex(self.spline.knots.shape))
        return (*(() if self.holds_lens else self.lens.parameter_names), *PANE_PARAMETERS, *knots)

    def with_parameters(self, values: Floats) -> WindshieldCamera:
        count = self.spline.knots.size
        lens_values, pane, knots = np.split(np.array(values), [-count - len(PANE_PARAMETERS), -count])
        lens = self.lens if self.holds_lens else self.lens.with_parameters(lens_values)
        return self.of(lens, Pane(*pane.tolist()), knots.reshape(self.spline.knots.shape), self.holds_lens)

    def with_pane(self, pane: Pane) -> WindshieldCamera:
        return replace(self, pane=pane)

    def project_unchecked(self, points: Floats) -> Floats:
        pixels = self.lens.project_unchecked(points - self.pane.origins(points))
        return pixels + self.spline(pixels)

    def linearize(self, points: Floats, parameters: bool = True) -> Linearized:
        inner = self.lens.linearize(points - self.pane.origins(points), parameters and not self.holds_lens)
        indices, weights, d_displacement = self.spline.linearize(inner.pixels)
        d_pixels = d_displacement + np.eye(2)
        d_shifted = d_pixels @ inner.d_points
        d_along, d_pane = self.pane.linearize(points)
        d_points = d_shifted - (d_shifted @ self.pane.normal)[..., None] * d_along[:, None]
        pixels = inner.pixels + self.spline(inner.pixels)
        if not parameters:
            return Linearized(pixels, d_points, None)
        d_lens = [] if self.holds_lens else [d_pixels @ inner.d_parameters]
        values = np.concatenate([*d_lens, -d_shifted @ d_pane, np.stack([weights, weights], axis=1)], axis=2)
        leading, knot_count = values.shape[2] - 16, self.spline.knots.size
        columns = np.empty(values.shape, np.int32)
        columns[..., :leading] = np.arange(leading)
        columns[..., leading:] = indices[:, None] + np.array([[leading], [leading + knot_count // 2]])
        starts = np.arange(2 * len(points) + 1, dtype=np.int32) * values.shape[2]
        shape = 2 * len(points), leading + knot_count
        return Linearized(pixels, d_points, sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=shape))

    def ray_origins(self, pixels: ArrayLike) -> Floats:
        rays = self.unproject(pixels)
        far = self.pane.origins(rays.reshape(-1, 3))
        return self.pane.origins(far + _NEAR * rays.reshape(-1, 3)).reshape(rays.shape)

    def _rays(self, pixels: Floats) -> Floats:
        # The field's slope is far below one, so plain iteration settles.
        inner = pixels
        for _ in range(_INVERSE_STEPS):
            previous, inner = inner, pixels - self.spline(inner)
            unsettled = np.abs(inner - previous) > 1e-8
            if not unsettled.any():
                break
        return self.lens.unproject(np.where(unsettled, np.nan, inner))
