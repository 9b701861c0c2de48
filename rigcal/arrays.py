"""Array types and the small helpers that every layer uses."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
# (height, width) or (height, width, 3) in OpenCV's blue-green-red order; 8 or 16 bits.
Image = NDArray[Any]

_NORMAL = NormalDist()
_GOLDEN_SECTION = 0.6180339887

_CHUNK_ROWS = 1 << 14


def unit(vectors: ArrayLike) -> Floats:
    """Scale each vector along the last axis to length one; a zero vector gives NaN."""
    array = np.asarray(vectors, dtype=float)
    with np.errstate(invalid="ignore", divide="ignore"):
        return array / np.sqrt(np.einsum("...i,...i", array, array))[..., None]


def dot(a: Floats, b: Floats) -> Floats:
    """Along the last axis."""
    return np.einsum("...i,...i->...", a, b)


def cross(a: Floats, b: Floats) -> Floats:
    """As np.cross along the last axis, without the set-up that outweighs the arithmetic of a small array."""
    ahead, behind = [1, 2, 0], [2, 0, 1]
    return a.take(ahead, axis=-1) * b.take(behind, axis=-1) - a.take(behind, axis=-1) * b.take(ahead, axis=-1)


def golden_sequence(count: int) -> Floats:
    """Numbers from 0 to 1, of which any first few are spread evenly, and fall into step with no period."""
    return np.arange(count) * _GOLDEN_SECTION % 1


def rms(values: ArrayLike) -> float:
    flat = np.asarray(values, dtype=float).ravel()
    return float(np.sqrt(flat @ flat / len(flat)))


def robust_sigma(residuals: ArrayLike, quantile: float = 0.5) -> float:
    """The standard deviation of zero-mean Gaussian residuals, read from a quantile so that outliers do not count."""
    sizes = np.abs(np.asarray(residuals, dtype=float))
    size = median(sizes) if quantile == 0.5 else float(np.quantile(sizes, quantile))
    return size / _NORMAL.inv_cdf((1 + quantile) / 2)


def median(values: Floats) -> float:
    """As np.median over all values, and several times faster for the few hundred that inner loops have."""
    ordered = np.sort(values, axis=None)
    if not len(ordered) or np.isnan(ordered[-1]):
        return np.nan
    return float(ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


def in_chunks(function: Callable[..., Floats], *arrays: Floats) -> Floats:
    """For work on each row by itself, whose temporaries would be many times the size of a long log."""
    first = function(*(array[:_CHUNK_ROWS] for array in arrays))
    result = np.empty((len(arrays[0]), *first.shape[1:]))
    result[:_CHUNK_ROWS] = first
    for start in range(_CHUNK_ROWS, len(result), _CHUNK_ROWS):
        result[start : start + _CHUNK_ROWS] = function(*(array[start : start + _CHUNK_ROWS] for array in arrays))
    return result
