"""Laying the printed pattern over the shades that a LiDAR saw on a board.

A search by normalised cross-correlation finds the place, and Gauss-Newton image alignment refines it (Lucas and Kanade,
"An Iterative Image Registration Technique", 1981). Places are in the board's plane, in metres.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from rigcal.arrays import Floats, robust_sigma, unit
from rigcal.geometry.planes import scattered_picks
from rigcal.optim.gauss_newton import DenseEquations, gauss_newton
from rigcal.optim.losses import cauchy_weight
from rigcal.targets.ink import Ink

# A fit that correlates less has not found the print.
MIN_CORRELATION = 0.5
# Blurs come from a ladder with this ratio, so that views share their rasters.
_BLUR_RATIO = 1.5
# Standard deviations of a beam's footprint to choose from, in radians. The search takes the middle one.
_FOOTPRINTS = (0.001, 0.002, 0.004)
# As shares of the pattern's feature: the search's step and least blur, and how far past the ink a sample still counts.
SEARCH_STEP = 1 / 6
_SEARCH_BLUR = 1 / 8
_RIM = 1 / 5
MAX_SEARCH_SAMPLES = 250
MAX_FIT_SAMPLES = 1500
# Real scans show a board stretched and sheared by about this much, as beams start off the axis and fire in turn.
_STRAIN_SIGMA = 0.01
# The fit stays near its start along what the lines do not show: in features, and in radians.
_SHIFT_SIGMA = 0.3
_ROLL_SIGMA = 0.03
# In standard deviations of a shade. No shade is taken as better than the floor, as the footprint is only modelled.
_ROBUST_SCALE = 3.0
MIN_SHADE_NOISE = 0.05
# Keeps the levels of paper and ink finite where the samples show only one of them.
_LEVEL_RIDGE = 1e-3
_COARSE_STEPS = 3
_FINE_STEPS = 3
# Lines within this angle of a diagonal are also fitted from this many features to either side.
_DIAGONAL_WITHIN = np.radians(12)
_ASIDES = (0, -0.08, 0.08, -0.16, 0.16)
# Samples along a line share its gain and its errors, so only this share of them counts as independent.
_INDEPENDENT_SHARE = 0.05
MAX_CORRELATION = 0.999


@dataclass(frozen=True, eq=False)
class PatternFit:
    """The sample at ``centre`` lies on the pattern at ``centre + shift``, with the others rolled about it by ``roll``.

    ``covariance`` is over the shift and the roll. ``cover`` is the share of ink under each of the samples given.
    """

    centre: Floats
    shift: Floats
    roll: float
    covariance: Floats
    correlation: float
    cover: Floats


def search_blur(ink: Ink, distance: float) -> float:
    return _on_ladder(max(_SEARCH_BLUR * ink.feature, _FOOTPRINTS[1] * distance))


def correlations(xy: Floats, shades: Floats, inks: Sequence[Ink], shifts: Floats, distance: float) -> Floats:
    """(inks, shifts): how well the shades follow the paper, once the samples are shifted so. Past the ink is paper."""
    picks = scattered_picks(len(xy), MAX_SEARCH_SAMPLES)
    darkness = np.nan_to_num(unit(shades[picks].mean() - shades[picks])).astype(np.float32)
    # Summed as whole rows, since numpy is slow along an axis of two.
    places = np.tile(shifts.astype(np.float32), len(picks)) + xy[picks].astype(np.float32).ravel()
    places = places.reshape(len(shifts), len(picks), 2)
    scores = []
    for ink in inks:
        cover = ink.cover(places, search_blur(ink, distance))
        cover -= cover.mean(axis=1, keepdims=True)
        scores.append(cover @ darkness / (np.sqrt(np.einsum("sn,sn->s", cover, cover)) + 1e-6))
    return np.array(scores, float)


def shift_grid(half_width: float, step: float) -> Floats:
    """(N, 2) shifts to search over, with zero in the middle."""
    ticks = np.arange(-round(half_width / step), round(half_width / step) + 1) * step
    return np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)


def log_likelihood(correlation: Floats, samples: int) -> Floats:
    """Of a fit with the correlation c: the logarithm of (1 - c^2)^(-n / 2), for n independent samples."""
    return -_INDEPENDENT_SHARE * samples / 2 * np.log1p(-(correlation.clip(0, MAX_CORRELATION) ** 2))


def fit_pattern(
    xy: Floats, shades: Floats, ink: Ink, shift: Floats, distance: float, line_direction: ArrayLike = (0, 0)
) -> PatternFit | None:
    """From a ``shift`` that is right to a third of a feature. None if too few samples lie on the pattern.

    ``line_direction`` is that of the scan lines, or zero.
    """
    inside = np.flatnonzero((np.abs(xy + shift) < ink.half + _RIM * ink.feature).all(axis=1))
    inside = inside[scattered_picks(len(inside), MAX_FIT_SAMPLES)]
    if len(inside) < _Alignment.MIN_SAMPLES:
        return None
    centre = xy[inside].mean(axis=0)
    alignment = _Alignment(xy[inside] + shift, shades[inside], ink)
    alignment.refine(search_blur(ink, distance), _COARSE_STEPS)
    blur = max((_on_ladder(footprint * distance) for footprint in _FOOTPRINTS), key=alignment.correlation)
    starts = [alignment.shifted(aside * ink.feature) for aside in _asides(line_direction)]
    warp, covariance, correlation = _blended(starts, blur, len(inside))
    cover = ink.cover(xy + shift + _warp_jacobian(xy - centre) @ warp, blur)
    return PatternFit(centre, shift + warp[:2], float(warp[2]), covariance[:3, :3], correlation, cover)


def _blended(starts: Sequence[_Alignment], blur: float, samples: int) -> tuple[Floats, Floats, float]:
    """The warp, its covariance and the best correlation, over the fits from these starts.

    Each counts by its likelihood. Their spread joins the covariance.
    """
    covariances = [start.refine(blur, _FINE_STEPS) for start in starts]
    scores = np.array([start.correlation(blur) for start in starts])
    weights = softmax(log_likelihood(scores, samples))
    warps = np.array([start.warp for start in starts])
    departures = warps - weights @ warps
    return weights @ warps, covariances[scores.argmax()] + departures.T * weights @ departures, float(scores.max())


def _asides(line_direction: ArrayLike) -> list[Floats]:
    """Where the fine fit starts, in features.

    A chessboard is its own mirror image in a diagonal. Lines that run along one fit almost as well on its other side,
    and only the pattern's rim tells which is right. So both sides are tried.
    """
    x, y = np.asarray(line_direction)
    is_diagonal = abs(2 * x * y) > np.cos(2 * _DIAGONAL_WITHIN)
    return [aside * np.array([y, -x]) for aside in (_ASIDES if is_diagonal else (0,))]


class _Alignment:
    """Minimises the sum of rho((a + b c + d c (1 - c) - shade)^2), where c is the ink's cover at the warped sample.

    a and b are the levels of paper and ink. d takes up a receiver that favours the bright part of its footprint, which
    shrinks all ink alike. The warp is a shift, a roll and three strains.
    """

    MIN_SAMPLES = 30

    def __init__(self, xy: Floats, shades: Floats, ink: Ink) -> None:
        self._xy, self._shades, self._ink = xy, shades, ink
        self._darkness = unit(shades.mean() - shades)
        self._d_warp = _warp_jacobian(xy - xy.mean(axis=0))
        sigmas = np.array([*[_SHIFT_SIGMA * ink.feature] * 2, _ROLL_SIGMA, *[_STRAIN_SIGMA] * 3])
        self._prior = np.diag(np.r_[sigmas**-2, np.full(3, 1e-6)])
        self.warp: Floats = np.zeros(6)

    def shifted(self, shift: Floats) -> _Alignment:
        other = copy(self)
        other.warp = self.warp + np.pad(shift, (0, 4))
        return other

    def correlation(self, blur: float) -> float:
        cover = self._ink.cover(self._warped(self.warp), blur)
        correlation = float(unit(cover - cover.mean()) @ self._darkness)
        return correlation if np.isfinite(correlation) else 0

    def refine(self, blur: float, steps: int) -> Floats:
        """Gives the warp's covariance."""
        self.warp, equations = gauss_newton(partial(self._equations, blur=blur), self.warp, steps, _with_warp_step)
        return np.linalg.inv(equations.information)[:6, :6]

    def _equations(self, warp: Floats, blur: float) -> DenseEquations:
        """Over the warp, and then the three levels, which are fitted afresh each time."""
        cover, gradient = self._ink.cover_and_gradient(self._warped(warp), blur)
        basis = np.column_stack([np.ones(len(cover)), cover, cover * (1 - cover)])
        levels = np.linalg.solve(basis.T @ basis + _LEVEL_RIDGE * np.eye(3), basis.T @ self._shades)
        residuals = basis @ levels - self._shades
        noise = max(robust_sigma(residuals), float(residuals.std()) / 2, MIN_SHADE_NOISE)
        d_place = gradient * (levels[1] + levels[2] * (1 - 2 * cover))[:, None]
        jacobian = np.hstack([np.einsum("nd,ndk->nk", d_place, self._d_warp), basis])
        weights = cauchy_weight(residuals**2, _ROBUST_SCALE * noise) / noise**2
        return DenseEquations.of(jacobian, residuals, weights).with_prior(self._prior, np.append(warp, np.zeros(3)))

    def _warped(self, warp: Floats) -> Floats:
        return self._xy + (self._d_warp.reshape(-1, 6) @ warp).reshape(-1, 2)


def _with_warp_step(warp: Floats, step: Floats) -> Floats:
    return warp + step[:6]


def _warp_jacobian(arms: Floats) -> Floats:
    """(N, 2, 6): how a place moves with the shift, the roll, the stretches along x and y, and the shear."""
    x, y = arms.T
    zero, one = np.zeros(len(arms)), np.ones(len(arms))
    return np.array([[one, zero, -y, x, zero, y], [zero, one, x, zero, y, x]]).transpose(2, 0, 1).copy()


def _on_ladder(blur: float) -> float:
    return float(_BLUR_RATIO ** np.rint(np.log(blur) / np.log(_BLUR_RATIO)))
