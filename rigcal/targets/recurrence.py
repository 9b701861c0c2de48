"""Which views show a board in the same place. Evidence is counted in poses, not in files."""

from collections.abc import Sequence

import numpy as np

from rigcal.arrays import Ints
from rigcal.geometry.transform import Transform

# Poses closer than this tell nothing new.
_SAME_ANGLE = np.radians(5)
_SAME_PLACE = 0.08


def recurrence(poses: Sequence[Transform]) -> Ints:
    """For each pose, how many of the poses, itself included, show the board in the same place."""
    matrices = np.array([pose.matrix for pose in poses]).reshape(-1, 4, 4)
    normals, centres = matrices[:, :3, 2], matrices[:, :3, 3]
    squares = (centres**2).sum(axis=1)
    near = squares[:, None] + squares - 2 * centres @ centres.T < _SAME_PLACE**2
    return (near & (normals @ normals.T > np.cos(_SAME_ANGLE))).sum(axis=1)


def distinct_poses(poses: Sequence[Transform]) -> int:
    return round(float((1 / recurrence(poses)).sum()))
