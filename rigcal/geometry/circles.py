"""Least-squares circles."""

import numpy as np

from rigcal.arrays import Floats, robust_sigma


def fit_circle(xy: Floats) -> tuple[Floats, float]:
    """The centre and radius that lie nearest to three or more points. Strays fade out."""
    mean = xy.mean(axis=0)
    local, ones = xy - mean, np.ones(len(xy))
    # The algebraic fit is linear, but shrinks a short arc: it is only the start.
    centre = np.linalg.lstsq(np.column_stack([2 * local, ones]), (local**2).sum(axis=1))[0][:2]
    radius = np.linalg.norm(local - centre, axis=1).mean()
    for _ in range(10):
        distances = np.maximum(np.linalg.norm(local - centre, axis=1), 1e-12)
        errors = distances - radius
        roots = 1 / np.hypot(1, errors / max(3 * robust_sigma(errors), 1e-9))
        slopes = np.column_stack([(local - centre) / distances[:, None], ones])
        step = np.linalg.lstsq(slopes * roots[:, None], errors * roots)[0]
        centre, radius = centre + step[:2], radius + step[2]
    return mean + centre, float(radius)
