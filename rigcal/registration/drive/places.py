"""Snapshots of one place err alike, so they count once."""

import numpy as np

from rigcal.arrays import Floats, Ints
from rigcal.geometry.voxels import voxel_keys

_VOXEL = 0.3
# Two scans of a parked car share 0.9 of their voxels, and those of a car that has moved a metre about 0.5 or less.
MIN_OVERLAP = 0.7


class Places:
    def __init__(self) -> None:
        self._seen: list[Ints] = []

    def is_new(self, points: Floats) -> bool:
        """Whether this scan shows another place than all that were asked about before it."""
        voxels = np.unique(voxel_keys(points, _VOXEL))
        if any(np.isin(voxels, earlier, assume_unique=True).mean() > MIN_OVERLAP for earlier in self._seen):
            return False
        self._seen.append(voxels)
        return True
