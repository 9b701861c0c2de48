"""Robust losses, each a function of a squared, whitened residual s = r^2 and of the scale c at which it bends.

The solver minimises the sum of rho(s) by iteratively reweighted least squares, with the weight rho'(s). See Triggs et
al., "Bundle Adjustment: A Modern Synthesis" (2000), section 3.3.
"""

import numpy as np

from rigcal.arrays import Floats


def cauchy_loss(squares: Floats, scale: Floats | float) -> Floats:
    """rho(s) = c^2 log(1 + s / c^2)."""
    return scale**2 * np.log1p(squares / scale**2)


def cauchy_weight(squares: Floats, scale: Floats | float) -> Floats:
    """rho'(s) = 1 / (1 + s / c^2)."""
    return 1 / (1 + squares / scale**2)


def geman_mcclure_weight(squares: Floats, scale: Floats | float) -> Floats:
    """rho'(s) = 1 / (1 + s / c^2)^2, for rho(s) = s / (1 + s / c^2). Unlike Cauchy's, this loss is bounded."""
    return cauchy_weight(squares, scale) ** 2


def tukey_weight(squares: Floats, scale: Floats | float) -> Floats:
    """rho'(s) = (1 - s / c^2)^2 up to s = c^2, and zero past it: Tukey's biweight."""
    return np.maximum(1 - squares / scale**2, 0) ** 2
