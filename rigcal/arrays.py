"""Array types and the small helpers that every layer uses."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
# (height, width) or (height, width, 3) in OpenCV's blue-green-red order; 8 or 16 bits.
Image = NDArray[Any]


def unit(vectors: ArrayLike) -> Floats:
    """Scale each vector along the last axis to length one; a zero vector gives NaN."""
    array = np.asarray(vectors, dtype=float)
    with np.errstate(invalid="ignore", divide="ignore"):
        return array / np.linalg.norm(array, axis=-1, keepdims=True)


def rms(values: ArrayLike) -> float:
    return float(np.sqrt(np.mean(np.square(np.asarray(values, dtype=float)))))


def robust_sigma(residuals: ArrayLike) -> float:
    """The standard deviation of zero-mean Gaussian residuals, read from their median so that outliers do not count."""
    return 1.4826 * float(np.median(np.abs(np.asarray(residuals, dtype=float))))
