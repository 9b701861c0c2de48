"""A smooth field of pixel displacements over the image: a uniform bicubic B-spline."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rigcal.arrays import Floats, Ints

# Row i, times (1, t, t^2, t^3), weighs the i-th of a cell's four knots.
_CUBIC = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6


@dataclass(frozen=True, eq=False)
class Spline:
    """``knots`` is (2, rows, columns): du, then dv. The second and the last but one lie on the image's edges.

    Half a cell past the edges the field stops changing.
    """

    image_size: tuple[int, int]
    knots: Floats

    @property
    def spacing(self) -> Floats:
        return (np.array(self.image_size) - 1) / (np.array(self.knots.shape[:0:-1]) - 3)

    @property
    def knot_positions(self) -> tuple[Floats, Floats]:
        """The u of each column, and the v of each row."""
        _, rows, columns = self.knots.shape
        return (np.arange(columns) - 1) * self.spacing[0], (np.arange(rows) - 1) * self.spacing[1]

    def __call__(self, pixels: Floats) -> Floats:
        (column, t_u, _), (row, t_v, _) = self._locate(pixels)
        cell = row * (self.knots.shape[2] - 3) + column
        total = np.zeros(len(pixels), complex)
        for c0, c1, c2, c3 in self._cell_polynomials[::-1]:
            total = total * t_v + (c0[cell] + t_u * (c1[cell] + t_u * (c2[cell] + t_u * c3[cell])))
        return total.view(float).reshape(-1, 2)

    def linearize(self, pixels: Floats) -> tuple[Ints, Floats, Floats]:
        """Each pixel's 16 knots as flat indices into one component, their weights, and the field's (N, 2, 2) slope."""
        (column, t_u, rate_u), (row, t_v, rate_v) = self._locate(pixels)
        columns = self.knots.shape[2]
        indices = (row * columns + column)[:, None] + np.add.outer(np.arange(4) * columns, np.arange(4)).ravel()
        (along_u, slope_u), (along_v, slope_v) = _weights(t_u, rate_u), _weights(t_v, rate_v)
        weights, *derivatives = (
            (v[:, :, None] * u[:, None]).reshape(-1, 16)
            for v, u in ((along_v, along_u), (along_v, slope_u), (slope_v, along_u))
        )
        near = self.knots.reshape(2, -1)[:, indices]
        return (
            indices,
            weights,
            np.stack([np.einsum("cnk,nk->nc", near, derivative) for derivative in derivatives], axis=2),
        )

    @cached_property
    def _cell_polynomials(self) -> Any:
        """(power of v, power of u, cell), as du + i dv, so that one look-up serves both components."""
        windows = np.lib.stride_tricks.sliding_window_view(self.knots[0] + 1j * self.knots[1], (4, 4))
        return np.ascontiguousarray((_CUBIC.T @ windows @ _CUBIC).reshape(-1, 4, 4).transpose(1, 2, 0))

    def _locate(self, pixels: Floats) -> list[tuple[Ints, Floats, Floats]]:
        """For u and for v: the cell, the place within it, and that place's change for a pixel's."""
        located = []
        for values, spacing, count in zip(pixels.T, self.spacing, self.knots.shape[:0:-1], strict=True):
            free = values / spacing
            # fmin and fmax also send NaN to the border.
            held = np.fmin(np.fmax(free, -0.5), count - 2.5)
            cell = np.minimum(held.astype(np.intp), count - 4)
            located.append((cell, held - cell, (free == held) / spacing))
        return located


def _weights(t: Floats, rate: Floats) -> tuple[Floats, Floats]:
    powers = np.vander(t, 4, increasing=True)
    return powers @ _CUBIC.T, (powers[:, :3] * rate[:, None]) @ (_CUBIC[:, 1:] * (1, 2, 3)).T
