"""Corners where two dark and two light squares meet: checking one near a guess, and placing it exactly."""

import cv2
import numpy as np

from rigcal.arrays import Bools, Floats, Image
from rigcal.targets.in_images.sampling import LocalMaps, sample, within
from rigcal.targets.patterns import grid_cells

DIAGONALS = np.array([(1, 1), (-1, -1), (1, -1), (-1, 1)])

_PATCH = (grid_cells(10, 10) - 4.5) / 4.5
_U, _V = _PATCH.T
_BELL = np.exp(-(_U**2 + _V**2) / 0.8)
# Each column reads one term of a weighted fit: the slopes along v and u, and the saddle.
_SADDLE_FIT = np.stack([_BELL * term / (_BELL @ term**2) for term in (_V, _U, _U * _V)], axis=1)
_QUADRANTS = np.stack([(_U * u > 0.2) & (_V * v > 0.2) for u, v in DIAGONALS], axis=1) / 16

_HALF_SAMPLES = 12
_WINDOW = (grid_cells(2 * _HALF_SAMPLES, _HALF_SAMPLES) - (_HALF_SAMPLES - 0.5, -0.5)) / _HALF_SAMPLES
_TAPER = np.prod(1 - _WINDOW**4, axis=1)
_LONGEST_ARM_PX = 20
_SMOOTHING_PX = 0.7
_SNAP_ITERATIONS = 4
# As a share of the radius.
_MAX_SNAP_STEP = 0.4
# As shares of a corner's contrast.
_MIN_QUADRANT_GAP = 0.35
_MAX_ASYMMETRY = 0.17
_MIN_CONTRAST_IN_SIGMAS = 1.1
_ARMS_ACROSS_IMAGE = 100
_MISFIT_GATE_IN_MEDIANS = 4
_MIN_MISFIT_GATE = 0.25
_MAX_MISFIT_GATE = 0.6
_MAX_ITERATIONS = 8
_CONVERGED_PX = 0.005


def quadrant_values(grey: Floats, maps: LocalMaps, signs: Floats, distance: float) -> tuple[Floats, Floats]:
    """The (N, 2) values beside each corner that should be light and those that should be dark, times ``signs``."""
    values = sample(grey, maps.pixels(distance * DIAGONALS)) * signs[:, None]
    return values[:, :2], values[:, 2:]


def corner_contrasts(grey: Floats, maps: LocalMaps, signs: Floats, distance: float = 0.25) -> Floats:
    """Negative where the colours are the other way round than ``signs`` says."""
    light, dark = quadrant_values(grey, maps, signs, distance)
    return (light - dark).mean(axis=1)


def snap_to_corners(grey: Floats, guesses: LocalMaps, signs: Floats, radius: float) -> tuple[Floats, Floats]:
    """The corner near each guess, to a few hundredths of ``radius``, and its contrast: zero where there is none.

    ``signs`` is 1 where the square towards +x, +y is light and -1 where it is dark. The pattern must look like a
    chessboard's for ``radius`` units around the corner.
    """
    patch = guesses.pixels(_PATCH * radius) - guesses.centres[:, None]
    translations = np.zeros_like(guesses.centres)
    for _ in range(_SNAP_ITERATIONS):
        centres = guesses.centres + (translations[:, None] @ guesses.axes)[:, 0]
        values = sample(grey, centres[:, None] + patch) * signs[:, None]
        terms = values @ _SADDLE_FIT
        translations -= radius * np.clip(terms[:, :2] / np.maximum(terms[:, 2:], 1e-9), -_MAX_SNAP_STEP, _MAX_SNAP_STEP)
    quadrants = values @ _QUADRANTS
    light, dark = quadrants[:, :2], quadrants[:, 2:]
    contrast = light.mean(axis=1) - dark.mean(axis=1)
    # At a board's rim one pair of opposite quadrants is unlike, so the gap between light and dark closes.
    is_corner = light.min(axis=1) - dark.max(axis=1) > _MIN_QUADRANT_GAP * contrast
    is_corner &= (contrast > _MIN_CONTRAST_IN_SIGMAS * values.std(axis=1)) & (np.abs(translations).max(axis=1) < radius)
    lopsided = (values - values[:, ::-1]) / 2 - terms[:, :2] @ _PATCH.T[::-1]
    is_corner &= np.sqrt(lopsided**2 @ _BELL / _BELL.sum()) < _MAX_ASYMMETRY * contrast
    return centres, np.where(is_corner & within(grey, centres, 2), contrast, 0)


def refine_corners(grey: Floats, rough: LocalMaps, radius: float, band: float = np.inf) -> tuple[Floats, Bools]:
    """The point about which each corner looks the same after half a turn, and whether there is one.

    Blur, gamma, ink spread and perspective all keep that symmetry. A lens's bending of the edges and uneven light do
    not, and are modelled. The window goes ``radius`` units along the edges and at most ``band`` to their sides.
    """
    rough = rough.moved_to(np.clip(rough.centres, 0, np.array(grey.shape[::-1]) - 1))
    pixels_per_unit = np.linalg.norm(rough.axes, axis=2)
    longest = max(_LONGEST_ARM_PX, max(grey.shape) / _ARMS_ACROSS_IMAGE)
    half_sides = np.minimum(radius, longest / pixels_per_unit)
    offsets = _WINDOW * half_sides[:, None]
    arms = offsets @ rough.axes
    ahead = rough.pixels(offsets)
    behind = ahead - 2 * arms
    weights = _TAPER * (np.minimum(np.abs(offsets[..., 0]), np.abs(offsets[..., 1])) < band)
    weights = weights * (within(grey, ahead, 1) & within(grey, behind, 1))
    sample_step = float(np.median(half_sides * pixels_per_unit)) / _HALF_SAMPLES
    layers, origin = _smooth_with_gradients(grey, rough.centres, 2 * longest, _SMOOTHING_PX * max(1, sample_step))
    translations, misfits = _fit_symmetry(layers, ahead - origin, behind - origin, weights)
    centres = rough.centres + translations
    stayed = np.abs(rough.offsets(centres)).max(axis=1) < radius / 2
    # A finger or a glint in the window shows as a misfit well above the other corners'.
    is_symmetric = misfits < np.clip(_MISFIT_GATE_IN_MEDIANS * np.median(misfits), _MIN_MISFIT_GATE, _MAX_MISFIT_GATE)
    return centres, stayed & is_symmetric & within(grey, centres, 3)


def _smooth_with_gradients(grey: Floats, around: Floats, margin: float, sigma: float) -> tuple[Image, Floats]:
    left, top = np.maximum(around.min(axis=0) - margin, 0).astype(int)
    right, bottom = (around.max(axis=0) + margin).astype(int) + 1
    smooth = cv2.GaussianBlur(grey[top:bottom, left:right], (0, 0), sigma)
    gradients = [cv2.Sobel(smooth, cv2.CV_32F, dx, 1 - dx, ksize=1, scale=0.5) for dx in (1, 0)]
    return cv2.merge([smooth, *gradients]), np.array([left, top], dtype=float)


def _fit_symmetry(layers: Floats, ahead: Floats, behind: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Gauss-Newton on the differences of opposite samples. Gives the shifts, and the misfits as shares of contrast."""
    ahead, behind, weights = (array.astype(np.float32) for array in (ahead, behind, weights))
    window = _WINDOW.T.astype(np.float32)
    translations = np.zeros((len(ahead), 1, 2), np.float32)
    total = weights.sum(axis=1, keepdims=True) + 1e-9
    for _ in range(_MAX_ITERATIONS):
        # The samples run along the last axis throughout, as numpy is slow along a short one.
        moves = translations.repeat(len(_WINDOW), axis=1)
        one, other = (sample(layers, side + moves).transpose(0, 2, 1).copy() for side in (ahead, behind))
        difference, level = one - other, (one[:, 0] + other[:, 0]) / 2
        # Light that falls off across the window scales the image, so its effect grows with the level.
        design = np.concatenate([difference[:, 1:], level[:, None] * window], axis=1)
        weighted = design * weights[:, None]
        normal = (weighted @ design.transpose(0, 2, 1)).astype(float)
        normal += np.eye(4) * (normal * 1e-6 + 1e-12)
        step = np.linalg.solve(normal, weighted @ difference[:, 0, :, None]).astype(np.float32)
        translations -= step[:, None, :2, 0]
        if np.abs(step[:, :2]).max() < _CONVERGED_PX:
            break
    left_over = (weights * (difference[:, :1] - step.transpose(0, 2, 1) @ design)[:, 0] ** 2).sum(axis=1)
    swing = level - (weights * level).sum(axis=1, keepdims=True) / total
    misfits = np.sqrt(left_over / ((weights * swing**2).sum(axis=1) + 1e-12)) / 2
    return translations[:, 0].astype(float), np.where(total[:, 0] > 1, misfits, np.inf)
