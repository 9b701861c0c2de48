"""The reference LiDAR's path as a smooth curve, and where a sensor that rides on it is at any instant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation, RotationSpline

from rigcal.arrays import Floats, Ints
from rigcal.geometry.trajectory import Trajectory
from rigcal.geometry.transform import Transform, local_coordinates, retract
from rigcal.optim.least_squares import State
from rigcal.optim.normal_equations import Key

# The curve is tabulated this finely, and runs on at a steady speed this far past its ends. Seconds.
_TABLE_STEP = 0.004
_RUN_ON = 0.6

POSE: Key = ("pose", "sensor")
CLOCK: Key = ("clock", "sensor")
# A mount's eight numbers: its step (see ``retract``), its time offset and its readout time.
ROTATION, TRANSLATION, TIME_OFFSET, READOUT = slice(0, 3), slice(3, 6), 6, 7
MOUNT_SIZE = 8


@dataclass(frozen=True, eq=False)
class Mount:
    """``pose`` is lidar_from_sensor. A pixel is exposed at stamp + time_offset + readout * (row / height - 1/2)."""

    pose: Transform
    time_offset: float = 0
    readout: float = 0

    @classmethod
    def of(cls, state: State) -> Mount:
        return cls(state.poses[POSE], *map(float, state.vectors[CLOCK]))

    def state(self, views: int) -> State:
        clock = np.array([self.time_offset, self.readout], dtype=float)
        return State({POSE: self.pose}, {CLOCK: clock}, np.tile(np.eye(4), (views, 1, 1)))

    def step_to(self, other: Mount) -> Floats:
        clock = other.time_offset - self.time_offset, other.readout - self.readout
        return np.concatenate([local_coordinates(self.pose, other.pose), clock])

    def retracted(self, step: Floats) -> Mount:
        return Mount(retract(self.pose, step[:6]), self.time_offset + step[TIME_OFFSET], self.readout + step[READOUT])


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


class Instants:
    """Stamps of one sensor, each on the path of its own submap."""

    def __init__(self, paths: Sequence[SmoothPath], stamps: Sequence[float]) -> None:
        self.stamps = np.array(stamps, dtype=float)
        self._members = {path: np.flatnonzero([own is path for own in paths]) for path in dict.fromkeys(paths)}

    def posed(self, mount: Mount) -> SensorPoses:
        count = len(self.stamps)
        rotations, (positions, rates, velocities) = np.zeros((count, 3, 3)), np.zeros((3, count, 3))
        for path, own in self._members.items():
            motion = path.motion(self.stamps[own] + mount.time_offset)
            rotations[own], positions[own], rates[own], velocities[own] = motion
        arms = rotations @ mount.pose.translation
        velocities = velocities + np.cross(rates, arms)
        return SensorPoses(mount, rotations @ mount.pose.rotation, positions + arms, rates, velocities)


@dataclass(frozen=True, eq=False)
class SensorPoses:
    """world_from_sensor at some instants, and its rate of turn and velocity along the world's axes.

    In each method, ``frames`` names each measurement's instant, and ``rows`` its image row, from -1/2 to 1/2.
    """

    mount: Mount
    rotations: Floats
    positions: Floats
    rates: Floats
    velocities: Floats

    def origins(self, frames: Ints, rows: Floats) -> Floats:
        origins = self.positions.take(frames, axis=0)
        return origins + self._delays(rows) * self.velocities.take(frames, axis=0) if self.mount.readout else origins

    def to_world(self, vectors: Floats, frames: Ints, rows: Floats) -> Floats:
        turned = np.einsum("nij,nj->ni", self.rotations.take(frames, axis=0), vectors)
        return self._turned_on(turned, frames, rows)

    def to_sensor(self, vectors: Floats, frames: Ints, rows: Floats) -> Floats:
        return np.einsum("nji,nj->ni", self.rotations.take(frames, axis=0), self._turned_on(vectors, frames, -rows))

    def jacobian(self, by_rotation: Floats, by_position: Floats, frames: Ints, rows: Floats) -> Floats:
        """From (N, 3) gradients by the sensor's rotation and position in the world, to (N, 8) by its mount."""
        world_from_lidar = (self.rotations @ self.mount.pose.rotation.T).take(frames, axis=0)
        jacobian = np.empty((len(frames), MOUNT_SIZE))
        jacobian[:, ROTATION] = np.einsum("ni,nij->nj", by_rotation, world_from_lidar)
        jacobian[:, TRANSLATION] = np.einsum("ni,nij->nj", by_position, world_from_lidar)
        jacobian[:, TIME_OFFSET] = dot(by_rotation, self.rates.take(frames, axis=0))
        jacobian[:, TIME_OFFSET] += dot(by_position, self.velocities.take(frames, axis=0))
        jacobian[:, READOUT] = jacobian[:, TIME_OFFSET] * rows
        return jacobian

    def _delays(self, rows: Floats) -> Floats:
        return self.mount.readout * rows[:, None]

    def _turned_on(self, vectors: Floats, frames: Ints, rows: Floats) -> Floats:
        if not self.mount.readout:
            return vectors
        return vectors + self._delays(rows) * np.cross(self.rates.take(frames, axis=0), vectors)


def by_unknown(jacobian: Floats) -> dict[Key, Floats]:
    """An (N, 8) Jacobian as the solver takes it."""
    return {POSE: jacobian[:, None, :6], CLOCK: jacobian[:, None, 6:]}


def dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("ni,ni->n", a, b)
