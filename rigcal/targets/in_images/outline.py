"""The board's outer edge, from images that are rectified onto the board and stacked over the views.

The background changes from view to view and the board does not, so the edge is what stays. Sides go in the order +x,
+y, -x, -y, so that a quarter turn of the board is a step along that list.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from rigcal.arrays import Floats, Image, Ints
from rigcal.geometry.transform import Transform
from rigcal.models.optics.camera import Camera

# The rectified image has this many pixels along the pattern's longer side. The camera is asked at every few of them.
_PIXELS_ALONG_PATTERN = 360
_NODE_SPACING = 16
# The search reaches this share of the pattern's longer side past the farthest that the edge can be.
_SEARCH_RIM = 0.06
# Each half of a side is sampled in so many rows, out to this share of the pattern's half side.
_ROWS = 16
_SIDE_SHARE = 0.95
# A profile is smoothed along its depth, with this standard deviation in pixels.
_SMOOTHING = 1.0
_SMOOTHING_KERNEL = (9, 1)
# An edge must run along more of a side than this quantile leaves out. A chessboard's own rim runs along half.
_ALONG_QUANTILE = 0.3
# Of the views, the strongest quarter count no more than the rest, so that one view's background makes no edge.
_CLIP_QUANTILE = 0.75
MIN_VIEWS = 3
# A peak is an edge if it stands this many times above the usual gradient beyond it.
MIN_PROMINENCE = 1.8
# Two opposite edges must lie as far apart as the board is wide: one sigma in metres, and as a share of the width.
_WIDTH_SIGMA = (0.006, 0.008)
MAX_WIDTH_SIGMAS = 3.0
# Another pair of edges within this log score makes the centre as uncertain as they differ.
_RIVAL_SCORE = 1.0
# A view is taken as turned over only if it then matches the others this many times better.
_TURN_GAIN = 1.3
# The centre is good to this many metres, and to this share of one of the camera's pixels.
_CENTRE_SIGMA = (0.001, 0.25)


@dataclass(frozen=True, eq=False)
class BoardGrid:
    """Square pixels over a board, centred on its pattern. ``counts`` are those on each side of the middle one."""

    pattern_half: Floats
    counts: Ints
    pixel: float

    @classmethod
    def around(cls, pattern_size: tuple[float, float], size: Sequence[float]) -> BoardGrid:
        pattern = np.array(pattern_size)
        pixel = float(pattern.max()) / _PIXELS_ALONG_PATTERN
        margin = max(float((np.array(size) - pattern).max()), 0) + _SEARCH_RIM * pattern.max()
        return cls(pattern / 2, np.ceil((pattern / 2 + margin) / pixel).astype(int) + 2, pixel)

    def rectify(self, grey: Image, camera: Camera, camera_from_board: Transform) -> Floats:
        """NaN where the camera does not see."""
        shape = 2 * self.counts + 1
        # One node lies beyond each side, and each where cv2.resize takes it to be.
        xs, ys = (
            ((np.arange(-1, length // _NODE_SPACING + 2) + 0.5) * _NODE_SPACING - 0.5 - count) * self.pixel
            for length, count in zip(shape, self.counts, strict=True)
        )
        nodes = np.stack(np.meshgrid(xs, ys, 0.0), axis=-1).reshape(-1, 3)
        pixels = camera.project(camera_from_board.apply(nodes)).reshape(len(ys), len(xs), 2).astype(np.float32)
        table = cv2.resize(pixels, None, fx=_NODE_SPACING, fy=_NODE_SPACING, interpolation=cv2.INTER_LINEAR)
        table = cv2.patchNaNs(table[_NODE_SPACING:, _NODE_SPACING:][: shape[1], : shape[0]].copy(), -9)
        rectified = cv2.remap(grey, table, None, cv2.INTER_LINEAR).astype(np.float32)
        in_image = cv2.inRange(table, np.zeros(2), np.array(grey.shape[::-1]) - 1.0)
        rectified[in_image == 0] = np.nan
        return rectified

    @property
    def depths(self) -> Floats:
        """The distances past the pattern's rim at which ``edge_profiles`` is sampled."""
        return np.arange(int((self.counts - self.pattern_half / self.pixel).min()) - 1) * self.pixel

    def edge_profiles(self, rectified: Floats) -> Floats:
        """(side, half of the side, depth): the strength of an edge that runs along the pattern's rim."""
        profiles = []
        for side in range(4):
            outwards = np.array([(1, 0), (0, 1), (-1, 0), (0, -1)][side])
            along = np.linspace(-_SIDE_SHARE, _SIDE_SHARE, 2 * _ROWS) * self.pattern_half[1 - side % 2]
            bounds = self.pattern_half[side % 2] + np.append(self.depths, self.depths[-1] + self.pixel) - self.pixel / 2
            xy = bounds[:, None] * outwards + along[:, None, None] * outwards[::-1] * (-1, 1)
            table = (xy / self.pixel + self.counts).astype(np.float32)
            levels = cv2.remap(rectified, table, None, cv2.INTER_LINEAR)
            gradients = np.abs(np.diff(levels, axis=1)).reshape(2, _ROWS, -1)
            # NaN sorts last, so a half that is mostly in view still counts.
            profiles.append(np.sort(gradients, axis=1)[:, int(_ALONG_QUANTILE * _ROWS)])
        smooth = cv2.GaussianBlur(np.vstack(profiles), _SMOOTHING_KERNEL, _SMOOTHING, borderType=cv2.BORDER_REFLECT)
        return np.asarray(smooth, np.float32).reshape(len(profiles), 2, -1)


@dataclass(frozen=True, eq=False)
class SeenOutline:
    """In the pattern's frame, along x and y. ``sigma`` is the centre's, and infinite where no edges show."""

    centre: Floats
    size: Floats
    sigma: Floats


def turns_that_agree(profiles: Floats, turns: Sequence[int]) -> Ints:
    """For (view, side, half, depth) profiles: the quarter turns, from among ``turns``, that make the views alike."""
    options = np.nan_to_num(np.stack([np.roll(profiles, -turn, axis=1) for turn in turns], axis=1))
    options = np.sqrt(options.reshape(*options.shape[:2], -1))
    options -= options.mean(axis=2, keepdims=True)
    chosen, everyone = np.zeros(len(options), int), np.arange(len(options))
    for _ in range(3):
        for view in everyone:
            others = options[everyone, chosen].sum(axis=0) - options[view, chosen[view]]
            scores = options[view] @ others
            if scores.max() > _TURN_GAIN * abs(scores[chosen[view]]):
                chosen[view] = scores.argmax()
    return np.array(turns)[chosen]


def find_outline(profiles: Floats, grid: BoardGrid, size: Sequence[float], image_pixel: float) -> SeenOutline:
    """``size`` is what the user or the scans say. ``image_pixel`` is the side of a camera's pixel on the board."""
    stack = _stacked(profiles)
    floor = float(np.hypot(_CENTRE_SIGMA[0], _CENTRE_SIGMA[1] * image_pixel))
    centre, found_size, sigma = np.zeros(2), np.array(size, float), np.full(2, np.inf)
    for axis in range(2):
        (high, high_scores), (low, low_scores) = (_edges(stack[side], grid.depths) for side in (axis, axis + 2))
        widths = 2 * grid.pattern_half[axis] + high[:, None] + low
        misfits = (widths - size[axis]) / (_WIDTH_SIGMA[0] + _WIDTH_SIGMA[1] * size[axis] + image_pixel / 2)
        scores = np.where(
            np.abs(misfits) < MAX_WIDTH_SIGMAS, high_scores[:, None] + low_scores - misfits**2 / 2, -np.inf
        )
        if not np.isfinite(scores).any():
            continue
        centres = (high[:, None] - low) / 2
        best = np.unravel_index(scores.argmax(), scores.shape)
        centre[axis], found_size[axis] = centres[best], widths[best]
        sigma[axis] = np.hypot(floor, np.abs(centres - centres[best])[scores > scores[best] - _RIVAL_SCORE].max())
    return SeenOutline(centre, found_size, sigma)


def _stacked(profiles: Floats) -> Floats:
    """(side, half, depth). Zero where too few views see it."""
    counts = np.isfinite(profiles).sum(axis=0)
    ordered = np.sort(profiles, axis=0)
    limits = np.take_along_axis(ordered, (_CLIP_QUANTILE * np.maximum(counts - 1, 0)).astype(int)[None], axis=0)
    return np.where(counts >= MIN_VIEWS, np.nansum(np.minimum(profiles, limits), axis=0) / np.maximum(counts, 1), 0)


def _edges(halves: Floats, depths: Floats) -> tuple[Floats, Floats]:
    """The depths of one side's edges, and the logarithms of their strengths."""
    profile, pixel = halves.mean(axis=0), depths[1]
    peaks = 1 + np.flatnonzero((profile[1:-1] > profile[:-2]) & (profile[1:-1] >= profile[2:]))
    found, scores = [], []
    for peak in peaks:
        if not profile[peak] > MIN_PROMINENCE * np.median(profile[peak:]):
            continue
        # The centroid of the peak's upper part, which is the middle of a side that runs a little askew.
        above = profile - (profile[peak] + np.median(profile[peak:])) / 2
        runs = np.cumsum(above <= 0)
        weights = np.where((runs == runs[peak]) & (above > 0), above, 0)
        if profile[weights > 0].max() == profile[peak]:
            found.append(pixel * np.average(np.arange(len(profile)), weights=weights))
            scores.append(np.log(profile[peak]))
    return np.array(found), np.array(scores)
