"""A frame's path through the world."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from rigcal.arrays import Bools, Floats
from rigcal.geometry.transform import Transform


@dataclass(frozen=True, eq=False)
class Trajectory:
    """world_from_frame at two or more rising times. Where ``timed`` is false, the times are frame numbers."""

    times: Floats
    positions: Floats
    quaternions_xyzw: Floats
    timed: bool = True

    def covers(self, times: ArrayLike) -> Bools:
        """True within a step or so of the recorded poses; false beyond the ends and in outages."""
        wanted = np.asarray(times, dtype=float)
        before, share = self._locate(wanted)
        step = float(np.median(np.diff(self.times)))
        length = self.times[before + 1] - self.times[before]
        distance = np.minimum(np.abs(share), np.abs(1 - share)) * length
        return (distance <= max(step, 0.1)) | ((share >= 0) & (share <= 1) & (length <= 5 * step))

    def matrices(self, times: ArrayLike) -> Floats:
        """(N, 4, 4) world_from_frame, at steady speed and rate of turn between poses and beyond the ends."""
        before, share = self._locate(np.atleast_1d(np.asarray(times, dtype=float)))
        start, end = (Rotation.from_quat(self.quaternions_xyzw[rows]) for rows in (before, before + 1))
        share = share[:, None]
        matrices = np.tile(np.eye(4), (len(before), 1, 1))
        matrices[:, :3, :3] = (start * Rotation.from_rotvec(share * (start.inv() * end).as_rotvec())).as_matrix()
        matrices[:, :3, 3] = self.positions[before] + share * (self.positions[before + 1] - self.positions[before])
        return matrices

    def at(self, time: float) -> Transform:
        return Transform(self.matrices(time)[0])

    def _locate(self, times: Floats) -> tuple[np.ndarray, Floats]:
        before = np.clip(np.searchsorted(self.times, times, side="right") - 1, 0, len(self.times) - 2)
        return before, (times - self.times[before]) / (self.times[before + 1] - self.times[before])
