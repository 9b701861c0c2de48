"""A central camera. A model gives the map to the normalised image plane; its inverse and valid field follow here."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rigcal.arrays import Floats, unit
from rigcal.models.optics.camera import Camera, Linearized

_ANGLE_STEP = np.radians(0.1)
_AZIMUTHS = np.linspace(0, 2 * np.pi, 12, endpoint=False)
_NEWTON_STEPS = 30
_PIXEL_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Lens(Camera):
    """Arrays on the normalised plane have the point's index last, which keeps each component contiguous."""

    coefficient_names: ClassVar[tuple[str, ...]]
    widest_angle: ClassVar[float] = np.pi

    @abstractmethod
    def _to_plane(self, points: Floats) -> Floats:
        """(2, N), before the focal lengths and the principal point."""

    @abstractmethod
    def _linearize_plane(self, points: Floats, parameters: bool) -> tuple[Floats, Floats, Floats | None]:
        """``_to_plane``, its (2, 3, N) Jacobian by the points, and its (2, K, N) one by the free coefficients."""

    @property
    def free_coefficients(self) -> list[int]:
        return list(range(len(self.distortion)))

    @property
    def parameters(self) -> Floats:
        return np.array([self.fx, self.fy, self.cx, self.cy, *self.distortion[self.free_coefficients]])

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return ("fx", "fy", "cx", "cy", *(self.coefficient_names[index] for index in self.free_coefficients))

    def with_parameters(self, values: Floats) -> Self:
        distortion = self.distortion.copy()
        distortion[self.free_coefficients] = values[4:]
        fx, fy, cx, cy = map(float, values[:4])
        return replace(self, fx=fx, fy=fy, cx=cx, cy=cy, distortion=distortion)

    def project_unchecked(self, points: Floats) -> Floats:
        return self._to_pixels(self._to_plane(points))

    def linearize(self, points: Floats, parameters: bool = True) -> Linearized:
        plane, d_points, d_coefficients = self._linearize_plane(points, parameters)
        focal = np.array([self.fx, self.fy])[:, None, None]
        d_parameters = None
        if d_coefficients is not None:
            d_matrix = np.zeros((2, 4, len(points)))
            d_matrix[0, 0], d_matrix[1, 1], d_matrix[0, 2], d_matrix[1, 3] = *plane, 1, 1
            d_parameters = np.concatenate([d_matrix, focal * d_coefficients], axis=1).transpose(2, 0, 1)
        return Linearized(self._to_pixels(plane), (focal * d_points).transpose(2, 0, 1), d_parameters)

    @cached_property
    def max_angle(self) -> float:
        angles, radii = self._profile
        if angles[-1] <= np.pi / 2:
            return float(angles[-1])
        # A lens sees behind itself only as far as its image reaches.
        width, height = self.image_size
        corner_radius = np.hypot(max(self.cx, width - self.cx) / self.fx, max(self.cy, height - self.cy) / self.fy)
        return max(np.pi / 2, float(np.interp(1.05 * corner_radius, radii, angles)))

    @cached_property
    def _profile(self) -> tuple[Floats, Floats]:
        """Angles from the axis up to the first fold in any direction, and the image radius at each."""
        angles = np.linspace(0, self.widest_angle, round(self.widest_angle / _ANGLE_STEP) + 1)
        outwards = np.array([np.cos(_AZIMUTHS), np.sin(_AZIMUTHS)])[:, :, None]
        rays = np.stack(np.broadcast_arrays(*(outwards * np.sin(angles)), np.cos(angles)), axis=-1)
        with np.errstate(all="ignore"):
            radii = (self._to_plane(rays.reshape(-1, 3)).reshape(2, len(_AZIMUTHS), -1) * outwards).sum(axis=0)
            # Rational fits often hold a pole that a zero all but cancels. That spike is no fold.
            radii[:, 2:-2] = np.sort(sliding_window_view(radii, 5, axis=1))[..., 2]
            growing = (np.diff(radii) > 0).all(axis=0)
            for spike in np.flatnonzero(~growing[:-20]):
                after = radii[:, spike + 5 : spike + 20]
                growing[spike] = (np.diff(after) > 0).all() and (after[:, 0] > radii[:, max(spike - 5, 0)]).all()
                if not growing[spike]:
                    break
        count = len(angles) if growing.all() else int(np.argmin(growing)) + 1
        return angles[:count], np.maximum.accumulate(radii[:, :count].mean(axis=0))

    def _to_pixels(self, plane: Floats) -> Floats:
        return np.column_stack([self.fx * plane[0] + self.cx, self.fy * plane[1] + self.cy])

    def _rays(self, pixels: Floats) -> Floats:
        target = np.array([(pixels[:, 0] - self.cx) / self.fx, (pixels[:, 1] - self.cy) / self.fy])
        radius = np.hypot(*target)
        angle = np.interp(radius, self._profile[1], self._profile[0])
        rays = np.column_stack([*(target * np.sin(angle) / np.maximum(radius, 1e-300)), np.cos(angle)])
        unsettled = np.arange(len(rays))
        for _ in range(_NEWTON_STEPS):
            error = self._to_plane(rays[unsettled]) - target[:, unsettled]
            off = np.abs(error).max(axis=0) > _PIXEL_TOLERANCE / self.fx
            unsettled = unsettled[off]
            if not len(unsettled):
                break
            d_points = self._linearize_plane(rays[unsettled], False)[1]
            rays[unsettled] = unit(rays[unsettled] - _shortest_step(d_points, error[:, off]))
        rays[unsettled] = np.nan
        rays[~self._in_field(rays)] = np.nan
        return rays


def _shortest_step(d_points: Floats, error: Floats) -> Floats:
    """The (N, 3) move of least length that changes the plane's coordinates by ``error``. It lies across the ray."""
    du, dv = d_points
    uu, uv, vv = (du * du).sum(axis=0), (du * dv).sum(axis=0), (dv * dv).sum(axis=0)
    return ((du * (vv * error[0] - uv * error[1]) + dv * (uu * error[1] - uv * error[0])) / (uu * vv - uv * uv)).T
