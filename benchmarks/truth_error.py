"""A camera's error against known points. It needs only numpy and scipy, so a peer's own Python can use it too."""

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation


def truth_error(project, truth):
    """The RMS pixel distance on rows of x, y, z, u, v, after the rigid move that fits best.

    A camera's own frame is arbitrary. A point that the model refuses gives infinity.
    """

    def misses(move):
        moved = Rotation.from_rotvec(move[:3]).apply(truth[:, :3]) + move[3:]
        return (project(moved) - truth[:, 3:]).ravel()

    if not np.isfinite(misses(np.zeros(6))).all():
        return np.inf
    return float(np.sqrt(2 * np.mean(least_squares(misses, np.zeros(6), method="lm").fun ** 2)))
