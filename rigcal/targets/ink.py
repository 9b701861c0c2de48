"""A board's print, as a beam of some width sees it."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import cv2
import numpy as np
from scipy.special import ndtr

from rigcal.arrays import Floats

# The raster has this many pixels to a standard deviation of the blur, and reaches so many of those past the ink.
_PIXELS_A_SIGMA = 3
_BORDER_SIGMAS = 4
# A bound on memory, for a fine blur on a large board.
MAX_PIXELS_ACROSS = 1200
# cv2.remap takes maps of under 32767 columns.
_MAP_COLUMNS = 16384


@dataclass(frozen=True, eq=False)
class _Raster:
    """The ink's cover under one blur. ``origin`` is the board's, in pixels, and ``pixel`` is their side in metres."""

    cover: Floats
    origin: Floats
    pixel: float

    @cached_property
    def with_gradient(self) -> Floats:
        d_y, d_x = np.gradient(self.cover, self.pixel)
        return np.dstack([self.cover, d_x, d_y])


@dataclass(frozen=True, eq=False)
class Ink:
    """In metres, in the board's frame. ``boxes`` has rows of left, top, right and bottom; ``discs`` of x, y and radius.

    ``feature`` is the side of the coarsest repeating part, such as a square. ``inverted`` is white on black.
    """

    boxes: Floats
    discs: Floats
    feature: float
    inverted: bool = False
    _rasters: dict[float, _Raster] = field(default_factory=dict, repr=False)

    @cached_property
    def half(self) -> Floats:
        """How far the ink reaches from the board's origin, along x and y."""
        discs = np.abs(self.discs[:, :2]) + self.discs[:, 2:]
        return np.vstack([np.abs(self.boxes).reshape(-1, 2), discs]).max(axis=0)

    def has_box_at(self, xy: Floats) -> bool:
        return bool(((self.boxes[:, :2] < xy) & (xy < self.boxes[:, 2:])).all(axis=1).any())

    def cover(self, xy: Floats, blur: float) -> Floats:
        """The share of a Gaussian footprint that falls on ink, at each of (..., 2) places."""
        return self._sample(xy, blur, with_gradient=False).reshape(xy.shape[:-1])

    def cover_and_gradient(self, xy: Floats, blur: float) -> tuple[Floats, Floats]:
        samples = self._sample(xy, blur, with_gradient=True).reshape(*xy.shape[:-1], 3).astype(float)
        return samples[..., 0], samples[..., 1:]

    def _sample(self, xy: Floats, blur: float, with_gradient: bool) -> Floats:
        if blur not in self._rasters:
            self._rasters[blur] = self._raster(blur)
        raster = self._rasters[blur]
        places = np.ascontiguousarray(xy.reshape(1, -1, 2) / raster.pixel, np.float32)
        for axis in range(2):
            places[..., axis] += raster.origin[axis]
        image = raster.with_gradient if with_gradient else raster.cover
        samples = [
            cv2.remap(image, places[:, at : at + _MAP_COLUMNS], None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
            for at in range(0, places.shape[1], _MAP_COLUMNS)
        ]
        return np.concatenate(samples, axis=1)

    def _raster(self, blur: float) -> _Raster:
        half = self.half + _BORDER_SIGMAS * blur
        pixel = max(blur / _PIXELS_A_SIGMA, 2 * float(half.max()) / MAX_PIXELS_ACROSS)
        xs, ys = (np.arange(-half_side, half_side + pixel, pixel) for half_side in half)
        # A blurred box is the product of two blurred intervals, so all boxes together are one matrix product.
        left, top, right, bottom = self.boxes.T[..., None]
        across = ndtr((xs - left) / blur) - ndtr((xs - right) / blur)
        down = ndtr((ys - top) / blur) - ndtr((ys - bottom) / blur)
        cover = down.T @ across
        for x, y, radius in self.discs:
            near_x, near_y = (np.abs(at - centre) < radius + _BORDER_SIGMAS * blur for at, centre in ((xs, x), (ys, y)))
            cover[np.ix_(near_y, near_x)] += ndtr((radius - np.hypot(xs[near_x] - x, ys[near_y, None] - y)) / blur)
        if self.inverted:
            cover = 1 - cover
        return _Raster(cover.astype(np.float32), (half / pixel).astype(np.float32), float(pixel))
