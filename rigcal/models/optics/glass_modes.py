"""The smooth bends of a windshield that a drive can show, as a few modes of the spline.

They are the principal components of a Gaussian process over the image. A shift or a spin of the image's middle is left
out of every mode, as it would be the camera's rotation over again.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from rigcal.arrays import Floats
from rigcal.models.optics.camera import pixel_grid
from rigcal.models.optics.glass import Pane
from rigcal.models.optics.lens import Lens
from rigcal.models.optics.spline import Spline
from rigcal.models.optics.windshield import WindshieldCamera

MODE_COUNT = 40
_KNOTS = (2, 8, 10)
# The process: its sigma in the corners as a share of the image's diagonal, and its length as a share of each side.
_AMPLITUDE = 0.007
_LENGTH = 0.35
# Glass bends oblique rays most, so the sigma falls with the square of the radius, to this share in the middle.
_MIDDLE_SHARE = 0.04
# The image's middle, as the sigma of a Gaussian, in shares of each side.
_MIDDLE = 0.1
_GRID_COLUMNS = 32


@dataclass(frozen=True, eq=False)
class GlassModes:
    """``knots`` is (2, knots, modes). A unit of any mode moves the pixels by one diagonal, in the mean square."""

    spline: Spline
    knots: Floats
    sigmas: Floats

    def field(self, amounts: Floats) -> Spline:
        return Spline(self.spline.image_size, (self.knots @ amounts).reshape(_KNOTS))

    def glazed(self, lens: Lens, amounts: Floats) -> WindshieldCamera:
        """The pane's shift of near points is left at zero, as a drive has none that are near enough."""
        return WindshieldCamera.of(lens, Pane(), self.field(amounts).knots)

    def jacobian(self, pixels: Floats, by_pixels: Floats) -> Floats:
        """From the (N, 2) gradients by the displacement at these pixels, to the (N, modes) ones."""
        basis = _basis(self.spline, pixels)
        return by_pixels[:, :1] * (basis @ self.knots[0]) + by_pixels[:, 1:] * (basis @ self.knots[1])

    def nearest(self, pixels: Floats, displacements: Floats) -> Floats:
        """The likeliest amounts that move these pixels so, to within a pixel each."""
        whitened = self.fields(pixels).reshape(-1, MODE_COUNT) * self.sigmas
        information = whitened.T @ whitened + np.eye(MODE_COUNT)
        return self.sigmas * np.linalg.solve(information, whitened.T @ displacements.ravel())

    def fields(self, pixels: Floats) -> Floats:
        """(N, 2, modes): how far each mode moves these pixels."""
        return (_basis(self.spline, pixels) @ self.knots).transpose(1, 0, 2)


@cache
def glass_modes(image_size: tuple[int, int]) -> GlassModes:
    spline, diagonal = Spline(image_size, np.zeros(_KNOTS)), np.hypot(*image_size)
    middle = (np.array(image_size) - 1) / 2
    places = np.stack(np.meshgrid(*spline.knot_positions), axis=-1).reshape(-1, 2) - middle
    gaps = (places[:, None] - places) / image_size / _LENGTH
    variances, axes = np.linalg.eigh(np.exp(-np.sum(gaps**2, axis=2) / 2))
    envelope = _MIDDLE_SHARE + np.sum((2 * places / diagonal) ** 2, axis=1, keepdims=True)
    process = np.kron(np.eye(2), _AMPLITUDE * diagonal * envelope * axes * np.sqrt(np.maximum(variances, 0)))

    pixels = pixel_grid(image_size, _GRID_COLUMNS).reshape(-1, 2)
    on_grid = np.kron(np.eye(2), _basis(spline, pixels))
    rigid = np.column_stack([np.kron(np.eye(2), np.ones((len(places), 1))), np.r_[-places[:, 1], places[:, 0]]])
    weights = np.tile(np.exp(-np.sum(((pixels - middle) / image_size / _MIDDLE) ** 2, axis=1) / 4), 2)[:, None]
    process -= rigid @ np.linalg.lstsq(weights * (on_grid @ rigid), weights * (on_grid @ process))[0]

    _, sigmas, mixes = np.linalg.svd(on_grid @ process / np.sqrt(len(pixels)) / diagonal, full_matrices=False)
    knots = process @ mixes[:MODE_COUNT].T / sigmas[:MODE_COUNT]
    return GlassModes(spline, knots.reshape(2, -1, MODE_COUNT), sigmas[:MODE_COUNT])


def _basis(spline: Spline, pixels: Floats) -> Floats:
    """(N, knots): each knot's weight at each pixel."""
    indices, weights, _ = spline.linearize(pixels)
    basis = np.zeros((len(pixels), spline.knots[0].size))
    np.put_along_axis(basis, indices, weights, axis=1)
    return basis
