"""Taking the vehicle's own motion out of a scan."""

from collections.abc import Callable

import numpy as np

from rigcal.arrays import Floats

_KNOTS = 7
_DEGREE = 3


def deskew(points: Floats, times: Floats, then_from_lidar: Callable[[Floats], Floats]) -> Floats:
    """(N, 3) points, each measured at its own time, in the frame that the LiDAR had at one chosen instant.

    ``then_from_lidar`` gives the 4x4 matrices for some times. Over one sweep a vehicle's path is all but a cubic,
    which spares each point a pose of its own.
    """
    if not len(points):
        return points
    middle, half = (times.max() + times.min()) / 2, max(float(np.ptp(times)) / 2, 1e-6)
    knots = np.linspace(-1, 1, _KNOTS)
    poses = then_from_lidar(middle + half * knots)[:, :3].reshape(_KNOTS, -1)
    terms = np.polyfit(knots, poses, _DEGREE).reshape(-1, 3, 4).astype(np.float32)
    phases = ((times - middle) / half).astype(np.float32)
    rows = np.ones((4, len(points)), np.float32)
    rows[:3] = points.T
    moved = terms[0] @ rows
    for term in terms[1:]:
        moved *= phases
        moved += term @ rows
    return moved.T
