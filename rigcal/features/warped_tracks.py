"""A track's end, found again with both image windows warped to look alike.

Optical flow shifts a window and no more. On a road or a wall that the camera passes, the window also grows and shears,
and the track slips by up to a pixel, always the same way. Given that warp, the shift that is left is found by inverse
compositional alignment (Baker and Matthews, IJCV 2004), with a gain and a bias for the exposure.

OpenCV's tracker, in ``optical_flow``, takes no warp. On a texture stretched 1.4 by 2 times and sheared, as a near road
is, it ends a median of 4.2 px off, and this 0.04 px.
"""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from rigcal.arrays import Floats, Image
from rigcal.features.windows import windows_around

# In pixels: what is kept around each end of a track, what is compared once warped, and its Gaussian weight.
_KEPT_RADIUS = 11
_COMPARED_RADIUS = 5
_WEIGHT_SIGMA = 3.5
_STEPS = 5
MAX_STEP_PX = 1.0
# Past this stretch, either way, the compared window leaves the kept one.
MAX_STRETCH = 3.0
# In squared grey levels. A window with less contrast is noise, and is not amplified.
_VARIANCE_FLOOR = 1.0

_SPAN = np.arange(-_COMPARED_RADIUS, _COMPARED_RADIUS + 1, dtype=np.float32)
_GRID = np.array(np.meshgrid(_SPAN, _SPAN)).reshape(2, -1)
_GAUSSIAN = np.exp(-np.sum(_GRID**2, axis=0) / (2 * _WEIGHT_SIGMA**2))
_WEIGHTS = (_GAUSSIAN / _GAUSSIAN.sum()).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Realigned:
    """``covariances`` is that of each end, up to a factor that all share."""

    ends: Floats
    covariances: Floats


def windows_at(grey: Image, pixels: Floats) -> Image:
    """What ``realign`` needs of an image, about each of these pixels."""
    return windows_around(grey, pixels, _KEPT_RADIUS, "edge")


def realign(windows: Image, pixels: Floats, warps: Floats) -> Realigned:
    """``windows`` and ``pixels`` are of the starts, then of the ends. ``warps`` takes a step at a start to its end."""
    # Each window takes half of the stretch, so that neither is much coarser than the other.
    rotations_after, stretches, rotations_before = np.linalg.svd(warps)
    halves = np.sqrt(stretches.clip(1 / MAX_STRETCH, MAX_STRETCH))[:, None, :]
    to_start, to_end = rotations_before.transpose(0, 2, 1) / halves, rotations_after * halves
    starts, ends = pixels - np.rint(pixels) + _KEPT_RADIUS
    start_atlas, end_atlas = windows.reshape(2, -1, windows.shape[-1]).astype(np.float32)

    template = _sampled(start_atlas, starts, to_start)
    jacobians = np.stack(np.gradient(template.reshape(-1, len(_SPAN), len(_SPAN)), axis=(2, 1)), axis=1)
    jacobians = jacobians.reshape(len(template), 2, -1)
    # What a change of gain or bias would explain says nothing of the shift.
    jacobians -= (jacobians @ _WEIGHTS)[..., None]
    jacobians -= (jacobians @ (_WEIGHTS * template)[..., None]) * template[:, None]
    weighted = jacobians * _WEIGHTS
    inverses = np.linalg.inv(weighted @ jacobians.transpose(0, 2, 1) + 1e-6 * np.eye(2))
    shifts = np.zeros_like(ends)
    for _ in range(_STEPS):
        differences = _sampled(end_atlas, ends + shifts, to_end) - template
        steps = (inverses @ (weighted @ differences[..., None])).clip(-MAX_STEP_PX, MAX_STEP_PX)
        shifts -= (to_end @ steps)[..., 0]
    misfits = differences**2 @ _WEIGHTS
    covariances = misfits[:, None, None] * to_end @ inverses @ to_end.transpose(0, 2, 1)
    return Realigned(pixels[1] + shifts, covariances)


def _sampled(atlas: Floats, centres: Floats, warps: Floats) -> Floats:
    """The compared pixels of each window in a column of them, with no mean and unit variance."""
    side = atlas.shape[1]
    places = (centres[..., None] + warps @ _GRID).clip(0, side - 1).astype(np.float32)
    rows = places[:, 1] + side * np.arange(len(centres), dtype=np.float32)[:, None]
    values = np.asarray(cv2.remap(atlas, np.ascontiguousarray(places[:, 0]), rows, cv2.INTER_LINEAR), np.float32)
    values -= (values @ _WEIGHTS)[:, None]
    return values / np.sqrt(values**2 @ _WEIGHTS + _VARIANCE_FLOOR)[:, None]
