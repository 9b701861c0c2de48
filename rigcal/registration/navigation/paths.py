"""Recorded motion as smooth functions of time, and the knots at which two sensors are compared."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.spatial.transform import Rotation

from rigcal.arrays import Bools, Floats, unit
from rigcal.geometry.trajectory import Trajectory

# Seconds between knots. The noise is time-correlated, so closer ones add little but time; a short drive can afford it.
_KNOT_SPACING = 0.19
_SHORT_KNOT_SPACING = 0.09
_SHORT_DRIVE = 40.0
# A wait of more than this many usual periods is an outage, which no spline bridges.
_OUTAGE_PERIODS = 3.5
MIN_OUTAGE = 0.06
# Below both of these, in m/s and rad/s, the vehicle stands.
MIN_SPEED = 0.2
MIN_RATE = np.radians(2)
_STANDSTILL_WINDOW = 1.0
# With less turning than this, in radians, the axis of the turns does not tell which way is up.
MIN_TURNING = np.radians(20)
# Differences in speed and in rate of turn that count alike when two drives are compared.
_SPEED_UNIT = 0.5
RATE_UNIT = np.radians(2)


class Signal:
    """A cubic Hermite spline through samples. It is local, so a jump spoils only the samples beside it."""

    def __init__(self, times: Floats, values: Floats) -> None:
        self.times, self.values = times, values
        self.period = float(np.median(np.diff(times)))
        self._spline = CubicHermiteSpline(times, values, np.gradient(values, times, axis=0))
        is_outage = np.diff(times) > max(_OUTAGE_PERIODS * self.period, MIN_OUTAGE)
        self._outages_before = np.concatenate([[0], np.cumsum(is_outage)])

    def __call__(self, times: Floats) -> Floats:
        return self._spline(np.clip(times, self.times[0] - self.period, self.times[-1] + self.period))

    def speeds(self, starts: Floats, ends: Floats) -> Floats:
        """(N, 1), in units of a difference that matters."""
        return np.linalg.norm(self(ends) - self(starts), axis=1, keepdims=True) / (ends - starts)[:, None] / _SPEED_UNIT

    def covers(self, starts: Floats, ends: Floats) -> Bools:
        """Whether each span lies within the recording, and clear of outages."""
        tolerance = 0.01 * self.period
        first = np.searchsorted(self.times, starts + tolerance, side="right") - 1
        last = np.searchsorted(self.times, ends - tolerance)
        before = self._outages_before
        return (first >= 0) & (last < len(before)) & (before.take(first, mode="clip") == before.take(last, mode="clip"))


class Path:
    """A trajectory that can be read at any time. Its times count from ``epoch``, which keeps their precision."""

    def __init__(self, trajectory: Trajectory, epoch: float) -> None:
        times, quaternions = trajectory.times - epoch, unit(trajectory.quaternions_xyzw)
        flips = np.einsum("ni,ni->n", quaternions[:-1], quaternions[1:]) < 0
        signs = np.cumprod(np.concatenate([[1], np.where(flips, -1, 1)]))
        self.positions = Signal(times, trajectory.positions - trajectory.positions[0])
        self._quaternions = Signal(times, quaternions * signs[:, None])

    def rotations(self, times: Floats) -> Floats:
        return Rotation.from_quat(self._quaternions(times)).as_matrix()

    def steps(self, starts: Floats, ends: Floats) -> Floats:
        """(N, 6): the rotation vector and the translation from each start to its end, along the start's axes."""
        inverse = self.rotations(starts).transpose(0, 2, 1)
        rotations = Rotation.from_matrix(inverse @ self.rotations(ends)).as_rotvec()
        return np.hstack([rotations, rotated(inverse, self.positions(ends) - self.positions(starts))])

    def turning(self, starts: Floats, ends: Floats) -> Floats:
        """(N, 1): the rate of turn, in units of a difference that matters."""
        return (
            np.linalg.norm(self.steps(starts, ends)[:, :3], axis=1, keepdims=True)
            / (ends - starts)[:, None]
            / RATE_UNIT
        )

    def speed_and_turning(self, starts: Floats, ends: Floats) -> Floats:
        return np.hstack([self.positions.speeds(starts, ends), self.turning(starts, ends)])


@dataclass(frozen=True, eq=False)
class Reference:
    """The trajectory that sensors are placed against, along the vehicle's rough axes: x ahead, z up.

    Errors differ between the level and the vertical, so the estimators work along those axes.
    ``axes`` is the rotation frame_from_vehicle. The world's z is up too. ``attitude_sigma`` is the error in radians
    that all its poses share.
    """

    frame: str
    path: Path
    axes: Floats
    epoch: float
    attitude_sigma: float = 0

    @classmethod
    def of(cls, frame: str, trajectory: Trajectory, up: Floats | None = None, attitude_sigma: float = 0) -> Reference:
        epoch = float(trajectory.times[0])
        axes = vehicle_axes(Path(trajectory, epoch), up)
        world_from_vehicle = Rotation.from_quat(trajectory.quaternions_xyzw).as_matrix() @ axes
        mean_up = world_from_vehicle[:, :, 2].mean(axis=0)
        levelling = Rotation.align_vectors([[0, 0, 1]], [mean_up])[0].as_matrix()
        quaternions = Rotation.from_matrix(levelling @ world_from_vehicle).as_quat()
        levelled = Trajectory(trajectory.times, trajectory.positions @ levelling.T, quaternions)
        return cls(frame, Path(levelled, epoch), axes, epoch, attitude_sigma)

    def knots(self, other: Signal | None = None, time_offset: float = 0.0) -> Floats:
        """Samples of the slower sensor, so that only the faster one is interpolated, where both were recording."""
        positions = self.path.positions
        times = positions.times
        if other is not None:
            stamps = other.times + time_offset
            times = stamps if other.period > 1.5 * positions.period else times
            times = times[
                (times >= max(positions.times[0], stamps[0])) & (times <= min(positions.times[-1], stamps[-1]))
            ]
        if len(times) < 2:
            return times
        spacing = _KNOT_SPACING if times[-1] - times[0] > _SHORT_DRIVE else _SHORT_KNOT_SPACING
        return times[:: int(np.ceil(spacing / np.median(np.diff(times))))]

    def is_moving(self, times: Floats) -> Bools:
        span = self.path.positions.times[[0, -1]]
        starts, ends = (np.clip(times + side * _STANDSTILL_WINDOW / 2, *span) for side in (-1, 1))
        steps = self.path.steps(starts, ends) / np.maximum(ends - starts, 1e-3)[:, None]
        return (np.linalg.norm(steps[:, 3:], axis=1) > MIN_SPEED) | (np.linalg.norm(steps[:, :3], axis=1) > MIN_RATE)


def rotated(rotations: Floats, vectors: Floats) -> Floats:
    return np.einsum("...ij,...j->...i", rotations, vectors)


def sweep_of(rotation_vectors: Floats) -> Floats:
    """exp(a) - I, which takes a lever arm to the way that its end moves in that rotation."""
    return Rotation.from_rotvec(rotation_vectors).as_matrix() - np.eye(3)


def vehicle_axes(path: Path, up: Floats | None) -> Floats:
    """frame_from_vehicle, roughly: x is the way it travels, and z is ``up`` or else the axis that it turns about."""
    times = path.positions.times
    times = times[:: int(np.ceil(_STANDSTILL_WINDOW / path.positions.period))] if times[-1] > 3 else times
    steps = path.steps(times[:-1], times[1:])[path.positions.covers(times[:-1], times[1:])]
    moving = np.linalg.norm(steps[:, 3:], axis=1) > MIN_SPEED
    if not moving.any():
        return np.eye(3)
    # Each step has one vote, so that a jump has no more.
    directions = unit(steps[moving, 3:])
    ahead = np.linalg.eigh(directions.T @ directions)[1][:, -1]
    ahead *= np.sign((directions @ ahead).sum()) or 1
    across = np.eye(3) - np.outer(ahead, ahead)
    if up is None:
        # The z axis of a body frame, or minus y of an optical one.
        up = np.array([0.0, 0, 1] if abs(ahead[2]) < np.sqrt(0.5) else [0.0, -1, 0])
        rotations = steps[:, :3] @ across
        axis = np.linalg.eigh(rotations.T @ rotations)[1][:, -1]
        if np.abs(rotations @ axis).sum() > MIN_TURNING and np.ptp(np.cumsum(rotations @ axis)) > MIN_TURNING:
            up = axis * (np.sign(axis @ up) or 1)
    ahead = unit(ahead - unit(up) * (ahead @ unit(up)))
    return np.column_stack([ahead, np.cross(unit(up), ahead), unit(up)])
