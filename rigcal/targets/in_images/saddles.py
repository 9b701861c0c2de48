"""Places to start looking for a chessboard: single squares with a saddle of brightness at each corner."""

from collections.abc import Iterator, Sequence

import cv2
import numpy as np
from scipy.spatial import KDTree

from rigcal.arrays import Floats, Image
from rigcal.targets.in_images.corners import DIAGONALS
from rigcal.targets.in_images.lattice import SEED_CELLS
from rigcal.targets.in_images.sampling import directions, sample

_COARSEST_SIDE = 400
_LARGEST_SIDE_TO_ENLARGE = 700
MAX_PEAKS = 3000
MAX_SADDLES = 600
_NEIGHBOURS = 9
_RING = 2.5 * directions(16)
_MIN_LEVEL_SIDE = 32
_MIN_STRENGTH_SHARE = 1e-4
# Around a crossing the second harmonic outweighs the odd ones.
_MIN_HARMONIC_RATIO = 1.5
_SMOOTHING_PX = 1.1
_MIN_CORNER_SINE = 0.3
# As a share of the shorter side.
_MAX_CLOSING_GAP = 0.3
# As a share of the contrast.
_MIN_SHADE_GAP = 0.3


def pyramid(grey: Floats) -> list[Image]:
    """The image, and then its halves. A pixel of level k is at 2^k times its place in the image."""
    levels: list[Image] = [grey]
    while max(levels[-1].shape) > _COARSEST_SIDE and min(levels[-1].shape) > _MIN_LEVEL_SIDE:
        levels.append(cv2.pyrDown(levels[-1]))
    return levels


def seed_squares(levels: Sequence[Image]) -> Iterator[Floats]:
    """(N, 4, 2) corners of likely squares, the clearest first, for one scale after another from coarse to fine."""
    for halvings in reversed(range(len(levels))):
        yield _squares(levels[halvings]) * 2**halvings
    if max(levels[0].shape) <= _LARGEST_SIDE_TO_ENLARGE:
        yield _squares(cv2.pyrUp(levels[0])) / 2


def _saddles(smooth: Image) -> tuple[Floats, np.ndarray]:
    """Their pixels, and a complex number for each whose sign flips from one corner of a square to the next."""
    xx, xy, yy = (cv2.Sobel(smooth, cv2.CV_32F, dx, 2 - dx) for dx in (2, 1, 0))
    strength = cv2.subtract(cv2.multiply(xy, xy), cv2.multiply(xx, yy))
    is_peak = strength >= cv2.dilate(strength, np.ones((5, 5), np.uint8))
    is_peak &= strength > _MIN_STRENGTH_SHARE * strength.max()
    peaks = np.flatnonzero(is_peak & (strength > 0))
    peaks = peaks[np.argsort(-strength.ravel()[peaks], kind="stable")[:MAX_PEAKS]]
    pixels = np.column_stack(np.divmod(peaks, smooth.shape[1])[::-1]).astype(float)
    gradient_x, gradient_y = (2 * (sample(smooth, pixels + step) - sample(smooth, pixels - step)) for step in np.eye(2))
    a, b, c, saddle = (layer.ravel()[peaks] for layer in (xx, xy, yy, strength))
    newton = np.column_stack([c * gradient_x - b * gradient_y, a * gradient_y - b * gradient_x]) / saddle[:, None]
    pixels += np.clip(newton, -1, 1)
    harmonics = np.fft.rfft(sample(smooth, pixels[:, None] + _RING), axis=1)
    crossed = np.abs(harmonics[:, 2]) > _MIN_HARMONIC_RATIO * np.linalg.norm(harmonics[:, 1::2], axis=1)
    return pixels[crossed][:MAX_SADDLES], harmonics[crossed, 2][:MAX_SADDLES]


def _squares(level: Image) -> Floats:
    smooth = cv2.GaussianBlur(level, (7, 7), _SMOOTHING_PX)
    pixels, phases = _saddles(smooth)
    if len(pixels) < 4:
        return np.zeros((0, 4, 2))
    tree = KDTree(pixels)
    near = tree.query(pixels, min(_NEIGHBOURS, len(pixels)))[1][:, 1:]
    opposed = (phases[near] * phases[:, None].conj()).real < 0
    origin, first, second = np.nonzero(opposed[:, :, None] & opposed[:, None, :])
    corners = pixels[np.column_stack([origin, near[origin, first], near[origin, second]])]
    axes = corners[:, 1:] - corners[:, :1]
    lengths = np.linalg.norm(axes, axis=2)
    areas = axes[:, 0, 0] * axes[:, 1, 1] - axes[:, 0, 1] * axes[:, 1, 0]
    is_open = areas > _MIN_CORNER_SINE * lengths[:, 0] * lengths[:, 1]
    corners, axes, lengths = corners[is_open], axes[is_open], lengths[is_open]
    gaps, fourth = tree.query(corners[:, 0] + axes[:, 0] + axes[:, 1])
    closes = gaps < _MAX_CLOSING_GAP * lengths.min(axis=1)
    squares = np.concatenate([corners, pixels[fourth, None]], axis=1)[closes]
    clarity = _clarity(smooth, squares, axes[closes])
    return squares[np.argsort(-clarity, kind="stable")[: np.count_nonzero(clarity)]]


def _clarity(smooth: Image, squares: Floats, axes: Floats) -> Floats:
    """The gap between the light and the dark places around each square; zero unless they alternate."""
    offsets = np.concatenate([0.25 * DIAGONALS, 0.42 * DIAGONALS])
    values = sample(smooth, squares[:, :, None] + (offsets @ axes)[:, None]).reshape(-1, 32)
    like_first = np.outer((-1) ** SEED_CELLS.sum(axis=1), offsets.prod(axis=1)).ravel() > 0
    one, other = np.sort(values[:, like_first], axis=1), np.sort(values[:, ~like_first], axis=1)
    gap = np.maximum(one[:, 1] - other[:, -2], other[:, 1] - one[:, -2])
    return np.where(gap > _MIN_SHADE_GAP * np.abs(one.mean(axis=1) - other.mean(axis=1)), gap, 0)
