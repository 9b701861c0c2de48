"""OpenCV's perspective lens, from five coefficients to all fourteen."""

from dataclasses import dataclass

import numpy as np

from rigcal.arrays import Floats
from rigcal.models.optics.lens import Lens
from rigcal.models.optics.remapping import Pinhole

_STANDARD = [0, 1, 2, 3, 4]
_RATIONAL = [5, 6, 7]
_PRISM = [8, 9, 10, 11]
_TILT = [12, 13]
# Which of OpenCV's coefficients each model uses, from the fewest to the most.
PERSPECTIVE_MODELS = {
    "standard": _STANDARD,
    "tilted": _STANDARD + _TILT,
    "rational": _STANDARD + _RATIONAL,
    "thin_prism": _STANDARD + _PRISM,
    "rational_tilted": _STANDARD + _RATIONAL + _TILT,
    "thin_prism_tilted": _STANDARD + _PRISM + _TILT,
    "rational_thin_prism": _STANDARD + _RATIONAL + _PRISM,
    "complete": _STANDARD + _RATIONAL + _PRISM + _TILT,
}
_NEAREST_DEPTH = 1e-9


@dataclass(frozen=True, eq=False)
class PerspectiveLens(Lens):
    """``distortion`` has OpenCV's order and one of its lengths, with zeros for what the model does not use."""

    coefficient_names = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6", "s1", "s2", "s3", "s4", "tau_x", "tau_y")
    widest_angle = np.pi / 2

    @property
    def free_coefficients(self) -> list[int]:
        return PERSPECTIVE_MODELS[self.model]

    def directions(self, pixels: Floats) -> Floats:
        if self.distortion.any():
            return self.unproject(pixels)
        return Pinhole(self.image_size, self.fx, self.fy, self.cx, self.cy).directions(pixels)

    def _to_plane(self, points: Floats) -> Floats:
        x, y, _ = _divide_by_depth(points)
        plane = self._distort(x, y)[0]
        return _tilt(plane, self.distortion[12:])[0] if len(self.distortion) > 12 else plane

    def _distort(self, x: Floats, y: Floats) -> tuple[Floats, Floats, Floats, Floats | float]:
        """The distorted coordinates; then the squared radius, the radial gain and its denominator."""
        k1, k2, p1, p2, k3, k4, k5, k6, s1, s2, s3, s4 = self._padded()
        r2 = x * x + y * y
        below = 1 + r2 * (k4 + r2 * (k5 + r2 * k6)) if k4 or k5 or k6 else 1.0
        gain = (1 + r2 * (k1 + r2 * (k2 + r2 * k3))) / below
        common = gain + 2 * p1 * y + 2 * p2 * x
        plane = np.array([x * common + r2 * (p2 + s1 + s2 * r2), y * common + r2 * (p1 + s3 + s4 * r2)])
        return plane, r2, gain, below

    def _linearize_plane(self, points: Floats, parameters: bool) -> tuple[Floats, Floats, Floats | None]:
        k1, k2, p1, p2, k3, k4, k5, k6, s1, s2, s3, s4 = self._padded()
        x, y, inverse_depth = _divide_by_depth(points)
        plane, r2, gain, below = self._distort(x, y)
        gain_slope = (k1 + r2 * (2 * k2 + 3 * k3 * r2) - gain * (k4 + r2 * (2 * k5 + 3 * k6 * r2))) / below
        common = gain + 2 * p1 * y + 2 * p2 * x
        by_r2 = np.array([x * gain_slope + p2 + s1 + 2 * s2 * r2, y * gain_slope + p1 + s3 + 2 * s4 * r2])
        by_x = 2 * x * by_r2 + np.array([common + 2 * p2 * x, 2 * p2 * y])
        by_y = 2 * y * by_r2 + np.array([2 * p1 * x, common + 2 * p1 * y])
        d_points = np.stack([by_x, by_y, -x * by_x - y * by_y], axis=1) * inverse_depth
        d_coefficients = self._d_coefficients(x, y, r2, gain, below) if parameters else None
        if len(self.distortion) > 12:
            plane, d_plane, d_angles = _tilt(plane, self.distortion[12:], jacobians=True)
            d_points = np.einsum("ijn,jkn->ikn", d_plane, d_points)
            if d_coefficients is not None:
                d_coefficients = np.concatenate([np.einsum("ijn,jkn->ikn", d_plane, d_coefficients), d_angles], axis=1)
        return plane, d_points, d_coefficients

    def _d_coefficients(self, x: Floats, y: Floats, r2: Floats, gain: Floats, below: Floats | float) -> Floats:
        """By every free coefficient but the sensor's tilt."""
        by_k1 = np.array([x, y]) * (r2 / below)
        by_k2 = by_k1 * r2
        by_k3 = by_k2 * r2
        columns = [by_k1, by_k2, np.array([2 * x * y, r2 + 2 * y * y]), np.array([r2 + 2 * x * x, 2 * x * y]), by_k3]
        if _RATIONAL[0] in self.free_coefficients:
            columns += [-gain * by_k1, -gain * by_k2, -gain * by_k3]
        if _PRISM[0] in self.free_coefficients:
            columns += [np.outer(axis, power) for axis in np.eye(2) for power in (r2, r2 * r2)]
        return np.stack(columns, axis=1)

    def _padded(self) -> list[float]:
        return [*self.distortion.tolist(), *[0.0] * 7][:12]


def _divide_by_depth(points: Floats) -> tuple[Floats, Floats, Floats]:
    inverse_depth = 1 / np.maximum(points[:, 2], _NEAREST_DEPTH)
    return points[:, 0] * inverse_depth, points[:, 1] * inverse_depth, inverse_depth


def _tilt(plane: Floats, angles: Floats, jacobians: bool = False) -> tuple[Floats, ...]:
    """The homography onto a tilted sensor; then its Jacobians by the plane's coordinates and by the two angles."""
    (cos_x, cos_y), (sin_x, sin_y) = np.cos(angles), np.sin(angles)
    homography = np.array([[cos_x, 0, 0], [-sin_x * sin_y, cos_y, 0], [sin_y, -cos_y * sin_x, cos_y * cos_x]])
    lifted = np.vstack([plane, np.ones(plane.shape[1])])
    mapped = homography @ lifted
    tilted = mapped[:2] / mapped[2]
    if not jacobians:
        return (tilted,)
    by_tau_x = np.array([[-sin_x, 0, 0], [-cos_x * sin_y, 0, 0], [0, -cos_y * cos_x, -cos_y * sin_x]])
    by_tau_y = np.array([[0, 0, 0], [-sin_x * cos_y, -sin_y, 0], [cos_y, sin_y * sin_x, -sin_y * cos_x]])
    changes = homography[:, :2, None], np.stack([by_tau_x @ lifted, by_tau_y @ lifted], axis=1)
    return tilted, *((change[:2] - tilted[:, None] * change[2]) / mapped[2] for change in changes)
