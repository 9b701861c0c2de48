"""Reading an image between its pixels, and through the smooth map from a board to it."""

from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np
from scipy.spatial import KDTree
from scipy.special import comb

from rigcal.arrays import Bools, Floats, Image, Ints

# OpenCV's remap takes fewer than 32,767 rows and columns.
_REMAP_WIDTH = 1024
# The powers of x and y in a cubic.
_POWERS = np.array([(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2), (3, 0), (2, 1), (1, 2), (0, 3)])
# About a new origin, the coefficient of each term up to the squares takes from each of the cubic's: this many times the
# monomial of the origin that has this index.
_BINOMIALS = comb(_POWERS, _POWERS[:6, None]).prod(axis=2)
_LOWERED = (np.maximum(_POWERS - _POWERS[:6, None], 0)[:, :, None] == _POWERS).all(axis=3).argmax(axis=2)
_RIDGE = np.diag(np.array([0, 1e-9, 1e-3, 0.3])[_POWERS.sum(axis=1)])
_NEIGHBOURS = 30
_MIN_EDGE_ARM_PX = 4.0
_EDGE_ARMS_ACROSS_IMAGE = 400


def one_channel(image: Image) -> Image:
    """Grey, with every bit of the image's depth. The detectors use no more of an image than this."""
    if image.dtype not in (np.uint8, np.uint16):
        image = np.nan_to_num(image.astype(np.float32))
    if image.ndim == 3:
        image = cv2.cvtColor(image, cv2.COLOR_BGR2GRAY) if image.shape[2] >= 3 else image[..., 0]
    return np.ascontiguousarray(image)


def brightness(image: Image) -> Floats:
    return one_channel(image).astype(np.float32, copy=False)


def sample(image: Image, pixels: Floats) -> Floats:
    """The image's values at (..., 2) places. Past its border the last pixel repeats."""
    count = pixels.size // 2
    rows = count // _REMAP_WIDTH + 1
    places = np.zeros((rows, count // rows + 1, 2), np.float32)
    places.reshape(-1, 2)[:count] = pixels.reshape(-1, 2)
    values: Image = cv2.remap(image, places, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    return values.reshape(-1, *image.shape[2:])[:count].reshape(*pixels.shape[:-1], *image.shape[2:])


def within(image: Image, pixels: Floats, margin: float = 0) -> Bools:
    x, y = pixels[..., 0], pixels[..., 1]
    return (x >= margin) & (y >= margin) & (x <= image.shape[1] - 1 - margin) & (y <= image.shape[0] - 1 - margin)


def enclosed(pixels: Floats, outline: Floats) -> Bools:
    """Which pixels lie in the convex hull of ``outline``."""
    hull = cv2.convexHull(outline.astype(np.float32)).reshape(-1, 2)
    along, towards = np.roll(hull, -1, axis=0) - hull, pixels[:, None] - hull
    return np.all(along[:, 0] * towards[..., 1] >= along[:, 1] * towards[..., 0], axis=1) & (len(hull) > 2)


def directions(count: int) -> Floats:
    """Unit vectors spread evenly around the circle."""
    angles = np.arange(count) * 2 * np.pi / count
    return np.column_stack([np.cos(angles), np.sin(angles)])


def monomials(xy: Floats) -> Floats:
    x, y = xy.T
    xx, yy = x * x, y * y
    return np.ascontiguousarray(np.array([np.ones_like(x), x, y, xx, x * y, yy, xx * x, xx * y, x * yy, y * yy]).T)


@dataclass(frozen=True)
class LocalMaps:
    """The map from board to image around each of N points, which holds for any lens.

    ``axes[n, 0]`` and ``axes[n, 1]`` are the pixel steps for one unit along the board's x and y; ``bends`` (N, 3, 2)
    are the terms in x², xy and y².
    """

    centres: Floats
    axes: Floats
    bends: Floats

    @classmethod
    def fit(cls, known_xy: Floats | Ints, known_pixels: Floats, xy: Floats | Ints) -> Self:
        """Fit a polynomial to the known points near each of ``xy``. One unit should be about the points' pitch."""
        if len(known_xy) > _NEIGHBOURS:
            nearest = KDTree(known_xy).query(xy, _NEIGHBOURS)[1]
        else:
            nearest = np.broadcast_to(np.arange(len(known_xy)), (len(xy), len(known_xy)))
        offsets = known_xy.take(nearest, axis=0).astype(float) - xy[:, None]
        distances = np.einsum("nki,nki->nk", offsets, offsets)
        weights = np.exp(-(distances - distances.min(axis=1, keepdims=True)) / 3) + 1e-6
        # About the points' own middle, so that terms which they cannot fix stay at zero.
        middle = (weights[:, None] @ offsets)[:, 0] / weights.sum(axis=1)[:, None]
        design = monomials(offsets - middle[:, None])
        weighted = (design * weights[..., None]).transpose(0, 2, 1)
        terms = np.linalg.solve(weighted @ design + _RIDGE, weighted @ known_pixels.take(nearest, axis=0))
        return cls._expanded_at(terms, -middle)

    @classmethod
    def _expanded_at(cls, terms: Floats, at: Floats) -> Self:
        shifted = _BINOMIALS * monomials(at).take(_LOWERED, axis=1) @ terms
        return cls(shifted[:, 0], shifted[:, 1:3], shifted[:, 3:])

    @classmethod
    def through(cls, xy: Floats | Ints, pixels: Floats) -> "LocalMaps":
        """The maps around points that are all known."""
        return cls.fit(xy, pixels, xy).moved_to(pixels)

    def moved_to(self, centres: Floats) -> "LocalMaps":
        return LocalMaps(centres, self.axes, self.bends)

    def pixels(self, offsets: Floats) -> Floats:
        """(N, K, 2) pixels of board offsets, which are (K, 2) for all points alike or (N, K, 2)."""
        x, y = offsets.T
        terms = np.ascontiguousarray(np.array([np.ones_like(x), x, y, x * x, x * y, y * y]).T)
        return terms @ np.concatenate([self.centres[:, None], self.axes, self.bends], axis=1)

    def offsets(self, pixels: Floats) -> Floats:
        """The board offset of one pixel near each centre."""
        return ((pixels - self.centres)[:, None] @ np.linalg.pinv(self.axes))[:, 0]

    @property
    def unit_areas(self) -> Floats:
        """Square pixels to the unit square; negative where the board is seen mirrored."""
        return np.linalg.det(self.axes)


def edge_arm_px(grey: Floats) -> float:
    """How far to each side an edge is read: past its blur, and no further, as the rest is only noise."""
    return max(_MIN_EDGE_ARM_PX, max(grey.shape) / _EDGE_ARMS_ACROSS_IMAGE)


def edge_offsets(grey: Floats, middles: Floats, arms: Floats) -> tuple[Floats, Floats]:
    """Where the brightness steps on each line from ``middles - arms`` (-1) to ``middles + arms`` (1), and how far."""
    profiles = sample(grey, middles[..., None, :] + np.linspace(-1, 1, 21)[:, None] * arms[..., None, :])
    first, last = profiles[..., :3].mean(axis=-1), profiles[..., -3:].mean(axis=-1)
    heights = last - first
    share = (profiles.mean(axis=-1) - first) / np.where(heights == 0, np.inf, heights)
    return np.clip(1 - 2 * share, -1, 1), heights
