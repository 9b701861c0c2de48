"""Choosing a few sharp and varied frames from a video's many."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeVar

import cv2
import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.targets.in_images.sampling import brightness, directions
from rigcal.targets.observations import BoardInImage

Stream = TypeVar("Stream", bound=Hashable)

MAX_CHOSEN = 60
# Below this share of a stream's good frames' sharpness, a frame is blurred.
_BLURRED = 0.55
# Outlines that differ by less than this share of their size are the same view.
_SAME_VIEW = 0.02
_MAX_PIXELS_RATED = 200_000
_STRIDE = 7
_CONTRAST_PERCENTILES = (3, 97)
_OUTLINE_DIRECTIONS = 12
# A stream's sharpness counts against this percentile of its frames, up to this ratio.
_SHARP_PERCENTILE = 80
_MAX_SHARPNESS = 1.2


def sharpness(image: Image, seen: BoardInImage) -> float:
    """The steepness of the board's edges in the direction where they are most blurred, as contrasts a pixel."""
    left, top = np.maximum(seen.pixels.min(axis=0) - 2, 0).astype(int)
    right, bottom = seen.pixels.max(axis=0).astype(int) + 3
    grey = brightness(image[top:bottom, left:right])
    on_board = np.zeros(grey.shape, np.uint8)
    cv2.fillConvexPoly(on_board, cv2.convexHull((seen.pixels - (left, top)).astype(np.int32)), 1)
    chosen = np.flatnonzero(on_board)
    # A prime stride does not keep to a few columns.
    chosen = chosen[:: 1 if len(chosen) < _MAX_PIXELS_RATED else _STRIDE]
    gradients = np.stack([cv2.Sobel(grey, cv2.CV_32F, dx, 1 - dx, scale=1 / 8).ravel()[chosen] for dx in (1, 0)])
    gradients = np.abs(directions(16)[:8] @ gradients)
    # Weighting by the cube picks out the middles of the edges, however few they are.
    weights = gradients * gradients * gradients
    steepness = (weights * gradients).sum(axis=1) / (weights.sum(axis=1) + 1e-12)
    return float(steepness.min() / (np.ptp(np.percentile(grey.ravel()[chosen], _CONTRAST_PERCENTILES)) + 1e-6))


def choose_frames(frames: Sequence[Mapping[Stream, tuple[BoardInImage, float]]], most: int = MAX_CHOSEN) -> list[int]:
    """The indices, in order, of at most ``most`` instants that show the board sharply and in the most varied poses.

    Each of ``frames`` is one instant, in order of time. It maps a stream (a camera, or a camera and a board) to what
    that saw and its ``sharpness``. Instants are chosen for all streams at once, and shared ones are preferred.
    """
    streams = list(dict.fromkeys(stream for frame in frames for stream in frame))
    if not streams:
        return []
    outlines = np.full((len(frames), len(streams), _OUTLINE_DIRECTIONS), np.nan)
    sharp = np.full(outlines.shape[:2], np.nan)
    for at, frame in enumerate(frames):
        for stream, (seen, seen_sharpness) in frame.items():
            # How far the points reach in each direction: it shows place, size and tilt, whatever their labelling.
            outlines[at, streams.index(stream)] = (seen.pixels @ directions(_OUTLINE_DIRECTIONS).T).max(axis=0)
            sharp[at, streams.index(stream)] = seen_sharpness
    outlines /= np.nanmedian(outlines.mean(axis=2), axis=0)[:, None] * 2
    sharp /= np.nanpercentile(sharp, _SHARP_PERCENTILE, axis=0) + 1e-12
    worth = np.nan_to_num(np.minimum(sharp, _MAX_SHARPNESS) ** 2 * _stillness(outlines))
    blurred = np.nan_to_num(sharp, nan=1).min(axis=1) < _BLURRED
    return _most_varied(outlines, worth if blurred[worth.any(axis=1)].all() else worth * ~blurred[:, None], most)


def _differences(outlines: Floats, others: Floats) -> Floats:
    return np.sqrt(np.square(outlines - others).mean(axis=-1))


def _stillness(outlines: Floats) -> Floats:
    """1 at rest. A moving board is skewed by a rolling shutter, and caught elsewhere by each sensor."""
    steps = np.pad(_differences(outlines[1:], outlines[:-1]), ((1, 1), (0, 0)), constant_values=np.nan)
    speeds = np.fmax(steps[1:], steps[:-1])
    usual = np.median(speeds[np.isfinite(speeds)]) if np.isfinite(speeds).any() else 0
    return 1 / (1 + np.nan_to_num(speeds / (usual + 1e-3), nan=1))


def _most_varied(outlines: Floats, worth: Floats, most: int) -> list[int]:
    novelty = np.full(worth.shape, 10.0)
    chosen: list[int] = []
    while len(chosen) < most:
        gains = (worth * novelty * (novelty > _SAME_VIEW)).sum(axis=1)
        if not gains.any():
            break
        chosen.append(int(gains.argmax()))
        novelty = np.fmin(novelty, _differences(outlines, outlines[chosen[-1]]))
    return sorted(chosen)
