"""Each image's gain and each camera's vignetting, from the points that several images see.

In each of red, green and blue, a point p of true level L shows in image i, at the radius r, as

    log I = log L_p + g_i + a r^2 + b r^4,

with a and b those of the image's camera. This is the model of Goldman (PAMI 2010) for a camera whose response is a
power law: the power only scales g, a and b. Taking each point's mean out of both sides eliminates L.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from rigcal.arrays import Bools, Floats, Image, Ints
from rigcal.fusion.colour_samples import ColourSamples
from rigcal.optim.losses import cauchy_weight

_SAMPLES_AN_IMAGE = 1500
# Levels outside these say little of the light: they are mostly noise, or clipped.
_DARKEST, _BRIGHTEST = 12, 250
# The scatter of log I between two good views of a point. A Cauchy loss of this scale discounts the others.
_NOISE = 0.06
_REWEIGHTINGS = 4
# The priors that g, a and b are zero, each as so many samples. They fix the map's overall brightness, and keep small
# errors from adding up along a drive.
_GAIN_PRIOR = 0.05
_VIGNETTING_PRIOR = 0.5
_TOLERANCE = 1e-5
# Knuth's multiplicative hash, in 64 bits.
_HASH = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False)
class Exposure:
    """One image's g as (3,), and its camera's a and b as (2, 3)."""

    log_gain: Floats
    vignetting: Floats

    def corrected(self, samples: ColourSamples) -> Floats:
        return samples.rgb * np.exp(-self.log_gain - _radial_terms(samples.radii) @ self.vignetting)


def is_clipped(rgb: Image) -> Bools:
    red, green, blue = rgb.T
    return np.maximum(np.maximum(red, green), blue) > _BRIGHTEST


def fit_exposures(images: Iterable[ColourSamples], cameras: Sequence[int]) -> list[Exposure]:
    """``cameras`` numbers each image's camera from zero. Only a few samples of each image are held."""
    chosen = [_few(samples) for samples in images]
    image_of = np.repeat(np.arange(len(chosen)), [len(samples.keys) for samples in chosen])
    keys, rgb, radii = (np.concatenate([vars(one)[name] for one in chosen]) for name in ("keys", "rgb", "radii"))
    point_of = np.unique(keys, return_inverse=True)[1]
    priors = np.repeat([_GAIN_PRIOR, _VIGNETTING_PRIOR], [len(chosen), 2 * (max(cameras) + 1)])
    first_term = len(chosen) + 2 * np.asarray(cameras)[image_of]
    columns = np.column_stack([image_of, first_term, first_term + 1])
    entries = np.column_stack([np.ones(len(keys)), _radial_terms(radii)])
    jacobian = sparse.csr_array(
        (entries.ravel(), columns.ravel(), 3 * np.arange(len(keys) + 1)), shape=(len(keys), len(priors))
    )
    solution = _robust_fit(jacobian, np.log(rgb.astype(float)), point_of, priors)
    vignetting = solution[len(chosen) :].reshape(-1, 2, 3)
    # The map is as bright as the images are on the whole, not as their centres.
    gains = solution[: len(chosen)] - (jacobian @ solution).sum(axis=0) / max(len(keys), 1)
    return [Exposure(gains[image], vignetting[camera]) for image, camera in enumerate(cameras)]


def _radial_terms(radii: Floats) -> Floats:
    squares = radii * radii
    return np.column_stack([squares, squares * squares])


def _few(samples: ColourSamples) -> ColourSamples:
    """Those whose keys hash lowest, so that images of one place choose the same points."""
    usable = np.flatnonzero(~is_clipped(samples.rgb) & (samples.rgb >= _DARKEST).all(axis=1))
    hashes = samples.keys[usable].astype(np.uint64) * _HASH
    return samples.select(usable[np.unique(hashes, return_index=True)[1][:_SAMPLES_AN_IMAGE]])


def _robust_fit(jacobian: sparse.csr_array, logs: Floats, point_of: Ints, priors: Floats) -> Floats:
    """Iteratively reweighted least squares. A sample has one weight for its three channels."""
    solution = np.zeros((len(priors), 3))
    weights: Floats = np.ones(len(logs))
    for _ in range(_REWEIGHTINGS):
        fit = _WeightedFit(jacobian, point_of, weights, priors)
        solution = np.column_stack([fit.solve(levels, start) for levels, start in zip(logs.T, solution.T, strict=True)])
        residuals = np.array([fit.centred(channel) for channel in (logs - jacobian @ solution).T])
        weights = cauchy_weight(np.mean(residuals**2, axis=0), _NOISE)
    return solution


class _WeightedFit:
    """By conjugate gradients, as the normal matrix of a long stop, where all images share their points, is dense."""

    def __init__(self, jacobian: sparse.csr_array, point_of: Ints, weights: Floats, priors: Floats) -> None:
        self._jacobian, self._point_of, self._weights, self._priors = jacobian, point_of, weights, priors
        self._point_weights = np.bincount(point_of, weights)
        self._preconditioner = sparse.diags_array(1 / (jacobian.power(2).T @ weights + priors))

    def centred(self, values: Floats) -> Floats:
        """Less the weighted mean of each one's point."""
        return values - (np.bincount(self._point_of, self._weights * values) / self._point_weights)[self._point_of]

    def solve(self, logs: Floats, start: Floats) -> Floats:
        def gradient(values: Floats) -> Floats:
            return self._jacobian.T @ (self._weights * self.centred(values))

        normal = LinearOperator((len(start),) * 2, lambda x: gradient(self._jacobian @ x) + self._priors * x)
        return cg(normal, gradient(logs), start, rtol=_TOLERANCE, M=self._preconditioner)[0]
