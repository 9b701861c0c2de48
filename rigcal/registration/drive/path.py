"""The reference LiDAR's path as a smooth curve."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation, RotationSpline

from rigcal.arrays import Floats, Ints
from rigcal.geometry.trajectory import Trajectory

# The curve is tabulated this finely, and runs on at a steady speed this far past its ends. Seconds.
_TABLE_STEP = 0.004
_RUN_ON = 0.6


class SmoothPath:
    """Cubic splines through the odometry's poses, so that velocity is continuous. With none it stands still."""

    def __init__(self, trajectory: Trajectory | None = None) -> None:
        trajectory = trajectory or Trajectory(np.array([0.0, 1.0]), np.zeros((2, 3)), np.tile([0.0, 0, 0, 1], (2, 1)))
        self.trajectory = trajectory
        self.start, self.end = float(trajectory.times[0]), float(trajectory.times[-1])
        knots = np.concatenate([[-_RUN_ON], trajectory.times - self.start, [self.end - self.start + _RUN_ON]])
        poses = trajectory.matrices(knots + self.start)
        times = np.arange(knots[0], knots[-1], _TABLE_STEP)
        turning = RotationSpline(knots, Rotation.from_matrix(poses[:, :3, :3]))
        moving = CubicSpline(knots, poses[:, :3, 3], bc_type="natural")
        self._rotations, self._positions = turning(times).as_matrix(), moving(times)
        self._rates = np.einsum("nij,nj->ni", self._rotations, turning(times, 1))
        self._velocities = moving(times, 1)

    def motion(self, times: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The rotations and positions, and the rates of turn and velocities along the world's axes."""
        rows, rest = self._rows(times)
        rates, velocities = self._rates[rows], self._velocities[rows]
        rotations = Rotation.from_rotvec(rest * rates).as_matrix() @ self._rotations[rows]
        return rotations, self._positions[rows] + rest * velocities, rates, velocities

    def placed(self, points: Floats, times: Floats) -> Floats:
        """Points in the LiDAR's frame, each at its own time, in the world."""
        rows, rest = self._rows(times)
        turned = np.einsum("nij,nj->ni", self._rotations[rows], points)
        return turned + self._positions[rows] + rest * (np.cross(self._rates[rows], turned) + self._velocities[rows])

    def _rows(self, times: Floats) -> tuple[Ints, Floats]:
        """The table's nearest rows, and the seconds from them."""
        elapsed = np.clip(times - self.start + _RUN_ON, 0, (len(self._positions) - 1) * _TABLE_STEP)
        rows = np.rint(elapsed / _TABLE_STEP).astype(int)
        return rows, (elapsed - rows * _TABLE_STEP)[:, None]

    def matrices(self, times: Floats) -> Floats:
        matrices = np.tile(np.eye(4), (len(times), 1, 1))
        matrices[:, :3, :3], matrices[:, :3, 3] = self.motion(times)[:2]
        return matrices
